"""The careful path, with the model's names in its complaints."""

from collections.abc import Sequence

from ..._algebra.careful import Solution, UndeterminedError
from ..._algebra.problem import Data, Prior
from ..._input.messages import listing


def solve(data: list[Data], prior: Prior, names: Sequence[str], where: str) -> Solution:
    """The careful path, with the coefficients named in its complaint."""
    try:
        return Solution(data, prior)
    except UndeterminedError as error:
        raise ValueError(
            f"the data leave a flat direction of the prior undetermined{where}. It "
            f"involves {listing(names[i] for i in error.args[0])}. Give one of them a "
            "finite std, drop a redundant column, or centre x (x0=) so that the "
            "columns differ by more than rounding."
        ) from None


def require_consistent(solution: Solution, where: str) -> Solution:
    if not solution.consistent:
        raise ValueError(
            f"the exact data (sigma=0, or a singular cov) contradict each other or the "
            f"prior{where}, so the evidence is zero and there is no posterior"
        )
    return solution

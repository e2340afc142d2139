"""What a model gives at one sample, behind one interface for one curve and for many."""

from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from .._algebra.careful import Solution, UndeterminedError
from .._algebra.common import Array
from .._algebra.covariance import Diagonal
from .._algebra.problem import Data, Prior
from .._input.functions import Values
from .._input.messages import describe, listing
from .._input.tables import X
from .._runtime.errors import ImproperPriorError
from ..gaussian import Gaussian, from_factor
from ..likelihood import Likelihood
from .curves import Curve
from .marginalization import Marginalization
from .routes.careful import require_consistent, solve
from .routes.gradient import Gradient
from .routes.vanishing import vanishing_columns
from .structure.structure import Structure


def simulated(part: Data, theta: Array, mean: Any, rng: np.random.Generator) -> Array:
    noise = part.noise.color(rng.standard_normal((part.noise.width, 1)))[:, 0]
    return np.asarray(part.design @ theta[part.columns] + mean + noise)


class Solver(ABC):
    """A list has an entry for each of ``likelihoods``, laid out as its y is."""

    def __init__(
        self, structure: Structure, likelihoods: tuple[Likelihood, ...]
    ) -> None:
        self._structure, self.names = structure, structure.names
        self.likelihoods = likelihoods

    @abstractmethod
    def marginalize(self, values: Values) -> Marginalization: ...

    @abstractmethod
    def marginalize_in_turn(self, values: Values) -> list[Marginalization]: ...

    @abstractmethod
    def known_slopes(
        self, values: Values, gradient: Gradient
    ) -> tuple[float, dict[str, float]]:
        """ln p(y), and those of its slopes that the algebra gives."""

    @abstractmethod
    def predict(self, curve: Curve, x: X, values: Values) -> Gaussian: ...

    @abstractmethod
    def curves_of_samples(self, curve: Curve, x: X, given: dict[str, Any]) -> Array:
        """``given`` has a user's values, for the coefficients too."""

    @abstractmethod
    def residuals(self, values: Values) -> list[Array]: ...

    @abstractmethod
    def leave_one_out(self, values: Values) -> list[tuple[Array, ...]]:
        """By how much the other rows miss each row, and the deviation of that."""

    @abstractmethod
    def simulate(
        self, values: Values, given: dict[str, Any], rng: np.random.Generator
    ) -> list[Array]:
        """``given`` has a user's values for some coefficients."""

    def fit(self, values: Values) -> tuple[list[Data], Prior, Solution]:
        """All the data as one problem, which `Structure.at` refuses for many curves."""
        data, prior = self._at(values)
        where = describe(values)
        solution = solve(data, prior, self.names, where)
        return data, prior, require_consistent(solution, where)

    def _at(self, values: Values) -> tuple[list[Data], Prior]:
        data, prior = self._structure.at(values)
        designs = [part.design for part in data]
        if lost := vanishing_columns(self._structure, values, designs, prior.flat):
            raise ValueError(
                f"the column of {listing(lost)} is only rounding "
                f"error{describe(values)}, so the data leave its flat prior "
                "undetermined. Give it a finite std."
            )
        return data, prior

    def _drawn(
        self, prior: Prior, given: dict[str, float], rng: np.random.Generator
    ) -> Array:
        """Coefficients from the prior, given the values of some."""
        index, chosen = (
            np.flatnonzero(np.isin(self.names, list(given))),
            [*given.values()],
        )
        # A value that is given replaces an independent prior, and conditions a block.
        std = prior.std.copy()
        tied = [i for block in prior.blocks for i in block.index]
        std[np.setdiff1d(index, tied).astype(int)] = np.inf
        known = Data(index, np.eye(len(index)), np.array(chosen), Diagonal(0.0 * index))
        try:
            found = Solution([known], attrs.evolve(prior, std=std))
        except UndeterminedError as error:
            raise ImproperPriorError(
                f"{listing(self.names[i] for i in error.args[0])} cannot be drawn from "
                "an infinitely wide prior: pass a value for each"
            ) from None
        if not found.consistent:
            raise ValueError(
                f"the values of {listing(given)} lie off the prior's subspace"
            )
        return np.asarray(from_factor(found.mean, found.covariance).sample(1, rng)[0])

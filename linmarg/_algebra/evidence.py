"""B = C + MΛMᵀ without an N × N array, and leave-one-out predictions from it."""

import attrs
import numpy as np

from .._runtime.memory import require_memory
from .careful import Solution, UndeterminedError
from .common import Array, row_norms
from .covariance import Covariance
from .problem import Data, Prior, split_rows


def expected(data: list[Data], coefficients: Array) -> Array:
    """M @ coefficients, over all data sets."""
    return np.concatenate([part.design @ coefficients[part.columns] for part in data])


class Evidence(Covariance):
    """The covariance of the data under a proper prior."""

    def __init__(self, data: list[Data], prior: Prior) -> None:
        self.size = sum(len(part.target) for part in data)
        self._data = data
        self._prior = attrs.evolve(prior, mean=np.zeros(len(prior.mean)))
        self._prior_mean = prior.mean

    @property
    def width(self) -> int:
        return self._prior.width + sum(part.noise.width for part in self._data)

    @property
    def _noisy(self) -> bool:
        return not any(part.noise.singular for part in self._data)

    @property
    def singular(self) -> bool:
        return not self._noisy and super().singular

    def color(self, normals: Array) -> Array:
        widths = [self._prior.width] + [part.noise.width for part in self._data]
        signal, *pieces = np.split(normals, np.cumsum(widths)[:-1])
        noise = [
            part.noise.color(piece)
            for part, piece in zip(self._data, pieces, strict=True)
        ]
        curves = expected(self._data, self._prior.color(signal))
        return np.asarray(curves + np.concatenate(noise))

    def std(self) -> Array:
        pieces = []
        for part in self._data:
            widths = self._prior.std[part.columns] ** 2
            variance = np.einsum("ij,ij,j->i", part.design, part.design, widths)
            for block in self._prior.blocks:
                _, ours, theirs = np.intersect1d(
                    part.columns, block.index, return_indices=True
                )
                variance += row_norms(part.design[:, ours] @ block.root[theirs]) ** 2
            pieces.append(np.hypot(np.sqrt(variance), part.noise.std()))
        return np.concatenate(pieces)

    def _with(self, target: Array) -> list[Data]:
        pieces = split_rows(self._data, target)
        return [
            attrs.evolve(part, target=piece)
            for part, piece in zip(self._data, pieces, strict=True)
        ]

    def log_density(self, points: Array, mean: Array) -> Array:
        # Leave Mμ to the solver, which takes it off with the least rounding.
        prior = attrs.evolve(self._prior, mean=self._prior_mean)
        shifted = points - (mean - expected(self._data, prior.mean))[:, None]
        return np.array(
            [Solution(self._with(point), prior).log_evidence for point in shifted.T]
        )

    def solve(self, values: Array) -> Array:
        if not self._noisy:
            return super().solve(values)
        require_memory(*values.shape)
        solved = np.empty(values.shape)
        for i, column in enumerate(values.T):
            data = self._with(column)
            solved[:, i] = _pulls(data, Solution(data, self._prior).mean)
        return solved


def _pulls(data: list[Data], mean: Array) -> Array:
    """C⁻¹(y - Ma), which equals B⁻¹(y - b)."""
    residuals = [part.target - part.design @ mean[part.columns] for part in data]
    return np.concatenate(
        [
            part.noise.solve(residual[:, None])[:, 0]
            for part, residual in zip(data, residuals, strict=True)
        ]
    )


def leave_one_out(
    data: list[Data], prior: Prior, solution: Solution
) -> tuple[Array, Array]:
    """For each row, y less its prediction from all the others, and the std of that.

    These are (B⁻¹(y - b))ᵢ / (B⁻¹)ᵢᵢ and (B⁻¹)ᵢᵢ^(-1/2). A row that alone determines
    part of the fit would lose digits that way, and is refitted.
    """
    precisions, doubts = [], []
    for part in data:
        operator = np.zeros((len(part.columns), len(prior.mean)))
        operator[np.arange(len(part.columns)), part.columns] = 1
        root = solution.covariance.transform(operator).matrix()
        alone = part.noise.precision_diagonal()
        precision = alone - row_norms(part.noise.solve(part.design) @ root) ** 2
        precisions.append(precision)
        entangled = part.noise.singular and part.noise.exact_slopes().any()
        doubts.append(entangled | ~(precision > 1e-5 * alone))
    doubt = np.concatenate(doubts)
    precision = np.where(doubt, 1.0, np.concatenate(precisions))
    miss = _pulls(data, solution.mean) / precision
    std = precision**-0.5
    start = 0
    for number, part in enumerate(data):
        for row in np.flatnonzero(doubts[number]).tolist():
            miss[start + row], std[start + row] = _refit(data, prior, number, row)
        start += len(part.target)
    return miss, std


def _refit(
    data: list[Data], prior: Prior, number: int, row: int
) -> tuple[float, float]:
    """Free one row with a flat coefficient of its own, and return its posterior."""
    part, extra = data[number], len(prior.mean)
    freed = attrs.evolve(
        part,
        columns=np.append(part.columns, extra),
        residue=None,
        design=np.column_stack([part.design, np.arange(len(part.target)) == row]),
    )
    wider = Prior(np.append(prior.mean, 0), np.append(prior.std, np.inf), prior.blocks)
    try:
        found = Solution([*data[:number], freed, *data[number + 1 :]], wider)
    except UndeterminedError:
        return np.nan, np.inf
    return found.mean[extra], found.covariance.std()[extra]

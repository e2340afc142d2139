"""The mass that bounds leave to a Gaussian prior, by which it is normalized again.

A flat direction is normalized if the bounds close it at both ends. If they leave it
open, it keeps its density of one, and the bounds that it can escape do not count.
"""

from collections.abc import Iterator

import numpy as np

from .._algebra.common import LOG_2PI, Array, Numbers
from .._algebra.pieces import Pieces
from .._algebra.problem import PriorBlock
from .._compiler.integral.mean import Integrals, Integrand
from .._compiler.integral.weights import Weight
from .._input.functions import Values, sample_of
from .._input.messages import listing
from ..model.structure.structure import Structure

#: A prior whose mean is this many deviations outside a bound is frozen on that bound.
#: It is within 10⁻⁵ deviations of it, and further out its ln mass has too few digits.
_SQUEEZED = 1e5
#: For the same reason, correlated coefficients with less ln mass than this have none.
_LEAST_LOG_MASS = -1e13
#: A Gaussian this many times as wide as the bounds stands in for a flat direction.
_WIDE = 1e4
#: An entry of a flat direction of unit length is rounding error below this.
_ROUNDING = 1e-12


def _box(limits: Array) -> Integrand:
    return Integrand([Weight(Pieces.flat(*row)) for row in limits])


def _escapable(flat: Array, limits: Array) -> Array:
    """Which bounds a flat direction can leave behind, and stay within the others."""
    from scipy.optimize import linprog

    is_open = np.isinf(limits).any(axis=1)
    inward = np.where(np.isinf(limits[:, :1]), -flat, flat)[is_open]
    count, size = inward.shape
    # Each open bound scores one if the direction moves away from it at all.
    best = linprog(
        np.append(np.zeros(size), -np.ones(count)),
        np.hstack([-inward, np.eye(count)]),
        np.zeros(count),
        np.pad(flat[~is_open], ((0, 0), (0, count))),
        np.zeros(len(flat) - count),
        [(None, None)] * size + [(0, 1)] * count,
    )
    escapable = np.zeros(len(flat), bool)
    escapable[is_open] = best.x[size:] > 0.5
    return escapable


def _made_proper(
    block: PriorBlock, rows: Array, mean: Array, limits: Array
) -> tuple[Array, Array, float]:
    """Which of a block's bounded rows count, their proper root, and ln of a factor.

    The mass under that root, times the factor, is the mass under the block.
    """
    proper = block.root[rows][:, ~block.flat]
    if not block.flat.any():
        return np.ones(len(proper), bool), proper, 0.0
    flat = np.linalg.qr(block.root[:, block.flat])[0][rows]
    flat[np.abs(flat) < _ROUNDING] = 0
    counts = ~_escapable(flat, limits)
    left, sizes, _ = np.linalg.svd(flat[counts], full_matrices=False)
    closed = flat[counts] @ np.linalg.qr(flat[counts].T @ left[:, sizes > _ROUNDING])[0]
    if closed.size == 0:
        return counts, proper[counts], 0.0
    offsets = np.nan_to_num(np.abs(limits - mean[:, None]), posinf=0).max(axis=1)
    reach = (offsets + np.linalg.norm(proper, axis=1))[counts][closed.any(axis=1)]
    width = _WIDE * reach.max() / sizes[closed.shape[1] - 1]
    log_factor = closed.shape[1] * (np.log(width) + 0.5 * LOG_2PI)
    return counts, np.hstack([proper[counts], width * closed]), float(log_factor)


class PriorMass:
    """For the coefficients ``index``. ``limits`` has a row for every coefficient."""

    def __init__(
        self, structure: Structure, index: Array, limits: Array, tolerance: float
    ) -> None:
        prior = self._prior = structure.prior
        self._limits, self._tolerance = limits, tolerance
        self._is_cut = np.isin(np.arange(len(limits)), index)
        is_tied, varies = np.zeros((2, len(limits)), bool)
        for _, own, _ in prior.varying + prior.matrices:
            varies[own] = True
        for own in [b.index for b in prior.constant.blocks]:
            is_tied[own] = True
        for _, own, _ in prior.matrices:
            is_tied[own] = True
        self._has_matrices = any(
            self._is_cut[own].any() for _, own, _ in prior.matrices
        )
        blocks = [b for b in prior.constant.blocks if self._is_cut[b.index].any()]
        self._varying_blocks = [b for b in blocks if varies[b.index].any()]
        self._constant_blocks = [b for b in blocks if not varies[b.index].any()]
        self._varying = np.flatnonzero(self._is_cut & ~is_tied & varies)
        self._varying_box = _box(limits[self._varying])
        self._steady = np.flatnonzero(self._is_cut & ~is_tied & ~varies)
        self._constant = self._constant_part(None)
        if self._constant == -np.inf:
            raise ValueError(
                f"the prior of {listing(structure.names[i] for i in index)} has no "
                "mass within the bounds. Widen the prior or the bounds."
            )
        self._steady_edges = self._edges(
            self._steady, prior.constant.mean[None], prior.constant.std[None]
        )

    def _edges(self, index: Array, mean: Array, std: Array) -> Array:
        """For each sample, the bound onto which each prior is squeezed, or else NaN."""
        mean, std = mean[:, index], std[:, index]
        nearest = np.clip(mean, *self._limits[index].T)
        is_squeezed = (np.abs(nearest - mean) > _SQUEEZED * std) & (std > 0)
        return np.where(is_squeezed, nearest, np.nan)

    def squeezed(self, values: Values, count: int) -> Iterator[tuple[int, Array]]:
        """Each sample with a squeezed prior, and each coefficient's bound or NaN."""
        if not len(self._varying) and np.isnan(self._steady_edges).all():
            return
        edges = np.full((count, len(self._limits)), np.nan)
        edges[:, self._steady] = self._steady_edges
        moments = self._prior.moments(values, (count,))
        edges[:, self._varying] = self._edges(self._varying, *moments)
        for row in np.flatnonzero(~np.isnan(edges).all(axis=1)).tolist():
            yield row, edges[row]

    def _independent(
        self, index: Array, box: Integrand, mean: Array, std: Array
    ) -> Array:
        is_squeezed = ~np.isnan(self._edges(index, mean, std))
        mean, std = mean[:, index], std[:, index]
        is_flat = np.isinf(std)
        terms = Integrals(box, mean, np.where(is_flat, 1.0, std)[..., None]).alone().T
        width = np.diff(self._limits[index])[:, 0]
        terms = np.where(is_flat, np.log(np.where(np.isinf(width), 1.0, width)), terms)
        return np.asarray(np.where(is_squeezed, 0.0, terms).sum(axis=1))

    def _of_block(
        self,
        block: PriorBlock,
        mean: Array,
        tolerance: float,
        rng: np.random.Generator | None,
    ) -> Array:
        if block.flat.any() and len(mean) > 1:
            each = [self._of_block(block, row[None], tolerance, rng) for row in mean]
            return np.concatenate(each)
        rows = self._is_cut[block.index]
        mean, limits = mean[:, block.index[rows]], self._limits[block.index[rows]]
        counts, root, log_factor = _made_proper(block, rows, mean[0], limits)
        if not counts.any():
            return np.zeros(len(mean))
        roots = np.broadcast_to(root, (len(mean), *root.shape))
        integrals = Integrals(_box(limits[counts]), mean[:, counts], roots)
        found = integrals.log_integral(tolerance, rng)
        return np.where(found > _LEAST_LOG_MASS, found + log_factor, -np.inf)

    def _constant_part(self, rng: np.random.Generator | None) -> float:
        mean, std = self._prior.constant.mean[None], self._prior.constant.std[None]
        total = np.zeros(1)
        if len(self._steady):
            box = _box(self._limits[self._steady])
            total += self._independent(self._steady, box, mean, std)
        for block in self._constant_blocks:
            total += self._of_block(block, mean, self._tolerance, rng)
        return float(total[0])

    def at(
        self,
        values: Values,
        count: int,
        tolerance: float,
        rng: np.random.Generator | None = None,
    ) -> Numbers:
        """ln of the mass. With a generator, the integrals' points are shifted."""
        constant = self._constant if rng is None else self._constant_part(rng)
        if not (len(self._varying) or self._varying_blocks or self._has_matrices):
            return constant
        total = np.full(count, constant)
        mean, std = self._prior.moments(values, (count,))
        if len(self._varying):
            total += self._independent(self._varying, self._varying_box, mean, std)
        for block in self._varying_blocks:
            total += self._of_block(block, mean, tolerance, rng)
        for row in range(count if self._has_matrices else 0):
            prior = self._prior.at(sample_of(values, row))
            for block in prior.blocks[len(self._prior.constant.blocks) :]:
                total[row] += self._of_block(block, mean[[row]], tolerance, rng)[0]
        return total

"""Bounds on linear parameters, which stay marginalized.

The bounds truncate the Gaussian prior, so the evidence gains the ratio of the
posterior's mass in the box to the prior's.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from .._algebra.box import TiltedBox, log_interval
from .._algebra.common import Array, Numbers
from .._algebra.problem import Prior
from .._compiler.intervals import log_mass_between
from .._compiler.records import Request
from .._input.arrays import read_masked, require_known
from .._input.functions import Values, sample_of, take_samples
from .._input.units import Unit
from .._runtime.errors import ParameterError
from .._runtime.threads import for_each
from ..model.route import EXACT, Route
from ..model.structure import Structure

#: A block of samples is limited to about this many numbers, and nanoseconds.
_BLOCK_NUMBERS, _BLOCK_TIME = 2**16, 2e7
#: In a rough evaluation, a sample this far below the best of its block counts for
#: nothing, so an upper limit on its mass serves.
_NEGLIGIBLE = 40.0
#: About how many nanoseconds the mass takes for one bound, and for each of several.
_ONE_COST, _EACH_COST = 15.0, 500.0


def read_range(value: object, name: str, unit: Unit = None) -> tuple[float, float]:
    """A pair (low, high), in which None is no limit."""
    ends = list(value) if np.iterable(value) and not isinstance(value, str) else []
    if len(ends) != 2:
        raise ValueError(f"the bounds of {name!r} must be (low, high), not {value!r}")
    low, high = (
        default
        if end is None
        else float(read_masked(end, f"a bound of {name!r}", unit)[0])
        for end, default in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise ValueError(
            f"the bounds of {name!r} are ({low}, {high}): low must be below high"
        )
    return low, high


class Bounds:
    def __init__(self, structure: Structure, given: Mapping[str, object]) -> None:
        if nonlinear := [name for name in given if name in structure.parameters]:
            raise ParameterError(
                f"{nonlinear[0]!r} is a nonlinear parameter: its prior sets its range"
            )
        require_known(given, structure.names, "linear parameter in the bounds:")
        self._structure, prior = structure, structure.prior
        #: A row (low, high) for every coefficient.
        self.limits = np.tile([-np.inf, np.inf], (len(structure.names), 1))
        for name, value in given.items():
            self.limits[structure.names.index(name)] = read_range(
                value, name, structure.units.get(name)
            )
        for i in np.flatnonzero(prior.frozen):
            if not self.limits[i, 0] <= prior.constant.mean[i] <= self.limits[i, 1]:
                raise ValueError(f"{structure.names[i]!r} is frozen outside its bounds")
        self.index = np.flatnonzero(
            np.isfinite(self.limits).any(axis=1) & ~prior.frozen
        )
        self._low, self._high = self.limits[self.index].T
        self._is_tied = any(
            np.isin(block.index, self.index).any() for block in prior.constant.blocks
        )
        self._varies = any(
            np.isin(i, self.index).any() for _, i, _ in prior.varying + prior.matrices
        )
        self._constant = 0.0 if self._varies else self._log_mass_of(prior.constant)
        self.cost = _ONE_COST if len(self.index) < 2 else _EACH_COST * len(self.index)

    def _independent_mass(self, mean: Array, std: Array) -> Array:
        """A flat prior becomes uniform between two bounds, and ignores just one."""
        width = self._high - self._low
        with np.errstate(all="ignore"):
            terms = log_interval((self._low - mean) / std, (self._high - mean) / std)
        if_flat = np.log(np.where(np.isinf(width), 1.0, width))
        return np.asarray(np.where(np.isinf(std), if_flat, terms).sum(axis=-1))

    def _log_mass_of(self, prior: Prior) -> float:
        mean = prior.mean[self.index]
        std = prior.std[self.index]
        if not any(np.isin(block.index, self.index).any() for block in prior.blocks):
            return float(self._independent_mass(mean, std))
        if prior.flat[self.index].any():
            return 0.0
        finite = Prior(prior.mean, np.where(prior.flat, 0.0, prior.std), prior.blocks)
        root = finite.color(np.eye(prior.width))[self.index]
        return float(self._box(mean[None], root[None]).log_mass()[0])

    def log_prior_mass(self, values: Values, count: int) -> Numbers:
        prior = self._structure.prior
        if not self._varies:
            return self._constant
        if self._is_tied or prior.matrices:
            return np.array(
                [
                    self._log_mass_of(prior.at(sample_of(values, i)))
                    for i in range(count)
                ]
            )
        mean, std = prior.moments(values, (count,))
        return self._independent_mass(mean[:, self.index], std[:, self.index])

    def _box(self, mean: Array, factor: Array) -> TiltedBox:
        cov = factor @ factor.swapaxes(1, 2)
        variance = np.einsum("bii->bi", cov)
        variance[:] = np.maximum(variance, 1e-200)  # Exact data can pin a coefficient.
        return TiltedBox(mean, cov, self._low, self._high)

    def _blocks(self, route: Route, count: int, coefficients: int) -> list[slice]:
        numbers = coefficients * (len(self._structure.names) + 1)
        step = max(32, int(min(_BLOCK_NUMBERS / numbers, _BLOCK_TIME / route.cost)))
        return [
            slice(start, min(start + step, count)) for start in range(0, count, step)
        ]

    def log_evidence(
        self, route: Route, values: Values, count: int, request: Request
    ) -> Array:
        """ln p(y) times the posterior's mass in the box."""
        out = np.empty(count)

        def evaluate(rows: slice) -> None:
            block = take_samples(values, rows)
            found, mean, factor = route.moments(
                block, rows.stop - rows.start, self.index, request
            )
            sides = self._low, self._high, mean.T, factor.swapaxes(0, 1)
            each = map(log_mass_between, *sides)
            # The box has no more mass than any one of its sides.
            limit = np.add(found, functools.reduce(np.minimum, each), out=out[rows])
            if len(self.index) == 1:
                return
            needed = limit > -np.inf
            if request != EXACT and needed.any():
                top = [int(limit.argmax())]
                needed = (
                    limit
                    > found[top]
                    + self._box(mean[top], factor[top]).log_mass()
                    - _NEGLIGIBLE
                )
            out[rows][needed] = (
                found[needed] + self._box(mean[needed], factor[needed]).log_mass()
            )

        for_each(evaluate, self._blocks(route, count, len(self.index)))
        return out

    def draw(
        self, route: Route, values: Values, count: int, rng: np.random.Generator
    ) -> Array:
        """As `Route.draw`: the bounded coefficients, and then the rest given those."""
        everything = np.arange(len(self._structure.names))
        out = np.empty((count, len(everything)))
        for rows in self._blocks(route, count, len(everything)):
            _, mean, factor = route.moments(
                take_samples(values, rows), len(out[rows]), everything
            )
            bounded = factor[:, self.index]
            inside = self._box(mean[:, self.index], bounded).draw(rng)
            normals = rng.standard_normal((len(mean), factor.shape[2], 1))
            miss = (inside - mean[:, self.index])[..., None] - bounded @ normals
            scale = np.linalg.norm(bounded, axis=2, keepdims=True) + 1e-300
            normals += np.linalg.pinv(bounded / scale) @ (miss / scale)
            out[rows] = mean + (factor @ normals)[..., 0]
            out[rows, self.index] = np.clip(inside, self._low, self._high)
        return out.T

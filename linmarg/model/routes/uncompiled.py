"""Batches without compiled code: a stack of QRs in NumPy, and then the careful path.

This serves the models that the compiler does not take, and the samples for which it
cannot vouch. The careful path comes last, and raises any error in the input.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._algebra.common import Array
from ..._algebra.compression import is_wide
from ..._algebra.stacked import solve_stack
from ..._input.functions import Values, sample_of, take_samples
from ..._input.messages import describe, listing
from ..._runtime.errors import InputWarning, warn
from ..._runtime.threads import check_stop
from ..structure.dataset import DataSet
from ..structure.structure import Structure
from .careful import require_consistent, solve
from .compiled import obstacle_in_model
from .noise_routes import NoiseRoute
from .vanishing import is_suspect, vanishing_columns

#: Above this many operations a sample, the careful path is as quick as a stack.
_LARGEST_STACKED = 2e7
#: A stack is limited to this many doubles, and to about this many nanoseconds.
_STACK_DOUBLES, _STACK_TIME = 2**19, 5e7
#: About how many nanoseconds these take: a sample of a stack and each of its rows, the
#: factoring of one correlated noise, and a sample on the careful path.
_SAMPLE_COST, _ROW_COST, _NOISE_COST, _CAREFUL_COST = 2e3, 60, 1e5, 5e5


class Uncompiled:
    def __init__(self, structure: Structure, noises: list[NoiseRoute]) -> None:
        self._structure, self._noises = structure, noises
        self._has_exact_rows = any(noise.has_exact_rows for noise in noises)
        rows = structure.rows
        size = len(structure.names)
        self._can_stack = not (
            structure.prior.matrices
            or is_wide(rows, size)
            or (rows + size) * size**2 > _LARGEST_STACKED
        )
        refactored = sum(noise.is_factored_often for noise in noises)
        #: About how many nanoseconds a sample takes.
        self.cost = _SAMPLE_COST + (rows + size) * (_ROW_COST + size * min(size, rows))
        self.cost += _NOISE_COST * refactored if self._can_stack else _CAREFUL_COST
        room = _STACK_DOUBLES // ((rows + size + 1) * (size + 1))
        #: How many samples to take at a time.
        self.block_size = max(1, min(room, int(_STACK_TIME / self.cost)))

    def careful(self, values: Values) -> float:
        """ln p(y) of one sample."""
        check_stop()
        structure = self._structure
        data, prior = self._structure.at(values)
        designs = [part.design for part in data]
        if lost := vanishing_columns(structure, values, designs, prior.flat):
            structure.require_evidence(prior.flat)
            warn(
                f"At some values the column of {listing(lost)} is only rounding error, "
                "as a sine is at the Nyquist frequency. Its flat prior gives no "
                "evidence there, so ln p(y) is set to -inf. A finite std avoids this.",
                InputWarning,
            )
            return -np.inf
        solution = solve(data, prior, structure.names, describe(values))
        structure.require_evidence(prior.flat)
        return solution.log_evidence

    @cached_property
    def constant(self) -> float:
        """ln p(y) of a model without nonlinear parameters."""
        return self.careful({})

    def _whitened(
        self, dataset: DataSet, noise: NoiseRoute, values: Values, count: int
    ) -> tuple[Array, Array, Array, Array]:
        """The whitened and the exact rows of [M | y], ln det C, and M's sizes."""
        rows = np.zeros((count, dataset.size, len(self._structure.names) + 1))
        rows[..., dataset.columns] = dataset.design(values, count)
        rows[..., -1] = dataset.target(values)
        sizes = np.abs(rows[..., :-1]).max(axis=1, initial=0.0)
        return *noise.whiten(rows, values), sizes

    def stacked(
        self,
        values: Values,
        count: int,
        normals: Array | None = None,
        *,
        at_best: bool = False,
    ) -> tuple[Array, Array | None]:
        """ln p(y), with NaN where in doubt, and the posterior as in `solve_stack`."""
        check_stop()
        structure = self._structure
        with np.errstate(all="ignore"):
            pairs = zip(structure.datasets, self._noises, strict=True)
            parts = (self._whitened(*pair, values, count) for pair in pairs)
            noisy, exact, log_dets, sizes = zip(*parts, strict=True)
            mean, std = structure.prior.moments(values, (count,))
            if normals is None:
                structure.require_evidence(np.isinf(std.max(axis=0)))
            rows = np.concatenate(noisy, axis=1), np.concatenate(exact, axis=1)
            blocks = structure.prior.constant.blocks
            found, posterior = solve_stack(
                *rows, mean, std, blocks, normals, at_best=at_best
            )
        if (normals is None or at_best) and np.isinf(std).any():
            found[(np.isinf(std) & is_suspect(np.max(sizes, axis=0))).any(axis=1)] = (
                np.nan
            )
        if at_best and not structure.has_varying_noise:
            return found, posterior
        return found - 0.5 * sum(log_dets), posterior

    @cached_property
    def serves_searches(self) -> bool:
        """Whether a stack can answer ``at_best``, as the kernels would."""
        structure = self._structure
        is_narrow = not is_wide(structure.rows, len(structure.names))
        can_vary = bool(structure.parameters)
        is_plain = obstacle_in_model(structure, self._noises) is None
        return can_vary and is_narrow and is_plain

    def _in_blocks(
        self, work: Callable[[slice], None], count: int, *, skips_invalid: bool
    ) -> None:
        """To skip the samples at which the model is invalid, a block is halved."""
        starts = range(0, count, self.block_size)
        waiting = [(start, min(start + self.block_size, count)) for start in starts]
        while waiting:
            start, stop = waiting.pop()
            try:
                work(slice(start, stop))
            except (ValueError, ArithmeticError):
                if not skips_invalid:
                    raise
                if (middle := (start + stop) // 2) > start:
                    waiting += [(start, middle), (middle, stop)]

    def at_best(self, values: Values, count: int) -> Array:
        """What a search ranks, with NaN where it is in doubt or invalid."""
        found = np.full(count, np.nan)

        def work(rows: slice) -> None:
            block, size = take_samples(values, rows), len(found[rows])
            found[rows] = self.stacked(block, size, at_best=True)[0]

        self._in_blocks(work, count, skips_invalid=True)
        return found

    def settle(self, values: Values, out: Array) -> None:
        """Work out each entry of ``out`` that is NaN."""
        if self._can_stack:
            doubts = np.flatnonzero(np.isnan(out))
            for start in range(0, len(doubts), self.block_size):
                rows = doubts[start : start + self.block_size]
                out[rows] = self.stacked(take_samples(values, rows), len(rows))[0]
        for row in np.flatnonzero(np.isnan(out)).tolist():
            out[row] = self.careful(sample_of(values, row))

    def stacked_moments(
        self, values: Values, count: int, index: Array, *, at_best: bool = False
    ) -> tuple[Array, Array, Array]:
        """`moments` of each sample, with NaN for ln p(y) where it is in doubt.

        Exact rows are left in doubt. They may pin a coefficient onto its bound, and
        only the careful path gives that no spread at all.
        """
        size = len(self._structure.names)
        found, mean = np.full(count, np.nan), np.zeros((count, len(index)))
        root = np.zeros((count, len(index), len(index)))

        def work(rows: slice) -> None:
            axes = np.tile(np.eye(size), (len(found[rows]), 1, 1))
            block = take_samples(values, rows)
            found[rows], posterior = self.stacked(
                block, len(axes), axes, at_best=at_best
            )
            assert posterior is not None
            posterior[np.isnan(found[rows])] = 0
            mean[rows] = posterior[:, index, 0]
            upper = np.linalg.qr(posterior[:, index, 1:].swapaxes(1, 2), mode="r")
            root[rows] = np.swapaxes(upper, 1, 2)

        if at_best or (values and self._can_stack and not self._has_exact_rows):
            self._in_blocks(work, count, skips_invalid=at_best)
        return found, mean, root

    def moments(self, values: Values, index: Array) -> tuple[float, Array, Array]:
        """ln p(y), and the mean and a root of the covariance of some coefficients."""
        check_stop()
        structure = self._structure
        found = solve(*structure.at(values), structure.names, describe(values))
        root = np.linalg.qr(found.covariance.take(index).matrix().T, mode="r")
        return found.log_evidence, found.mean[index], np.asarray(root).T

    def draw_at(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """That many draws of the coefficients at one sample, with shape (count, K)."""
        check_stop()
        structure = self._structure
        where = describe(values)
        found = require_consistent(
            solve(*structure.at(values), structure.names, where), where
        )
        normals = rng.standard_normal((found.covariance.width, count))
        return np.asarray(found.covariance.color(normals).T + found.mean)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """One draw of the coefficients for each sample, with shape (count, K)."""
        draws = np.empty((count, len(self._structure.names)))
        vouched = np.full(count, np.nan)
        for start in range(0, count if self._can_stack else 0, self.block_size):
            rows = slice(start, start + self.block_size)
            normals = rng.standard_normal((*draws[rows].shape, 1))
            block = take_samples(values, rows)
            vouched[rows], posterior = self.stacked(block, len(normals), normals)
            assert posterior is not None
            draws[rows] = posterior.sum(axis=2)
        for row in np.flatnonzero(np.isnan(vouched)).tolist():
            draws[row] = self.draw_at(sample_of(values, row), 1, rng)
        return draws

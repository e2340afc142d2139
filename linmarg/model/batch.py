"""The batch path: ln p(y) and linear draws for many values of the parameters.

A sample goes to the compiled reduction, then to a stack of QRs if that cannot vouch
for it, and then to the careful path, which also raises any error in the input.
"""

from __future__ import annotations

import uuid
from collections import OrderedDict
from functools import cached_property
from typing import Any

import numpy as np

from .._algebra.careful import Solution
from .._algebra.common import Array
from .._algebra.compression import is_wide
from .._algebra.stacked import solve_stack
from .._input.functions import Values, sample_of
from .._input.messages import describe
from .._runtime.threads import check_stop, for_each, ordered_map
from .compiled import EXACT, ROUGH, Compiled, suits
from .marginalization import require_consistent, solve
from .structure import DataSet, Structure

# A process pool sends a new copy of the model with each task. The copies find the
# plan of an earlier one here.
_recent: OrderedDict[uuid.UUID, Compiled | None] = OrderedDict()


def _rows(values: Values, rows: Any) -> Values:
    return {name: value[rows] for name, value in values.items()}


class Batch:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._token = uuid.uuid4()
        self._is_copy = False
        self._size = len(structure.names)
        self._rows = sum(len(own.likelihood._target) for own in structure.datasets)
        self._stacks = not (
            structure.prior.matrices
            or is_wide(self._rows, self._size)
            or (self._rows + self._size) * self._size**2 > 2e7
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_is_copy": True}
        state.pop("compiled", None)
        return state

    @cached_property
    def compiled(self) -> Compiled | None:
        """The compiled form, if there is one. First use checks for a flat prior."""
        structure = self._structure
        structure.require_evidence(structure.prior.constant.flat)
        if self._token in _recent:
            return _recent[self._token]
        compiled = Compiled(structure) if suits(structure) else None
        if compiled is not None and compiled.program is None:
            compiled = None
        if self._is_copy:
            _recent[self._token] = compiled
            if len(_recent) > 4:
                _recent.popitem(last=False)
        return compiled

    @property
    def _stack_cost(self) -> float:
        loops = sum(
            not own.likelihood._independent and own.likelihood._factor_varies
            for own in self._structure.datasets
        )
        work = (self._rows + self._size) * (
            60 + self._size * min(self._size, self._rows)
        )
        return 2e3 + work + (1e5 * loops if self._stacks else 5e5)

    @property
    def cost(self) -> float:
        """About how many nanoseconds a sample takes. It is the same on any machine."""
        if not self._structure.parameters:
            return 20.0
        return self._stack_cost if self.compiled is None else self.compiled.cost

    def _careful(self, values: Values) -> tuple[Solution, Array]:
        check_stop()
        data, prior = self._structure.at(values)
        return solve(data, prior, self._structure.names, describe(values)), prior.flat

    def _careful_value(self, values: Values) -> float:
        solution, flat = self._careful(values)
        self._structure.require_evidence(flat)
        return solution.log_evidence

    @cached_property
    def _constant(self) -> float:
        return self._careful_value({})

    def _whitened(
        self, dataset: DataSet, values: Values, count: int
    ) -> tuple[Array, Array, Any]:
        """The whitened and the exact rows of [M | y], and ln det C."""
        own = dataset.likelihood
        rows = np.zeros((count, len(own._target), self._size + 1))
        rows[..., dataset.columns] = dataset.design(values, count)
        rows[..., -1] = dataset.target(values)
        if own._independent:
            sigma = own._factor(1.0, 0.0, {}).std()
            exact = (sigma == 0) & (not own.jitter)
            scale, jitter = (own._noise_value(n, values) for n in ("scale", "jitter"))
            std = np.hypot(scale * sigma[~exact], jitter)
            white = rows[:, ~exact] / std[..., None]
            return white, rows[:, exact], 2 * np.log(std).sum(axis=-1)
        log_det = np.zeros(count)
        for i in range(count):
            check_stop()
            factor = own._noise_at(sample_of(values, i))
            rows[i] = np.nan if factor.singular else factor.whiten(rows[i])
            log_det[i] = factor.log_det
        return rows, rows[:, :0], log_det

    def _stack(
        self, values: Values, count: int, normals: Array | None = None
    ) -> tuple[Array, Array | None]:
        check_stop()
        prior = self._structure.prior
        with np.errstate(all="ignore"):
            parts = [
                self._whitened(own, values, count) for own in self._structure.datasets
            ]
            noisy, exact = (
                np.concatenate([p[i] for p in parts], axis=1) for i in (0, 1)
            )
            mean, std = prior.moments(values, (count,))
            if normals is None:
                self._structure.require_evidence(np.isinf(std.max(axis=0)))
            found = solve_stack(noisy, exact, mean, std, prior.constant.blocks, normals)
        return found[0] - 0.5 * sum(part[2] for part in parts), found[1]

    @property
    def _stack_size(self) -> int:
        room = 2**19 // ((self._rows + self._size + 1) * (self._size + 1))
        return max(1, min(room, int(5e7 / self._stack_cost)))

    def _settle(self, values: Values, out: Array) -> None:
        """Work out each entry of ``out`` that is NaN."""
        if self._stacks:
            doubts, step = np.flatnonzero(np.isnan(out)), self._stack_size
            for start in range(0, len(doubts), step):
                rows = doubts[start : start + step]
                out[rows] = self._stack(_rows(values, rows), len(rows))[0]
        for row in np.flatnonzero(np.isnan(out)).tolist():
            out[row] = self._careful_value(sample_of(values, row))

    def one(self, values: Values) -> float:
        """ln p(y) at finite scalar values, given in the order of the parameters."""
        if not values:
            return self._constant
        compiled = self.compiled
        if compiled is not None:
            out = np.empty(1)
            if not compiled.one(values, out):
                return float(out[0])
        return self._careful_value({k: np.float64(v) for k, v in values.items()})

    @cached_property
    def _block_size(self) -> int:
        """Enough samples to hide Python's overhead, and few enough to stay in cache."""
        if self.compiled is None:
            return self._stack_size if self._stacks else 1
        assert self.compiled.program is not None
        size = int(
            min(2**15, 2e6 / self.cost, 2**17 / max(self.compiled.program.given, 1))
        )
        if self.compiled.program.given > 2**19:
            return 1
        return max(32, size - size % 32)  # Whole vectors.

    def many(self, values: Values, count: int, rough: bool = False) -> Array:
        """ln p(y) at finite values of shape (count, 1)."""
        if not values:
            return np.full(count, self._constant)
        compiled, step, out = self.compiled, self._block_size, np.empty(count)

        def block(start: int) -> None:
            rows = slice(start, start + step)
            own = values if count <= step else _rows(values, rows)
            if compiled is None:
                out[rows] = np.nan
            if compiled is None or compiled(own, out[rows], ROUGH if rough else EXACT):
                self._settle(own, out[rows])

        if count > step:
            for_each(block, range(0, count, step))
        elif count:
            block(0)
        return out

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """One draw of the linear parameters for each sample, with shape (count, K)."""
        step = self._stack_size if values else max(count, 1)
        starts = range(0, count, step)

        def careful(own: Values, size: int, rng: np.random.Generator) -> Array:
            found = require_consistent(self._careful(own)[0], describe(own))
            normals = rng.standard_normal((found.covariance.width, size))
            return np.asarray(found.covariance.color(normals).T + found.mean)

        def block(task: tuple[int, int]) -> Array:
            start, rng = task[0], np.random.default_rng(task[1])
            size, own = (
                min(step, count - start),
                _rows(values, slice(start, start + step)),
            )
            if not values:
                return careful({}, size, rng)
            vouched, draws = np.full(size, np.nan), None
            if self._stacks:
                normals = rng.standard_normal((size, self._size))
                vouched, draws = self._stack(own, size, normals)
            draws = np.empty((size, self._size)) if draws is None else draws
            for row in np.flatnonzero(np.isnan(vouched)).tolist():
                draws[row] = careful(sample_of(own, row), 1, rng)
            return draws

        tasks = list(zip(starts, rng.integers(2**63, size=len(starts)), strict=True))
        blocks = map(block, tasks) if len(tasks) < 2 else ordered_map(block, tasks)
        return np.concatenate([np.empty((0, self._size)), *blocks])

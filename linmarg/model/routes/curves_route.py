"""Batches of a model of many curves: compiled columns, and then matrix products."""

from collections.abc import Callable, Hashable
from functools import cached_property

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._compiler.graph.trace import Trace
from ..._compiler.reduction.columns import Columns
from ..._input.functions import Values, take_samples
from ..._runtime.kernel import can_compile
from ..._runtime.processor import WIDTH
from ..._runtime.threads import for_each
from ..structure.many_curves import ManyCurves, Problems
from .route import EXACT, Moments, Request, Route

#: A block of samples takes about so many numbers.
_BLOCK_NUMBERS = 2**18
#: About how many nanoseconds these take: a sample, a number that NumPy handles, and a
#: product within a matrix product.
_SAMPLE_COST, _NUMBER_COST, _PRODUCT_COST = 4e3, 12.0, 0.05
#: A sample that cannot be taken in a batch bears all the calls of NumPy by itself.
_LONE_SAMPLE_COST = 5e5
#: For fewer samples than this, compiled columns would not repay a whole tile.
_FEWEST_COMPILED = 3


@attrs.frozen(eq=False, slots=False)
class CurvesRoute(Route):
    curves: ManyCurves
    #: That of each source, or None.
    traces: dict[Hashable, Trace | None]

    @cached_property
    def _compiled_terms(self) -> list[tuple[slice, Columns]] | None:
        """Where each varying term's columns go, if all those terms are traced."""
        dataset, found, start = self.curves.dataset, [], 0
        for term in dataset.basis.terms:
            place, start = (
                slice(start, start + len(term.names)),
                start + len(term.names),
            )
            if term.parameters:
                if (trace := self.traces[dataset, term]) is None:
                    return None
                found.append(
                    (
                        place,
                        Columns(trace, self.structure.parameters, np.ones(trace.size)),
                    )
                )
        return found

    @cached_property
    def _fixed_columns(self) -> Array:
        """Mᵀ, with zeros for the terms that vary."""
        dataset = self.curves.dataset
        return np.array(
            [
                np.broadcast_to(
                    dataset.as_rows(column, "a column of the basis"), dataset.size
                )
                for term in dataset.basis.terms
                for column in (
                    [0.0] * len(term.names)
                    if term.parameters
                    else term.columns(dataset.x, {})
                )
            ]
        )

    def _columns(self, values: Values, count: int, is_fit: bool) -> Array:
        """Mᵀ of each sample. A search gets NaN where a column is not finite."""
        dataset = self.curves.dataset
        if count < _FEWEST_COMPILED or not can_compile() or not self._compiled_terms:
            return dataset.design(values, count).swapaxes(1, 2)
        points = np.array(
            [np.ravel(values[name]) for name in self.structure.parameters]
        )
        columns = np.empty((count, len(self.structure.names), dataset.size))
        columns[:] = self._fixed_columns
        for place, compiled in self._compiled_terms:
            columns[:, place] = compiled.at(points).transpose(2, 0, 1)
        doubted = np.flatnonzero(~np.isfinite(columns.sum(axis=(1, 2))))
        if len(doubted) and (not is_fit or (self.audit and self.audit.is_partial)):
            again = dataset.design(take_samples(values, doubted), len(doubted))
            columns[doubted] = again.swapaxes(1, 2)
        return columns

    @property
    def cost(self) -> float:
        curves, size = self.curves, len(self.structure.names)
        rows, own = curves.dataset.size, len(curves.own)
        products = size * rows * (min(len(curves.usual), rows) + own * (size + 3) / 2)
        numbers = size * (rows + own) + curves.made_in_full * rows
        fixed = _SAMPLE_COST if curves.is_batched else _LONE_SAMPLE_COST
        return fixed + _NUMBER_COST * numbers + _PRODUCT_COST * products

    @property
    def serves_searches(self) -> bool:
        return True

    def _in_blocks(
        self,
        function: Callable[[slice, Problems], None],
        values: Values,
        count: int,
        is_fit: bool,
        *,
        is_summed: bool = False,
    ) -> None:
        """If the result ``is_summed`` over the curves, the usual ones take no room."""
        curves, size = self.curves, len(self.structure.names)
        held = len(curves.own) if is_summed else curves.count
        each = curves.dataset.size * (size + curves.made_in_full) + held * size
        step = max(_BLOCK_NUMBERS // each, 1)
        step = step if curves.made_in_full else max(step - step % WIDTH, WIDTH)
        step = step if curves.is_batched else 1

        def run(start: int) -> None:
            rows = slice(start, min(start + step, count))
            block, size = take_samples(values, rows), rows.stop - rows.start
            with np.errstate(all="ignore"):
                columns = self._columns(block, size, is_fit)
                function(rows, curves.at(block, size, columns, is_fit=is_fit))

        for_each(run, range(0, count, step))

    def one(self, values: Values) -> float:
        batch = {name: np.full((1, 1), value) for name, value in values.items()}
        return float(self.many(batch, 1)[0])

    def many(self, values: Values, count: int, request: Request = EXACT) -> Array:
        if other := self._replacement(values, count):
            return other.many(values, count, request)
        out, curves, is_fit = np.empty(count), self.curves, bool(request.at_best)

        def evaluate(rows: slice, problems: Problems) -> None:
            self.structure.require_evidence(problems.is_flat.max(axis=0))
            out[rows] = problems.log_evidence()

        self._in_blocks(evaluate, values, count, is_fit, is_summed=True)
        for row in np.flatnonzero(np.isnan(out)).tolist():
            if is_fit:
                out[row] = -np.inf
                continue
            with np.errstate(all="ignore"):
                found = curves.at(take_samples(values, slice(row, row + 1))).solve()
            out[row] = found.log_evidence.sum()
        return out

    def moments(
        self, values: Values, count: int, index: Array, request: Request = EXACT
    ) -> Moments:
        if other := self._replacement(values, count):
            return other.moments(values, count, index, request)
        size, is_fit = len(self.structure.names), bool(request.at_best)
        total = np.empty(count)
        mean = np.empty((count, self.curves.count, len(index)))
        root = np.empty((*mean.shape, size))

        def evaluate(rows: slice, problems: Problems) -> None:
            found = problems.solve(with_evidence=False)
            mean[rows], root[rows] = found.mean[..., index], found.root[..., index, :]
            total[rows] = problems.log_evidence()
            if np.isnan(total[rows]).any() and not is_fit:
                total[rows] = problems.solve().log_evidence.sum(axis=1)

        self._in_blocks(evaluate, values, count, is_fit)
        if is_fit:  # A search skips the samples that it cannot rank.
            skipped = ~np.isfinite(total)
            total[skipped] = -np.inf
            mean[skipped], root[skipped] = 0.0, np.eye(size)[index]
        return Moments(
            total, mean.reshape(-1, len(index)), root.reshape(-1, len(index), size)
        )

    def rough_roots(self, values: Values, count: int, index: Array) -> Array:
        """Those of a curve with the reference noise."""
        out = np.empty((count, len(index), len(self.structure.names)))

        def evaluate(rows: slice, problems: Problems) -> None:
            out[rows] = problems.design.to_coefficients[:, index]

        self._in_blocks(evaluate, values, count, True)
        return out

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        if other := self._replacement(values, count):
            return other.draw(values, count, rng)
        out = rng.standard_normal((len(self.structure.names), count, self.curves.count))

        def draw(rows: slice, problems: Problems) -> None:
            found = problems.solve(with_evidence=False)
            offsets = np.einsum("bcij,jbc->ibc", found.root, out[:, rows])
            out[:, rows] = found.mean.transpose(2, 0, 1) + offsets

        self._in_blocks(draw, values, count, False)
        return out.reshape(len(out), count, *self.curves.shape)

"""Batches of a model of data sets: compiled where possible, in blocks, on threads."""

import math
from contextlib import suppress

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.functions import Values, sample_of, take_samples
from ..._runtime.processor import WIDTH
from ..._runtime.threads import for_each, serial
from .compiled import BASE_COST, Compiled
from .fourier_sums import FourierSums, fourier_sums
from .route import EXACT, ROUGH, Moments, Request, Route
from .uncompiled import Uncompiled

#: A block has enough samples to hide Python's overhead, and few enough to stay in
#: cache: at most this many, this many nanoseconds of work, and this many numbers from
#: NumPy.
_BLOCK_SAMPLES, _BLOCK_TIME, _BLOCK_DOUBLES = 2**15, 2e6, 2**17
#: If NumPy makes more numbers than this for a sample, a whole tile would take too much
#: memory.
_LARGEST_TILED = 2**19
#: Beside Fourier transforms, about this share of samples is summed row by row.
_DIRECT_SHARE = 0.01
#: The limits for a block of draws, which has more overhead to hide.
_DRAW_SAMPLES, _DRAW_TIME = 2**13, 5e7


@attrs.frozen(eq=False, slots=False)
class DataSetRoute(Route):
    compiled: Compiled | None
    uncompiled: Uncompiled
    sums: FourierSums | None = None

    def _for_untraced(self) -> Route | None:
        """The route for samples in doubt, if they may have taken an untraced branch.

        A search would otherwise skip them. Should that route raise an error, they go on
        as other samples in doubt do: a search skips them, and all else raises it again.
        """
        is_partial = self.audit and self.audit.is_partial
        return self.in_numpy() if self.in_numpy and is_partial else None

    def prepared_for(self, examples: Values, count: int) -> Route:
        """With Fourier transforms, if they pay for that many samples like these."""
        compiled = self.compiled
        if (
            not compiled
            or compiled.program.given_size
            or not compiled.has_fixed_weights
        ):
            return self
        sums = fourier_sums(self.structure, compiled.program, examples, count)
        return self if sums is None else attrs.evolve(self, sums=sums)

    @property
    def cost(self) -> float:
        if not self.structure.parameters:
            return BASE_COST
        cost = (self.compiled or self.uncompiled).cost
        return cost if self.sums is None else self.sums.cost + _DIRECT_SHARE * cost

    @property
    def serves_searches(self) -> bool:
        return self.compiled is not None or self.uncompiled.serves_searches

    @property
    def tile(self) -> int:
        return WIDTH if self.compiled else 1

    def _block_size(self, samples: int, time: float) -> int:
        if self.compiled is None:
            return self.uncompiled.block_size
        given = self.compiled.program.given_size
        if given > _LARGEST_TILED:
            return 1
        size = int(min(samples, time / self.cost, _BLOCK_DOUBLES / max(given, 1)))
        return max(WIDTH, size - size % WIDTH)

    def one(self, values: Values) -> float:
        compiled = self.compiled
        if not values:
            return self.uncompiled.constant
        if compiled is not None and not compiled.serves_one:
            compiled = None
        if self.audit is not None:
            batch = {name: np.full((1, 1), value) for name, value in values.items()}
            if other := self._replacement(batch, 1):
                return other.one(values)
        values = {name: np.float64(value) for name, value in values.items()}
        if compiled is not None:
            out = np.empty(1)
            if not compiled.program.log_evidence(
                compiled.inputs(self.sources, values, 1), EXACT, out
            ):
                return float(out[0])
        return self.uncompiled.careful(values)

    def many(self, values: Values, count: int, request: Request = EXACT) -> Array:
        if not values:
            return np.full(count, self.uncompiled.constant)
        if other := self._replacement(values, count):
            return other.many(values, count, request)
        compiled = self.compiled
        sums = self.sums
        out = np.empty(count)
        step = self._block_size(_BLOCK_SAMPLES, _BLOCK_TIME)
        if sums is not None:
            step = WIDTH * max(1, _BLOCK_DOUBLES // sums.rows // WIDTH)

        def evaluate(start: int) -> None:
            found = out[start : start + step]
            block = (
                values
                if count <= step
                else take_samples(values, slice(start, start + step))
            )
            if compiled is None and request.at_best:
                found[:] = self.uncompiled.at_best(block, len(found))
            elif compiled is None:
                found[:] = np.nan
            else:
                inputs = compiled.inputs(self.sources, block, len(found))
                if sums is None:
                    in_doubt = compiled.program.log_evidence(inputs, request, found)
                else:
                    given = sums.at(block, len(found))
                    in_doubt = compiled.program.from_sums(
                        inputs, request, given, sums.error, found
                    )
                if not in_doubt:
                    return
                if other := self._for_untraced():
                    rows = np.flatnonzero(np.isnan(found))
                    with suppress(Exception), serial():
                        found[rows] = other.many(
                            take_samples(block, rows), len(rows), request
                        )
            if request.at_best:
                found[np.isnan(found)] = -np.inf
            self.uncompiled.settle(block, found)

        for_each(evaluate, range(0, count, step))
        return out

    def moments(
        self, values: Values, count: int, index: Array, request: Request = EXACT
    ) -> Moments:
        if other := self._replacement(values, count):
            return other.moments(values, count, index, request)
        if self.compiled is None:
            out, mean, factor = self.uncompiled.stacked_moments(
                values, count, index, at_best=bool(request.at_best)
            )
        else:
            inputs = self.compiled.inputs(self.sources, values, count)
            out, mean, factor = self.compiled.program.moments(inputs, request, index)
        doubted = np.flatnonzero(np.isnan(out))
        if len(doubted) and request.at_best and (other := self._for_untraced()):
            with suppress(Exception):
                return other.moments(values, count, index, request)
        if len(doubted):
            factor = np.pad(
                factor, ((0, 0), (0, 0), (0, max(0, len(index) - factor.shape[2])))
            )
        for row in doubted.tolist() if values else doubted[:1].tolist():
            rows = row if values else slice(None)
            if request.at_best:
                out[rows] = -np.inf
                factor[rows, :, : len(index)] = np.eye(len(index))
                continue
            out[rows], mean[rows], root = self.uncompiled.moments(
                sample_of(values, row), index
            )
            factor[rows, :, : root.shape[1]] = root
        return Moments(out, mean, factor)

    def rough_roots(self, values: Values, count: int, index: Array) -> Array:
        return self.moments(values, count, index, ROUGH).factor

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        if not values:
            return self.uncompiled.draw_at({}, count, rng).T
        if other := self._replacement(values, count):
            return other.draw(values, count, rng)
        compiled = self.compiled
        out = np.empty((len(self.structure.names), count))
        step = self._block_size(_DRAW_SAMPLES, _DRAW_TIME)
        seeds = rng.integers(2**63, size=math.ceil(count / step))

        def draw_block(number: int) -> None:
            rows = slice(number * step, (number + 1) * step)
            block = take_samples(values, rows)
            draws = out[:, rows]
            generator = np.random.Generator(np.random.SFC64(seeds[number]))
            doubted = np.arange(draws.shape[1])
            if compiled is not None:
                inputs = compiled.inputs(self.sources, block, len(doubted))
                found, doubted = compiled.program.draw(inputs, EXACT, generator)
                draws[:] = found[: len(draws)]
            if len(doubted):
                block = take_samples(block, doubted)
                draws[:, doubted] = self.uncompiled.draw(
                    block, len(doubted), generator
                ).T

        for_each(draw_block, range(len(seeds)))
        return out

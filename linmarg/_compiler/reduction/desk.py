"""A program and a prior, with memory set aside, for calls that take microseconds.

Python's overhead is most of such a call, so all addresses are worked out beforehand.
A few samples go to kernels with as few lanes as will hold them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.kernel import CompiledKernel, address_of
from ..._runtime.lanes import Integer, IntegerLike, choose, where
from ..._runtime.processor import REGISTER_LANES, WIDTH
from ..._runtime.statements import (
    Matrix,
    Variable,
    call,
    loop,
    read_record,
    reals_at,
    when,
)
from ..graph.trace import Trace
from .filler import fill_record, filler_for
from .householder import Householder
from .normal_equations import NormalEquations
from .one_sample import OneSample
from .outline import Reduction
from .program import Program
from .records import Fill, Request
from .tile import Tile, Workspace, tile_size


class _Places(NamedTuple):
    """The addresses and sizes with which the kernels of a desk work."""

    program: IntegerLike
    work: IntegerLike
    batch: IntegerLike  # As a `Tile` reads it.
    points: IntegerLike  # A row for each parameter.
    size: IntegerLike  # How many parameters there are.
    capacity: IntegerLike  # The length of those rows.
    safe: IntegerLike  # A point at which the model may be evaluated.
    prior: IntegerLike  # The `Fill` of the ln prior.
    log_prior: IntegerLike
    out: IntegerLike


@CompiledKernel
def _screen(record: Integer, count: Integer) -> Integer:
    """Work out the ln prior, and replace the points at which that is not finite.

    It returns how many are left.
    """
    places = read_record(_Places, record, 0)
    points = Matrix(reals_at(places.points), places.capacity)
    log_prior, slots = reals_at(places.log_prior), reals_at(places.work).as_vectors()
    code = read_record(Fill, places.prior, 0).code
    for first in loop(0, count, WIDTH):
        for i in loop(places.size):
            slots[i] = points.row(i).after(first).as_vectors()[0]
        result = log_prior.after(first).address()
        call(code, places.prior, 0, 1, places.work, places.work, result)
    left = Variable(count)
    for sample in loop(count):
        reals_at(places.out)[sample] = math.nan
        with when(~(log_prior[sample] > -math.inf)):
            reals_at(places.out)[sample] = log_prior[sample]
            left.value -= 1
            for i in loop(places.size):
                points[i, sample] = reals_at(places.safe)[i]
    return left.value


@functools.cache
def _finisher(method: type[Reduction], lanes: int, request: Request) -> CompiledKernel:
    def finish(record: Integer, count: Integer) -> Integer:
        """Fill in each result that is NaN, and return whether any still is."""
        places = read_record(_Places, record, 0)
        space = Workspace(Integer.of(places.program), Integer.of(places.work))
        out, log_prior = reals_at(places.out), reals_at(places.log_prior)
        for first in loop(0, count, tile_size()):
            tile = Tile(space, Integer.of(places.batch), first, count)
            value = method(tile, request).log_evidence()
            results = out.after(first).as_vectors()
            value += log_prior.after(first).as_vectors()[0]
            results[0] = where(results[0].is_nan(), value, results[0])
        in_doubt = Variable(Integer.of(0))
        for sample in loop(count):
            in_doubt.value = choose(out[sample].is_nan(), 1, in_doubt.value)
        return in_doubt.value

    return CompiledKernel(finish, lanes // REGISTER_LANES)


def capacity_for(count: int) -> int:
    """That of the desk which takes so many samples. It is a power of two."""
    return 1 << (count - 1).bit_length()


class Desk:
    """It serves one call at a time: fill ``points``, then `screen`, then `finish`."""

    def __init__(
        self,
        program: Program,
        request: Request,
        capacity: int,
        inputs: Sequence[str],
        prior: Trace,
        safe: dict[str, float],
        fixed: dict[str, float],
    ) -> None:
        """``inputs`` are the parameters that the program reads, in its order.

        The free ones are those of ``safe``, a point at which the model may be
        evaluated. ``prior`` has one row, and where that is NaN so is the result.
        """
        lanes, width = (
            int(np.clip(capacity, REGISTER_LANES, WIDTH)),
            max(capacity, WIDTH),
        )
        layout, filler = program.layout(lanes), filler_for(prior)
        rows = {name: i for i, name in enumerate(safe | fixed)}
        point = np.array([*safe.values(), *fixed.values()], float)
        points = np.repeat(point[:, None], width, axis=1)
        #: A row for each free parameter, and the first sample by itself.
        self.points, self.first = points[: len(safe)], points[: len(safe), 0]
        #: The columns that NumPy makes. With any, it takes only one sample.
        self.given = np.zeros(program.given_size)
        self.out, log_prior = np.zeros((2, width))
        work = np.zeros(max(layout.work_size, WIDTH * (len(safe) + filler.scratch)))
        self._kept_alive: list[object] = [layout, filler, point, log_prior, work]
        fill = fill_record([prior], np.ones(1), rows, [0], len(safe), self._kept_alive)
        batch = [self.given, *(points[rows[name]] for name in inputs)]
        places = _Places(
            program=layout.header,
            work=address_of(work),
            batch=self._table([address_of(array) for array in batch]),
            points=address_of(points),
            size=len(safe),
            capacity=width,
            safe=address_of(point),
            prior=self._table(fill),
            log_prior=address_of(log_prior),
            out=address_of(self.out),
        )
        self._record = self._table(places)
        #: From a count of samples, how many of them the prior allows.
        self.screen: Callable[[int], int] = functools.partial(
            _screen.compile(), self._record
        )
        is_alone = capacity == 1 and layout.only_copies
        method = OneSample if is_alone else NormalEquations
        self._quickly = _finisher(method, lanes, request).compile()
        self._steadily = _finisher(Householder, lanes, request)

    def _table(self, values: Sequence[object]) -> int:
        table = np.array(values, np.int64)
        self._kept_alive.append(table)
        return address_of(table)

    def finish(self, count: int) -> bool:
        """Put ln(likelihood × prior) in ``out``, and return whether all is sure."""
        try:
            record = self._record
            return not (self._quickly(record, count) and self._steadily(record, count))
        except SystemError:  # One of scipy's inner loops has set a Python exception.
            return False

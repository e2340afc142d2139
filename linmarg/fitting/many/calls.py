"""Curves for many points from the user's own code: in one call, or in a call each."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..._algebra.common import Array
from ..._compiler.tracing.branches import spread_rows
from ..._runtime.clock import Clock
from ..local.problem import UNDEFINED
from .plain import CurveFunction, ShapeError

#: What f may raise at a point that we chose. That point is then merely undefined.
FAILURES = *UNDEFINED, ShapeError, RuntimeError, IndexError, AssertionError, Warning
#: A faster route is compared with plain calls at so many points, to this share.
CHECKS, AGREEMENT = 3, 1e-11
#: Up to so many plain calls are no slower than one that broadcasts, with its checks.
FEW_CALLS = 8


class Calls:
    """Points have a row for each free parameter. A curve that fails is NaN."""

    def __init__(
        self,
        function: CurveFunction,
        arguments: Sequence[object],
        free: Array,
        clock: Clock,
    ) -> None:
        """``arguments`` has the fixed values as they were given, in their places."""
        self.function, self._arguments, self.free = function, list(arguments), free
        #: Once this is late, every point is undefined, which soon ends any work.
        self.clock = clock
        #: The last error that f raised.
        self.error: Exception | None = None
        #: Whether f takes a column of values for each parameter, once that is known.
        self.broadcasts: bool | None = None
        self._lock = threading.Lock()  # The user's function may keep state.
        self._unhurried = set[int]()
        #: A progress bar that counts the plain calls, if there is one.
        self.bar: Any = None

    def is_late(self) -> bool:
        is_timed = self.clock.seconds is not None
        return (
            is_timed
            and threading.get_ident() not in self._unhurried
            and self.clock.is_late()
        )

    @contextmanager
    def unhurried(self) -> Iterator[None]:
        """Here f is called in spite of the clock, to judge what has been reached."""
        self._unhurried.add(threading.get_ident())
        try:
            yield
        finally:
            self._unhurried.discard(threading.get_ident())

    def on(self, x: Any) -> "Calls":
        return Calls(self.function.on(x), self._arguments, self.free, self.clock)

    def arguments(self, point: Any) -> Any:
        """Those of f after x."""
        if len(self.free) == len(self._arguments):
            return point
        arguments = self._arguments.copy()
        for place, value in zip(self.free, point, strict=True):
            arguments[place] = value
        return arguments

    def one_by_one(self, points: Array, x: Array | None = None) -> Array:
        """``x`` has a row for each point, if they have their own."""
        function, count = self.function, points.shape[1]
        curves = np.full((count, function.size), np.nan, function.dtype)
        with self._lock:
            for i, point in enumerate(points.T):
                if self.is_late():
                    break
                try:
                    if x is None:
                        curves[i] = function(self.arguments(point))
                    else:
                        own = x[i, (is_there := ~np.isnan(x[i]))]
                        on_own = function.on(own, own.shape)
                        curves[i, is_there] = on_own(self.arguments(point))
                except FAILURES as error:
                    self.error = error
                if self.bar is not None:
                    self.bar.update(1)
        return curves

    def once(self, point: Array) -> Array | None:
        """The same for one point, with less ado. It is None where f fails."""
        if self.is_late():
            return None
        try:
            with self._lock:
                return self.function(self.arguments(point))
        except FAILURES as error:
            self.error = error
            return None

    def _at_once(self, points: Array, x: Array | None) -> Array:
        function, count = self.function, points.shape[1]
        values = points.reshape(len(points), count, *[1] * len(function.shape)).copy()
        with self._lock:
            found = function.raw(self.arguments(values), x if x is None else x.copy())
            found = np.array(found, function.dtype)
        return np.broadcast_to(found, (count, *function.shape)).reshape(count, -1)

    def together(
        self, points: Array, x: Array | None, filled_x: Array | None
    ) -> Array | None:
        """The curves from one call, if that agrees with plain calls."""
        rows = spread_rows(points.shape[1], CHECKS)
        if x is not None:  # Its filling would change a sum over the shortest most.
            rows.append(int(np.isnan(x).sum(axis=1).argmax()))
        with suppress(Exception):
            found = self._at_once(points, filled_x)
            plain = self.one_by_one(points[:, rows], x if x is None else x[rows])
            is_there = np.True_ if x is None else ~np.isnan(x[rows])
            if agree(np.where(is_there, found[rows], np.nan), plain):
                return found
        return None

    def curves(
        self, points: Array, x: Array | None = None, filled_x: Array | None = None
    ) -> Array:
        """A row for each point."""
        is_many = points.shape[1] > FEW_CALLS
        if self.broadcasts is not False and is_many and not self.is_late():
            found = self.together(points, x, filled_x)
            self.broadcasts = self.broadcasts or found is not None
            if found is not None:
                return found
        return self.one_by_one(points, x)


def agree(found: Array, expected: Array) -> bool:
    """Whether each row does, to a share of its largest finite value."""
    is_finite = np.isfinite(expected)
    sizes = np.abs(expected).max(axis=1, keepdims=True, initial=0, where=is_finite)
    is_close = np.abs(found - expected) <= AGREEMENT * sizes
    return bool(np.where(is_finite, is_close, ~np.isfinite(found)).all())

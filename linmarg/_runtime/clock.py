"""A limit on the time of a call. Time that is spent compiling does not count."""

import time
from collections.abc import Iterator

from .kernel import seconds_compiling

#: Under a limit, work is done in pieces of about this many seconds, and starts with
#: this many evaluations.
_PIECE_SECONDS, _FIRST_PIECE = 0.05, 4
#: After the last look at the time, a call may need so many more of its smallest pieces:
#: the one that is under way, and those that complete the result.
_LAST_PIECES = 4


class OutOfTimeError(Exception):
    """Ends a stage of work whose time is up. Whoever set the limit catches it."""


class Clock:
    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self._start = time.monotonic() - seconds_compiling()
        #: Whether it has ever said that time was up, and so may have changed the
        #: result.
        self.has_interfered = False
        #: How many evaluations take a few hundredths of a second, as last measured.
        self._piece = _FIRST_PIECE
        self.seconds_each = 0.0
        #: How long the smallest piece of work took, as last measured.
        self._least_seconds = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - seconds_compiling() - self._start

    def part(self, share: float) -> "Clock":
        """A new clock with that share of the time that is left."""
        if self.seconds is None:
            return Clock(None)
        return Clock(max(share * (self.seconds - self.elapsed), _PIECE_SECONDS))

    def check(self, share: float) -> None:
        if self.is_late(share):
            raise OutOfTimeError

    def is_late(self, share: float = 1.0) -> bool:
        """Whether that share of the time is spent, or only enough is left to end."""
        if self.seconds is None:
            return False
        last = self.seconds - _LAST_PIECES * max(
            self._least_seconds - _PIECE_SECONDS, 0
        )
        is_late = self.elapsed > min(share * self.seconds, last)
        self.has_interfered |= is_late
        return is_late

    def pieces(self, count: int, least: int) -> Iterator[slice]:
        """Parts of a batch, between which the caller may look at the time.

        A part has at ``least`` so many, since fewer would take as long.
        """
        start = 0
        while start < count:
            size = min(max(self._piece, least), count - start)
            began = self.elapsed
            yield slice(start, start + size)
            start = start + size
            seconds = max(self.elapsed - began, 1e-6)
            if size <= max(least, _FIRST_PIECE):
                self._least_seconds = seconds
            if size >= self._piece or seconds > _PIECE_SECONDS:
                self.seconds_each = seconds / size
                self._piece = max(
                    _FIRST_PIECE, min(8 * size, int(_PIECE_SECONDS / self.seconds_each))
                )

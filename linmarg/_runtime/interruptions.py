"""Hold Ctrl-C and SIGTERM back until work can be stopped without losing any."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Self

#: The handlers that end a program. Any other is the user's, and is left alone.
_USUAL: dict[int, Callable[[int, FrameType | None], object] | int] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interruptions:
    """Inside this context a signal only sets `is_pending`, and takes effect at the end.

    A second signal takes effect at once.
    """

    def __enter__(self) -> Self:
        self._received: int | None = None
        in_main = threading.current_thread() is threading.main_thread()
        self._held = [n for n in _USUAL if in_main and signal.getsignal(n) == _USUAL[n]]
        for number in self._held:
            signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: FrameType | None) -> None:
        is_second, self._received = self.is_pending, number
        if is_second:
            self.check()

    @property
    def is_pending(self) -> bool:
        return self._received is not None

    def check(self) -> None:
        """Act on any signal that has come."""
        number, self._received = self._received, None
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        if number is not None:
            raise SystemExit(128 + number)

    def __exit__(self, *error: object) -> None:
        for number in self._held:
            signal.signal(number, _USUAL[number])
        self.check()

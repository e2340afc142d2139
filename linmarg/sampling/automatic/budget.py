"""The limits on a run of `sample`, and the bar that shows its progress."""

import time
from typing import Any


class Budget:
    """Evaluations and time. Only the limit on time can make two runs differ."""

    def __init__(self, evaluations: int, seconds: float | None, bar: Any) -> None:
        self.left, self.used, self.bar = evaluations, 0, bar
        self._start, self._seconds = time.monotonic(), seconds

    def spend(self, evaluations: int) -> None:
        self.left -= evaluations
        self.used += evaluations
        self.bar.update(evaluations)

    def late(self, share: float = 1.0) -> bool:
        elapsed = time.monotonic() - self._start
        return self._seconds is not None and elapsed > share * self._seconds

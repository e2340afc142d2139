"""The limits on a run of `sample`, and the bar that shows its progress."""

from typing import Any

from ..._runtime.clock import Clock


class Budget:
    """Evaluations and time. Only the limit on time can make two runs differ."""

    def __init__(self, evaluations: int, clock: Clock, bar: Any) -> None:
        self.left, self.used, self.clock, self.bar = evaluations, 0, clock, bar
        self.late = clock.is_late

    def spend(self, evaluations: int) -> None:
        self.left -= evaluations
        self.used += evaluations
        self.bar.update(evaluations)

"""Ticks for a logarithmic axis that read as plain numbers."""

import math
from typing import Any

#: An axis of fewer decades than the first has even ticks, and one of fewer than the
#: second has them at 1, 2 and 5. A longer one has only powers of ten.
_DECADES = 0.7, 2.5


def label_log_axis(axis: Any, *, is_small: bool = False) -> None:
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high / low)
    if decades < _DECADES[0]:
        axis.set_major_locator(ticker.MaxNLocator(5))
    elif decades < _DECADES[1]:
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 3) if is_small else (1, 2, 5))
        )
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=5 if is_small else 9))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())

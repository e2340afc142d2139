"""The check of a user's count, which even the lowest layer needs."""

import numbers
from typing import cast


def as_count(value: object, name: str, least: int = 1) -> int:
    """A whole number, which may be written like 1e6."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = cast(float, value)
    if not is_real or not float(number).is_integer():
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(number)

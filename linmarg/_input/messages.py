"""Names, values and settings as text, for messages and reprs."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def listing(names: Iterable[object], most: int = 12) -> str:
    shown = [repr(name) for name in names]
    if len(shown) > most:
        shown[most - 2 : -1] = [f"… ({len(shown)} in all)"]
    return ", ".join(shown) or "none"


def describe(values: dict[str, Any]) -> str:
    """' at P=3.0, e=0.1', for messages."""
    pairs = ", ".join(f"{name}={float(value)!r}" for name, value in values.items())
    return f" at {pairs}" if pairs else ""


def brief(value: Any) -> str:
    """A short repr for a setting."""
    if isinstance(value, np.ndarray) and type(value) is np.ndarray:
        if value.size > 8 or value.ndim > 1:
            return f"<array {value.shape}>"
        return repr(
            np.array([float(f"{v:.6g}") for v in value.flat])
            .reshape(value.shape)
            .tolist()
        )
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {brief(v)}" for k, v in value.items()) + "}"
    if isinstance(value, tuple):
        if len(value) > 8:
            return f"({brief(value[0])}, …, {brief(value[-1])})"
        return f"({', '.join(map(brief, value))}{',' * (len(value) == 1)})"
    return repr(value)


def call_repr(name: str, /, *plain: Any, **named: Any) -> str:
    parts = [brief(value) for value in plain]
    parts += [f"{k}={brief(value)}" for k, value in named.items() if value is not None]
    return f"{name}({', '.join(parts)})"

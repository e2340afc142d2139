"""The arguments of a user's function."""

import inspect
import sys
from collections.abc import Callable


def arguments_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Annotations are not evaluated, since they may name what was never imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        found = inspect.signature(function, annotation_format=Format.STRING)
    else:
        found = inspect.signature(function)
    return list(found.parameters.values())

"""The errors and warnings that users may want to catch."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class ImproperPriorError(ValueError):
    """The evidence was used under an infinitely wide prior, where it vanishes."""


class ParameterError(TypeError, ValueError):
    """A name is missing or unknown: a bad call and a bad value at once."""


class SamplingWarning(UserWarning):
    """A run cannot vouch for its samples. The message says what to do next."""


class VectorizationWarning(UserWarning):
    """A user's function does not broadcast, and is called once for each sample."""


class TooLargeError(MemoryError, ValueError):
    """Something was asked for that cannot fit in memory."""


class FitWarning(UserWarning):
    """The answer is the model's, but the model or a prior does not suit the data."""


class InputWarning(UserWarning):
    """Input was read as documented, but is probably not what was meant."""


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Drop what `warn` is given, in this thread and the jobs that it hands out.

    ``warnings.catch_warnings`` changes the filters of the whole process, and two
    threads that overlap in it leave them changed.
    """
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    if issubclass(category, _SILENCED.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("linmarg.", "attr")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

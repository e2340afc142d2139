"""The errors and warnings that users may want to catch."""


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

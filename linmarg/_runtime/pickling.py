"""Pickles that hold lambdas, and that bring scipy's distributions back unchanged."""

import copyreg
import sys
from collections.abc import Callable


def _bare(kind: type) -> object:
    return object.__new__(kind)


def _reduce(
    distribution: object,
) -> tuple[Callable[[type], object], tuple[type], object]:
    return _bare, (type(distribution),), vars(distribution)


def protect_distributions() -> None:
    """Tell pickle not to call the ``__new__`` of scipy's newer distributions.

    Without arguments, that of ``stats.Normal`` makes a standard normal instead.
    """
    module = sys.modules.get("scipy.stats._distribution_infrastructure")
    waiting = [module.ContinuousDistribution] if module else []
    while waiting:
        kind = waiting.pop()
        waiting += kind.__subclasses__()
        if kind.__new__ is not object.__new__:
            copyreg.pickle(kind, _reduce)


def dumps(value: object) -> bytes:
    import cloudpickle

    protect_distributions()
    return bytes(cloudpickle.dumps(value))

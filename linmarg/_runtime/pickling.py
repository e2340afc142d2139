"""Pickles that hold lambdas, and that bring scipy's distributions back unchanged."""

import functools
import io
import pickle
import sys
from typing import Any, ClassVar


def _needs_care(value: object) -> bool:
    """Whether it is one of scipy's newer distributions, with a ``__new__`` of its own.

    pickle calls that without arguments, and a ``stats.Normal`` comes back standard.
    """
    module = sys.modules.get("scipy.stats._distribution_infrastructure")
    return (
        module is not None
        and isinstance(value, module.ContinuousDistribution)
        and any("__new__" in vars(kind) for kind in type(value).__mro__[:-1])
    )


def _bare(kind: type) -> object:
    return object.__new__(kind)


@functools.cache
def _pickler() -> Any:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> Any:
            if _needs_care(value):
                return _bare, (type(value),), vars(value)
            return super().reducer_override(value)

    return Pickler


def dumps(value: object) -> bytes:
    with io.BytesIO() as file:
        _pickler()(file).dump(value)
        return file.getvalue()


class HoldsDistributions:
    """A class whose attribute ``_HELD`` goes through `dumps`, whatever pickles it."""

    _HELD: ClassVar[str]

    def __getstate__(self) -> tuple[dict[str, object], bytes]:
        others = dict(vars(self))
        return others, dumps({self._HELD: others.pop(self._HELD, None)})

    def __setstate__(self, state: tuple[dict[str, object], bytes]) -> None:
        others, held = state
        vars(self).update(others | pickle.loads(held))

"""What the files below `Basis` may know of one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

from .._input.arrays import as_names


class AnyBasis(Protocol):
    """`Basis` makes sums and binds them, so the code for those cannot import it."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def parameters(self) -> tuple[str, ...]: ...

    @property
    def vectorized(self) -> bool: ...

    def columns(self, x: Any, *args: Any, **parameters: Any) -> Iterable[Any]: ...


class UnboundError(AttributeError, ValueError):
    """A basis takes its names from data that it has not seen yet."""


def names_of(basis: AnyBasis) -> tuple[str, ...]:
    """A basis's names, checked."""
    try:
        names = as_names(basis.names, "linear names")
    except UnboundError:
        raise
    except AttributeError:
        names = ()
    if not names:
        raise TypeError(
            f"{type(basis).__name__} must set `names`, a tuple with the name of each "
            "linear parameter"
        )
    return names

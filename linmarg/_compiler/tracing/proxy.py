"""A stand-in for a module, an object or a function, as traced code sees it."""

from collections.abc import Callable
from typing import Any

_own = object.__getattribute__


class Proxy:
    """It adapts each attribute that is read, and keeps those that are set to itself."""

    def __init__(
        self,
        target: Any,
        adapt: Any,
        call: Callable[..., Any] | None,
        **attributes: Any,
    ) -> None:
        object.__setattr__(self, "state", (target, adapt, call, attributes))

    def __getattribute__(self, name: str) -> Any:
        target, adapt, _, attributes = _own(self, "state")
        if name in attributes:
            return attributes[name]
        if type(found := getattr(type(target), name, None)) is property:
            return adapt(found.fget)(self)
        if name.startswith("__"):
            return getattr(target, name)
        return adapt(adapt.reads.take(getattr, target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        target, adapt, _, attributes = _own(self, "state")
        if type(found := getattr(type(target), name, None)) is property:
            adapt(found.fset)(self, value)
        else:
            attributes[name] = value

    def __getitem__(self, key: Any) -> Any:
        target, adapt, *_ = _own(self, "state")
        return adapt(adapt(target.__getitem__)(key))

    def __eq__(self, other: object) -> Any:
        return target_of(self) == target_of(other)

    def __hash__(self) -> int:
        return hash(target_of(self))


class CallableProxy(Proxy):
    """One for a function or a class, whose calls go to ``call``."""

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return _own(self, "state")[2](*args, **kwargs)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, target_of(self))

    def __subclasscheck__(self, kind: type) -> bool:
        return issubclass(kind, target_of(self))

    def __or__(self, other: Any) -> Any:
        return target_of(self) | target_of(other)

    __ror__ = __or__


def target_of(value: Any) -> Any:
    """What a proxy stands for. Anything else stands for itself."""
    return _own(value, "state")[0] if issubclass(type(value), Proxy) else value

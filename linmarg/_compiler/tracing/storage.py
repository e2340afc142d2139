"""The memory of an array in a trace, which all of the array's views share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..graph.recorder import Recorder

#: A real part, and for complex numbers an imaginary one. Each is a symbol or a
#: constant, with one value for all entries or a flat run of them.
Parts: TypeAlias = tuple[Any, ...]


def owner_of(value: Any) -> Any:
    """The array whose memory a view shows."""
    while isinstance(getattr(value, "base", None), np.ndarray):
        value = value.base
    return value


def constant_parts(value: Any) -> Parts:
    if type(value) is float or type(value) is int:
        return (np.float64(value),)
    flat = np.asarray(value).ravel()
    parts = (flat.real, flat.imag) if flat.dtype.kind == "c" else (flat,)
    return tuple(np.float64(p[0]) if len(p) == 1 else p.astype(float) for p in parts)


def numbered(shape: tuple[int, ...], start: int = 0) -> Array:
    """An array of that shape whose entries count up."""
    return np.arange(start, start + np.prod(shape, dtype=int)).reshape(shape)


def gather(
    recorder: Recorder, sources: Sequence[tuple[Parts, int]], places: Array
) -> Parts:
    """The entries at some places, counted through sources of the given sizes."""
    places = np.ravel(places)
    in_order = np.arange(len(places))
    count = max(len(parts) for parts, _ in sources)
    found: Parts = (0.0,) * count
    for parts, size in sources:
        is_here = (places >= 0) & (places < size)
        if is_here.any():
            rows = np.where(is_here, places, in_order % size)
            if size > 1 and not (size == len(rows) and (rows == in_order).all()):
                parts = tuple(recorder.take(part, rows) for part in parts)
            pairs = zip((*parts, 0.0), found, strict=False)
            found = tuple(recorder.apply(np.where, is_here, *pair) for pair in pairs)
        places = places - size
    return found


class Storage:
    """``parts`` are in the order of memory. They are None if no parameter enters."""

    __slots__ = ("is_exposed", "owner", "parts")

    def __init__(self, owner: Any, parts: Parts | None = None) -> None:
        self.owner, self.parts = owner, parts
        #: Whether the user's code has a plain array that shows this memory.
        self.is_exposed = False

    def _locate(self, recorder: Recorder, view: Array) -> tuple[Array, slice]:
        """The place of each entry of a view, and which of the parts it shows."""
        owner = self.owner
        offsets = np.full(view.shape, view.ctypes.data - owner.ctypes.data)
        grids: Any = np.indices(view.shape, sparse=True)
        for grid, stride in zip(grids, view.strides, strict=True):
            offsets += grid * stride
        places, rest = np.divmod(offsets, owner.itemsize)
        is_part = view.dtype == float and owner.dtype == complex
        is_whole = view.dtype == owner.dtype and not rest.any()
        if not (owner.flags.forc and (is_whole or is_part)) or rest.any() > rest.all():
            recorder.decline("it reads the memory of an array as another type")
        part = int(rest.any())
        return np.asarray(places), slice(None) if is_whole else slice(part, part + 1)

    def read(self, recorder: Recorder, view: Any) -> Parts:
        if self.parts is None:
            return constant_parts(view)
        if view is self.owner and (type(view) is not np.ndarray or view.ndim < 2):
            return self.parts
        places, shown = self._locate(recorder, view)
        return gather(recorder, [(self.parts[shown], self.owner.size)], places)

    def write(
        self, recorder: Recorder, view: Array, key: Any, new: Parts, shape: Any
    ) -> None:
        """Record ``view[key] = new``, before it is done to the array itself."""
        if self.is_exposed:
            recorder.decline("it overwrites an array that has another name")
        size = self.owner.size
        parts = list(self.parts or constant_parts(self.owner.ravel("K")))
        places, shown = self._locate(recorder, view)
        in_view, incoming = places.copy(), numbered(shape, size)
        in_view[key] = incoming
        sources = np.arange(size)
        sources[places] = in_view
        both = [(tuple(parts[shown]), size), (new, incoming.size)]
        parts[shown] = gather(recorder, both, sources)
        self.parts = tuple(parts)

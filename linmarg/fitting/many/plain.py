"""The user's function, called on their own x."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._algebra.common import Array
from ..._input.arrays import read_complex, read_masked
from ..._input.units import split_unit


class ShapeError(TypeError):
    """f has returned too few values or too many, as a solver does that gives up."""


def copied(x: Any) -> Any:
    """x with its arrays and tables copied, so that f may write to them."""
    if type(x) is dict:
        return {key: copied(item) for key, item in x.items()}
    if type(x) in (tuple, list):
        return type(x)(map(copied, x))
    holds_numbers = hasattr(x, "shape") or hasattr(x, "dtype")
    return x.copy() if holds_numbers and hasattr(x, "copy") else x


class CurveFunction:
    """It gives the curve as a flat array, for all rows, with the type of y."""

    def __init__(
        self, f: Callable[..., Any], x: Any, shape: tuple[int, ...], dtype: Any
    ) -> None:
        self.f, self.x, self.shape, self.dtype = f, x, shape, np.dtype(dtype)
        self.calls = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def on(self, x: Any, shape: tuple[int, ...] | None = None) -> "CurveFunction":
        """The same function on another x."""
        return CurveFunction(self.f, x, shape or self.shape, self.dtype)

    def raw(self, values: Iterable[object], x: Any = None) -> Any:
        self.calls += 1
        return self.f(self.fresh_x() if x is None else x, *values)

    def fresh_x(self) -> Any:
        """No one call shows whether f writes to x: ``x -= 0`` leaves no mark."""
        return self.x.copy() if type(self.x) is np.ndarray else copied(self.x)

    def begin(self, values: Iterable[object]) -> Array:
        """The first call, which shows the shape of the curve."""
        curve = self._read(self.raw(values))
        self.shape = np.shape(curve) if math.prod(self.shape) == 1 else self.shape
        return self._flat(curve)

    def _read(self, curve: Any) -> Array:
        if type(curve) is np.ndarray and curve.dtype == self.dtype:
            return curve
        read = read_complex if self.dtype.kind == "c" else read_masked
        return read(curve, "the result of f", split_unit(curve)[1])[0]

    def _flat(self, curve: Array) -> Array:
        if curve.shape != self.shape:
            is_same = np.squeeze(curve).shape == tuple(n for n in self.shape if n != 1)
            if not is_same and curve.size != 1:
                raise ShapeError(
                    f"f returns shape {curve.shape}, but ydata has shape {self.shape}"
                )
            curve = curve if is_same else np.broadcast_to(curve.item(), self.shape)
        return curve.astype(self.dtype).reshape(-1)

    def __call__(self, values: Iterable[object]) -> Array:
        """f may later overwrite the array that it returns."""
        curve = self.raw(values)
        is_plain = type(curve) is np.ndarray and curve.dtype == self.dtype
        if is_plain and curve.shape == self.shape:
            return curve.ravel()  # type: ignore[no-any-return]
        return self._flat(self._read(curve))

"""Noise that is a Gaussian process in time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._algebra import structured
from .._algebra.common import Array
from .._algebra.covariance import Whitener
from .._input.functions import Function, Values
from .._input.messages import brief
from .._input.tables import X, numbers, pick, take
from .base import BuiltInNoise
from .matrices import as_sigma, total_std


def _as_kernel(kernel: Callable[..., Any] | Any) -> Any:
    if isinstance(kernel, Function) or hasattr(kernel, "get_celerite_matrices"):
        return kernel
    if not callable(kernel):
        raise TypeError(
            "kernel must be a celerite2 term, or a function that returns one"
        )
    return Function(kernel, "the kernel function")


@attrs.frozen(eq=False)
class CeleriteNoise(BuiltInNoise):
    """A Gaussian process in x plus independent errors, in O(N). Needs celerite2.

    Parameters
    ----------
    kernel : celerite2.terms.Term or function
        A term, or a function that returns one, whose arguments are nonlinear
        parameters: ``lambda amp, rho: terms.Matern32Term(sigma=amp, rho=rho)``.
    sigma : array_like
        The independent errors.
    column : str, optional
        The column of times, where x is a table. They need not be sorted.
    """

    kernel: Any = attrs.field(converter=_as_kernel)
    sigma: Array = attrs.field(default=0.0, converter=as_sigma, repr=brief)
    column: str | None = attrs.field(default=None, kw_only=True)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        return self.kernel.parameters if isinstance(self.kernel, Function) else ()

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.sigma))

    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener:
        x = take(x, kept)
        if isinstance(x, dict) and self.column is None:
            raise TypeError("x is a table: name its times with CeleriteNoise(column=)")
        times = numbers(
            x if self.column is None else pick(x, self.column), "the kernel"
        )
        term = (
            self.kernel.raw(values)
            if isinstance(self.kernel, Function)
            else self.kernel
        )
        std = total_std(self.sigma, kept, scale, jitter)
        return structured.factor_semiseparable(term, times, std**2, scale)

"""Noise that is a Gaussian process in time."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.covariance import Whitener
from .._algebra.state_space import Component, Observed, factor_process
from .._input.arrays import read_masked
from .._input.functions import Function, Values
from .._input.messages import brief
from .._input.tables import X, numbers, pick, take
from .._input.units import Unit, has_unit, span
from ..kernels import (
    components_of,
    is_kernel,
    kernel_in_units,
    setting_units,
    settings_of,
)
from .base import BuiltInNoise
from .matrices import as_sigma, total_std


def _is_term(kernel: object) -> bool:
    return is_kernel(kernel) or hasattr(kernel, "get_celerite_matrices")


def _as_kernel(kernel: Any) -> Any:
    if isinstance(kernel, Function) or _is_term(kernel):
        return kernel
    if not callable(kernel):
        raise TypeError(
            "kernel must be one of linmarg.kernels, a celerite2 term, or a function "
            "that returns one"
        )
    return Function(kernel, "the kernel function")


def _as_errors(value: Any) -> Any:
    """A Quantity waits for the likelihood, which knows the unit of y."""
    return value.copy() if has_unit(value) else as_sigma(value)


def _celerite_components(term: Any, gaps: Array) -> list[Component]:
    variances, rates, *oscillating = term.get_coefficients()
    found = [
        Component([np.exp(-rate * gaps)], [variance])
        for variance, rate in zip(variances, rates, strict=True)
    ]
    for even, odd, rate, frequency in zip(*oscillating, strict=True):
        decay = np.exp(-rate * gaps)
        phase = frequency * gaps
        cos = decay * np.cos(phase)
        sin = decay * np.sin(phase)
        found.append(Component([cos, sin, -sin, cos], [even, odd]))
    return found


def _white_variance(term: Any) -> float:
    """What a celerite2 term adds at zero lag, as an exposure-averaged one does."""
    if is_kernel(term):
        return 0.0
    total = term.get_celerite_matrices(np.zeros(1), np.zeros(1))[1][0]
    real, _, oscillating, *_ = term.get_coefficients()
    return float(total - (np.sum(real) + np.sum(oscillating)))


@attrs.frozen(eq=False)
class CeleriteNoise(BuiltInNoise):
    """A Gaussian process in x plus independent errors, in O(N).

    Parameters
    ----------
    kernel : kernel, celerite2.terms.Term or function
        One of `linmarg.kernels`, or a sum of them. It may also be a celerite2 term, or
        a function that returns one, whose arguments are nonlinear parameters. Those
        are not compiled.
    sigma : array_like
        The independent errors.
    column : str, optional
        The column of times, where x is a table. They need not be sorted.
    """

    kernel: Any = attrs.field(converter=_as_kernel)
    sigma: Array = attrs.field(default=0.0, converter=_as_errors, repr=brief)
    column: str | None = attrs.field(default=None, kw_only=True)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        has_names = isinstance(self.kernel, Function) or is_kernel(self.kernel)
        return self.kernel.parameters if has_names else ()

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.sigma))

    def _factor(
        self, x: X, kept: Array, scale: Numbers, jitter: Numbers, values: Values
    ) -> Whitener:
        if _has_quantities(self):
            raise TypeError("noise with units works only inside a Likelihood")
        return factor_process(observe(self, x, kept, scale, jitter, values))


def units_of(noise: CeleriteNoise, x_unit: Unit, y_unit: Unit) -> dict[str, Unit]:
    time = x_unit.get(noise.column) if isinstance(x_unit, dict) else x_unit
    return setting_units(span(time), span(y_unit))


def in_units(noise: CeleriteNoise, x_unit: Unit, y_unit: Unit) -> CeleriteNoise:
    """With each Quantity converted to the units of the data."""
    if not _has_quantities(noise):
        return noise
    kernel = kernel_in_units(noise.kernel, units_of(noise, x_unit, y_unit))
    sigma, masked = read_masked(noise.sigma, "sigma", span(y_unit))
    return attrs.evolve(noise, kernel=kernel, sigma=np.where(masked, np.inf, sigma))


def _has_quantities(noise: CeleriteNoise) -> bool:
    return any(map(has_unit, [noise.sigma, *(s for _, s in settings_of(noise.kernel))]))


def times_of(noise: CeleriteNoise, x: X) -> Array:
    if isinstance(x, dict) and noise.column is None:
        raise TypeError("x is a table: name its times with CeleriteNoise(column=)")
    return numbers(x if noise.column is None else pick(x, noise.column), "the kernel")


def observe(
    noise: CeleriteNoise,
    x: X,
    kept: Array,
    scale: Numbers,
    jitter: Numbers,
    values: Values,
) -> Observed:
    """The process at one sample, and how the kept rows see it."""
    times = times_of(noise, take(x, kept))
    term = noise.kernel
    term = term.raw(values) if isinstance(term, Function) else term
    if not _is_term(term):
        raise TypeError(f"the kernel function must return a kernel, not {term!r}")

    def dynamics(gaps: Array) -> list[Component]:
        with np.errstate(all="ignore"):
            if is_kernel(term):
                return components_of(term)(gaps, values)
            return _celerite_components(term, gaps)

    variance = total_std(noise.sigma, kept, scale, jitter) ** 2
    variance += scale**2 * _white_variance(term)
    return Observed(dynamics, times, np.broadcast_to(scale, times.shape), variance)

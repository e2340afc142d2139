"""Noise that is a Gaussian process in time."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.covariance import Whitener, factor_dense
from .._algebra.dense_process import DenselyConditioned, DenselyObserved
from .._algebra.state_space import Component, Conditioned, Observed, factor_process
from .._input.arrays import read_masked
from .._input.functions import Function, Values, require_at, snapshot
from .._input.messages import brief
from .._input.tables import X, numbers, pick, take
from .._input.units import Unit, has_unit, span
from .._runtime.counts import as_count
from ..kernels import (
    Kernel,
    components_at,
    covariance_at,
    is_kernel,
    kernel_in_units,
    setting_units,
    settings_of,
    states_of,
    terms_of,
)
from .base import BuiltInNoise
from .matrices import as_sigma, total_std


def _is_term(kernel: object) -> bool:
    return is_kernel(kernel) or hasattr(kernel, "get_celerite_matrices")


def _as_kernel(kernel: Any) -> Any:
    if is_kernel(kernel) and not states_of(kernel):
        raise TypeError(f"{kernel!r} cannot take linear time: use ProcessNoise")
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


def _native(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a linmarg.kernels.Kernel, not {kernel!r}. For "
            "celerite2's terms, use CeleriteNoise."
        )
    return snapshot(kernel) if hasattr(kernel, "__dict__") else kernel


def _one_column(column: Any) -> Any:
    if not isinstance(column, Hashable):
        raise TypeError(
            f"a process runs along one column of x, so column= cannot be {column!r}"
        )
    return column


@attrs.frozen(eq=False)
class ProcessNoise(BuiltInNoise):
    """A Gaussian process in x plus independent errors.

    It takes O(N) if every term of the kernel allows that, and otherwise O(N³).

    Parameters
    ----------
    kernel : linmarg.kernels.Kernel
        A built-in kernel, one of your own, or a sum of them.
    sigma : array_like
        The independent errors.
    column : str, optional
        The column of times, where x is a table. They need not be sorted.
    """

    kernel: Any = attrs.field(converter=_native)
    sigma: Array = attrs.field(default=0.0, converter=_as_errors, repr=brief)
    column: str | None = attrs.field(default=None, converter=_one_column, kw_only=True)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        has_names = isinstance(self.kernel, Function | Kernel)
        return self.kernel.parameters if has_names else ()

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.sigma))

    def _factor(
        self, x: X, kept: Array, scale: Numbers, jitter: Numbers, values: Values
    ) -> Whitener:
        if _has_quantities(self):
            raise TypeError("noise with units works only inside a Likelihood")
        observed = observe(self, x, kept, scale, jitter, values)
        if isinstance(observed, Observed):
            return factor_process(observed)
        return factor_dense(observed.dense(), bool(observed.noise.all()))


@attrs.frozen(eq=False)
class CeleriteNoise(ProcessNoise):
    """The `ProcessNoise` that takes O(N), and that also takes celerite2's terms.

    Parameters
    ----------
    kernel : kernel, celerite2.terms.Term or function
        One of `linmarg.kernels` that takes linear time, or a sum of them. It may also
        be a celerite2 term, or a function that returns one, whose arguments are
        nonlinear parameters. Those are not compiled.
    sigma, column
        As in `ProcessNoise`.
    """

    kernel: Any = attrs.field(converter=_as_kernel)
    sigma: Array = attrs.field(default=0.0, converter=_as_errors, repr=brief)
    column: str | None = attrs.field(default=None, converter=_one_column, kw_only=True)


def units_of(noise: ProcessNoise, x_unit: Unit, y_unit: Unit) -> dict[str, Unit]:
    time = x_unit.get(noise.column) if isinstance(x_unit, dict) else x_unit
    return setting_units(span(time), span(y_unit))


def in_units(noise: ProcessNoise, x_unit: Unit, y_unit: Unit) -> ProcessNoise:
    """With each Quantity converted to the units of the data."""
    if not _has_quantities(noise):
        return noise
    kernel = kernel_in_units(noise.kernel, units_of(noise, x_unit, y_unit))
    sigma, masked = read_masked(noise.sigma, "sigma", span(y_unit))
    return attrs.evolve(noise, kernel=kernel, sigma=np.where(masked, np.inf, sigma))


def _has_quantities(noise: ProcessNoise) -> bool:
    return any(map(has_unit, [noise.sigma, *(s for _, s in settings_of(noise.kernel))]))


def times_of(noise: ProcessNoise, x: X) -> Array:
    if isinstance(x, dict) and noise.column is None:
        raise TypeError("x is a table: name its times with the noise's column=")
    return numbers(x if noise.column is None else pick(x, noise.column), "the kernel")


def _kernel_at(noise: ProcessNoise, values: Values) -> Any:
    kernel = noise.kernel
    kernel = kernel.raw(values) if isinstance(kernel, Function) else kernel
    if not _is_term(kernel):
        raise TypeError(f"the kernel function must return a kernel, not {kernel!r}")
    return kernel


def _dynamics(kernel: Any, values: Values, gaps: Array) -> list[Component]:
    with np.errstate(all="ignore"):
        if is_kernel(kernel):
            return components_at(kernel, gaps, values)
        return _celerite_components(kernel, gaps)


def _covariance(kernel: Any, values: Values, lags: Array) -> Array:
    if not is_kernel(kernel):
        return np.asarray(kernel.get_value(lags))
    found = np.broadcast_to(covariance_at(kernel, lags, values), lags.shape)
    what = f"the covariance of {kernel!r}"
    require_at(np.isfinite(found), found, what, "finite, and not NaN", values)
    return found


def _exposure(kernel: Any) -> float:
    """The time over which a celerite2 term is averaged.

    Its components give the covariance only at longer lags.
    """
    return 0.0 if is_kernel(kernel) else float(getattr(kernel, "delta", 0.0))


def _excess_at_zero(kernel: Any) -> float:
    """What an exposure adds to the variance that the components give."""
    if not _exposure(kernel):
        return 0.0
    real, _, oscillating, *_ = kernel.get_coefficients()
    return float(kernel.get_value(np.zeros(1))[0] - np.sum(real) - np.sum(oscillating))


def observe(
    noise: ProcessNoise,
    x: X,
    kept: Array,
    scale: Numbers,
    jitter: Numbers,
    values: Values,
    *,
    with_new_times: bool = False,
) -> Observed | DenselyObserved:
    """The process at one sample, and how the kept rows see it."""
    times, kernel = times_of(noise, take(x, kept)), _kernel_at(noise, values)
    variance = total_std(noise.sigma, kept, scale, jitter) ** 2
    scales = np.broadcast_to(scale, times.shape)
    exposure = _exposure(kernel)
    overlaps = exposure and (
        with_new_times or (np.diff(np.sort(times)) < exposure).any()
    )
    if overlaps or (is_kernel(kernel) and not states_of(kernel)):
        covariance = partial(_covariance, kernel, values)
        return DenselyObserved(covariance, times, scales, variance)
    variance += scale**2 * _excess_at_zero(kernel)
    return Observed(partial(_dynamics, kernel, values), times, scales, variance)


def condition(
    noise: ProcessNoise,
    observed: Observed | DenselyObserved,
    values: Values,
    times: Array,
    scale: Array,
    term: int | None,
) -> Conditioned | DenselyConditioned:
    """``scale`` times the process, or one term of it, at new times."""
    kernel = _kernel_at(noise, values)
    terms = (
        terms_of(kernel) if is_kernel(kernel) else getattr(kernel, "terms", [kernel])
    )
    term = None if term is None else as_count(term, "term", 0)
    if term is not None and term >= len(terms):
        raise ValueError(f"term is {term}, but the kernel's are 0 to {len(terms) - 1}")
    if isinstance(observed, Observed):
        parts = [partial(_dynamics, one, values) for one in terms]
        is_shown = [
            term in (i, None) for i, part in enumerate(parts) for _ in part(np.zeros(1))
        ]
        by_term = observed._replace(
            dynamics=lambda gaps: [c for p in parts for c in p(gaps)]
        )
        return Conditioned(by_term, times, np.outer(scale, is_shown))
    shown = partial(_covariance, kernel if term is None else terms[term], values)
    return DenselyConditioned(observed, shown, times, scale)

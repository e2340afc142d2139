"""Kernels of Gaussian processes in time, for `CeleriteNoise`. They add with ``+``.

Each setting is a number, a Quantity, a parameter's name, or a function of parameters.
The settings mean what they do in celerite2 (Foreman-Mackey et al. 2017, AJ 154, 220).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from ._algebra.common import Array, Numbers
from ._algebra.state_space import Component, oscillator
from ._input.functions import (
    Setting,
    Values,
    as_setting,
    parameters_of,
    require_at,
    value_of,
)
from ._input.messages import call_repr
from ._input.units import Unit, has_unit

__all__ = ["SHO", "Exponential", "Matern32", "Rotation"]


class _Kernel(ABC):
    """A stationary covariance function, as a sum of decaying components."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        return parameters_of(*(setting for _, setting in self._settings()))

    @abstractmethod
    def _settings(self) -> list[tuple[str, Setting]]: ...

    @abstractmethod
    def _components(self, gaps: Array, values: Values) -> list[Component]:
        """Only NumPy's element-wise functions are used, so that this is compiled."""

    @abstractmethod
    def _states(self) -> tuple[int, ...]:
        """How many entries of the state each component has."""

    @abstractmethod
    def _in_units(self, units: dict[str, Unit]) -> _Kernel: ...

    def __add__(self, other: object) -> _Kernel:
        if not isinstance(other, _Kernel):
            return NotImplemented
        return _Sum(self, other)


@attrs.frozen(eq=False, repr=False)
class _Sum(_Kernel):
    left: _Kernel
    right: _Kernel

    def _settings(self) -> list[tuple[str, Setting]]:
        return self.left._settings() + self.right._settings()

    def _components(self, gaps: Array, values: Values) -> list[Component]:
        parts = self.left, self.right
        return [found for part in parts for found in part._components(gaps, values)]

    def _states(self) -> tuple[int, ...]:
        return self.left._states() + self.right._states()

    def _in_units(self, units: dict[str, Unit]) -> _Kernel:
        return self.left._in_units(units) + self.right._in_units(units)

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}"


class _Family(_Kernel):
    """A kernel whose fields are all settings."""

    #: The other settings must be positive.
    _MAY_BE_ZERO: ClassVar = "sigma", "dQ", "f"
    _STATES: ClassVar[tuple[int, ...]] = (2,)

    def _states(self) -> tuple[int, ...]:
        return self._STATES

    def __attrs_post_init__(self) -> None:
        for name, given in self._settings():
            setting = given if has_unit(given) else as_setting(given, name)
            object.__setattr__(self, name, setting)
            if isinstance(setting, float):
                self._value(name, {})

    def _settings(self) -> list[tuple[str, Setting]]:
        return list(attrs.asdict(self, recurse=False).items())  # type: ignore[arg-type]

    def _in_units(self, units: dict[str, Unit]) -> _Kernel:
        return type(self)(
            *(as_setting(s, n, units.get(n, "")) for n, s in self._settings())
        )

    def _value(self, name: str, values: Values) -> Numbers:
        value = value_of(getattr(self, name), values)
        if name in self._MAY_BE_ZERO:
            good = value >= 0
            demand = "finite and not negative"
        else:
            good, demand = value > 0, "finite and positive"
        what = f"{type(self).__name__}'s {name}"
        require_at(good & (value < np.inf), value, what, demand, values)
        return value

    def __repr__(self) -> str:
        return call_repr(type(self).__name__, **dict(self._settings()))


@attrs.frozen(eq=False, repr=False)
class Exponential(_Family):
    """``sigma² exp(-|Δ| / tau)``: a damped random walk."""

    sigma: Any
    tau: Any
    _STATES: ClassVar = (1,)

    def _components(self, gaps: Array, values: Values) -> list[Component]:
        decay = np.exp(gaps * (-1 / self._value("tau", values)))
        return [Component([decay], [self._value("sigma", values) ** 2])]


@attrs.frozen(eq=False, repr=False)
class SHO(_Family):
    """A damped oscillator that noise drives, with standard deviation ``sigma``.

    ``rho`` is its undamped period. It rings if the quality factor ``Q`` is above ½.

    Examples
    --------
    >>> (SHO(sigma="amp", rho="rho", Q=0.7) + Exponential(1, "tau")).parameters
    ('amp', 'rho', 'tau')
    """

    sigma: Any
    rho: Any
    Q: Any

    def _components(self, gaps: Array, values: Values) -> list[Component]:
        sigma, rho, quality = (self._value(n, values) for n in ("sigma", "rho", "Q"))
        return [oscillator(gaps, sigma**2, 2 * np.pi / rho, quality)]


@attrs.frozen(eq=False, repr=False)
class Matern32(_Family):
    """``sigma² (1 + u) exp(-u)`` with ``u = √3 |Δ| / rho``, with no approximation."""

    sigma: Any
    rho: Any

    def _components(self, gaps: Array, values: Values) -> list[Component]:
        sigma = self._value("sigma", values)
        rho = self._value("rho", values)
        return [oscillator(gaps, sigma**2, np.sqrt(3) / rho, 0.5)]


@attrs.frozen(eq=False, repr=False)
class Rotation(_Family):
    """A spotted star: two oscillators, which ring at ``period`` and at half of it.

    The second has the quality factor ½ + ``Q0``, and ``f`` times the variance of the
    first. The quality factor of the first is higher by ``dQ``.
    """

    sigma: Any
    period: Any
    Q0: Any
    dQ: Any
    f: Any
    _STATES: ClassVar = 2, 2

    def _components(self, gaps: Array, values: Values) -> list[Component]:
        sigma, period, excess, difference, share = (
            self._value(name, values) for name, _ in self._settings()
        )

        def mode(variance: Numbers, ringing: Numbers, excess: Numbers) -> Component:
            quality = 0.5 + excess
            undamped = ringing * quality / np.sqrt(excess * (1 + excess))
            return oscillator(gaps, variance, undamped, quality, may_creep=False)

        variance = sigma**2 / (1 + share)
        return [
            mode(variance, 2 * np.pi / period, excess + difference),
            mode(share * variance, 4 * np.pi / period, excess),
        ]


def is_kernel(value: object) -> bool:
    return isinstance(value, _Kernel)


def settings_of(kernel: object) -> list[tuple[str, Setting]]:
    """The name and value of each setting. Any other object has none."""
    return kernel._settings() if isinstance(kernel, _Kernel) else []


def setting_units(time: Unit, height: Unit) -> dict[str, Unit]:
    """The unit of each setting that has one."""
    return {"sigma": height, "tau": time, "rho": time, "period": time}


def kernel_in_units(kernel: Any, units: dict[str, Unit]) -> Any:
    """With each Quantity converted to a plain number."""
    return kernel._in_units(units) if isinstance(kernel, _Kernel) else kernel


def states_of(kernel: _Kernel) -> tuple[int, ...]:
    return kernel._states()


def components_of(kernel: _Kernel) -> Callable[[Array, Values], list[Component]]:
    return kernel._components

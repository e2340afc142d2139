"""One data set and its noise."""

from __future__ import annotations

import copy
import sys
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ._algebra.common import Array
from ._algebra.covariance import NotPositiveError, Whitener
from ._algebra.structured import scaled
from ._input.arrays import not_positive, read_masked, read_only, require, unique
from ._input.functions import (
    Function,
    Setting,
    Values,
    as_setting,
    parameters_of,
    require_at,
    snapshot,
    value_of,
)
from ._input.messages import call_repr, describe
from ._input.tables import X, convert_x, length, read_x, require_finite, take
from ._input.units import Unit, combine, convert, span, split_unit
from .bases import Basis
from .noise import DenseNoise, DiagonalNoise, Noise, factor_noise, is_built_in


def _read_errors(value: Any, name: str, unit: Unit, masked_y: Array) -> Array:
    """sigma or ivar, with any masked row marked as missing."""
    array, masked = read_masked(value, name, unit)
    if array.shape not in ((), masked_y.shape):
        raise ValueError(
            f"unequal lengths: y has length {len(masked_y)}, but {name} has shape "
            f"{array.shape}" + ". Pass a matrix as cov=." * (array.ndim == 2)
        )
    array = np.where(masked | masked_y, np.inf if name == "sigma" else 0.0, array)
    require(array >= 0, array, name, "must not be negative or NaN")
    return array


def _read_noise(kind: str, value: Any, unit: Unit, masked: Array) -> Noise:
    if kind == "noise":
        if not isinstance(value, Noise):
            raise TypeError(f"noise must be a Noise, not {type(value).__name__}")
        return value if is_built_in(value) else snapshot(value)
    if kind == "cov":
        cov = read_masked(value, "cov", combine("", unit, -2))[0]
        if cov.ndim < 2:
            return DiagonalNoise(np.sqrt(_read_errors(cov, "cov", None, masked)))
        if cov.shape == 2 * masked.shape:
            cov[masked, masked] = np.inf
        return DenseNoise(cov)
    if kind == "sigma":
        return DiagonalNoise(_read_errors(value, kind, span(unit), masked))
    with np.errstate(divide="ignore"):
        ivar = _read_errors(value, kind, combine("", unit, 2), masked)
        return DiagonalNoise(1 / np.sqrt(np.abs(ivar)))


def _noise_setting(value: Any, name: str, unit: Unit) -> Setting | None:
    if value is None:
        return None
    setting = as_setting(value, name, unit)
    if isinstance(setting, float):
        noise_value(setting, name, {})
    return setting


def noise_value(setting: Setting, name: str, values: Values) -> Any:
    value = value_of(setting, values)
    good = (value >= 0) & (value < np.inf)
    require_at(good, value, name, "finite and not negative", values)
    return value


@attrs.frozen(init=False, repr=False, eq=False, slots=False)
class Likelihood:
    """A data set, with Gaussian noise of covariance ``scale² C + jitter² I``.

    Parameters
    ----------
    x : array_like, mapping, DataFrame or Table
        What the basis is a function of, with a row for each data point.
    y : array_like, shape (N,)
    sigma, ivar : array_like
        Independent errors or inverse variances. ``sigma=inf``, ``ivar=0`` or a masked
        entry leaves a row out, whatever it holds. ``sigma=0`` makes it exact.
    cov : array_like, shape (N, N)
    noise : Noise
    jitter, scale : float, str or function
        A number, a parameter's name, or a function of parameters.
    mean : float, array_like, str or function
        A part of the model with no linear coefficient. A function takes x first.
    basis : Basis
        Columns for this data set alone.
    name : str
        How ``dataset=`` arguments refer to it.

    Examples
    --------
    >>> Likelihood([1, 2, 3], [2.0, 4.1, 5.9], sigma=0.1, jitter="s")
    Likelihood(<3 points>, noise=DiagonalNoise(sigma=[0.1, 0.1, 0.1]), jitter='s')
    """

    #: A read-only array, or a dict of them, in `x_unit`.
    x: Any
    #: The data in `y_unit`, with NaN in the missing rows.
    y: Array
    #: Which rows are left out.
    missing: Array
    noise: Noise
    jitter: Any
    scale: Any
    mean: Any
    basis: Basis | None
    name: str | None
    #: The unit of x, a dict of them for a table, or None. Print it to see the scale
    #: of dates.
    x_unit: Any
    #: The unit of y, or None.
    y_unit: Any

    def __init__(
        self,
        x: Any,
        y: Any,
        sigma: Any = None,
        *,
        ivar: Any = None,
        cov: Any = None,
        noise: Noise | None = None,
        jitter: Any = None,
        scale: Any = None,
        mean: Any = None,
        basis: Basis | None = None,
        name: str | None = None,
    ) -> None:
        choices = {"sigma": sigma, "ivar": ivar, "cov": cov, "noise": noise}
        given = {kind: value for kind, value in choices.items() if value is not None}
        if len(given) > 1 or (not given and jitter is None):
            raise TypeError(
                "Likelihood takes exactly one of sigma=, ivar=, cov= and noise="
            )
        if basis is not None and not isinstance(basis, Basis):
            raise TypeError(f"basis must be an instance of Basis, not {basis!r}")
        _require_aligned(x=x, y=y, sigma=sigma, ivar=ivar, mean=mean)
        unit = split_unit(y)[1]
        data, masked = read_masked(y, "y", unit)
        if data.ndim != 1:
            raise ValueError(f"y must be 1-D, but has shape {data.shape}")
        if len(data) == 0:
            raise ValueError("y is empty: a likelihood needs at least one data point")
        table, x_unit = read_x(x)
        if length(table) != len(data):
            raise ValueError(
                f"unequal lengths: x has length {length(table)} and y has {len(data)}"
            )
        if not isinstance(table, dict) and table.dtype.kind == "f" and table.ndim == 1:
            masked = masked | read_masked(x, "x", x_unit)[1]
        kind, value = next(iter(given.items()), ("sigma", 0.0))
        noise = _read_noise(kind, value, unit, masked)
        unmeasured = noise._missing() if is_built_in(noise) else np.False_  # type: ignore[attr-defined]
        if unmeasured.shape not in ((), data.shape):
            raise ValueError(
                f"unequal lengths: y has length {len(data)}, but {kind} has size "
                f"{unmeasured.size}"
            )
        if jitter is not None and not is_built_in(noise):
            raise TypeError(
                f"a jitter cannot be added to {type(noise).__name__} from outside. "
                "Make it a parameter of its whiten and log_determinant."
            )
        missing = masked | unmeasured
        remedy = "must be finite. To leave a row out, mask it or set its sigma to inf."
        require(np.isfinite(data) | missing, data, "y", remedy)
        require_finite(table, ~missing)
        data[missing] = np.nan
        vars(self).update(
            x=table,
            y=read_only(data),
            missing=read_only(missing),
            noise=noise,
            jitter=_noise_setting(jitter, "jitter", span(unit)),
            scale=_noise_setting(scale, "scale", ""),
            mean=_read_mean(mean, unit, missing),
            basis=basis,
            name=name,
            x_unit=x_unit,
            y_unit=unit,
        )
        if jitter is not None and not noise.parameters:
            self._factor(1.0, 0.0, {})  # A jitter must not hide a negative eigenvalue.
        if not self._factor_varies:
            self._fixed_factor  # noqa: B018

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The nonlinear parameters of its noise, mean and own basis."""
        own = () if self.basis is None else self.basis.parameters
        noise = parameters_of(self.jitter, self.scale, *self.noise.parameters)
        return unique(own + parameters_of(self.mean) + noise)

    @cached_property
    def _kept_x(self) -> X:
        return take(self.x, ~self.missing)

    @cached_property
    def _target(self) -> Array:
        """The kept y, less a mean that no parameter changes."""
        y = self.y[~self.missing] if self.missing.any() else self.y
        if self.mean is None or parameters_of(self.mean):
            return y
        return np.asarray(y - self._mean_at({}))

    def _mean_at(self, values: Values, x: X = None) -> Any:
        """The mean at x, or at the kept rows."""
        if isinstance(self.mean, np.ndarray):
            if x is not None:
                raise ValueError(
                    "the likelihood's mean is an array, which has no value at a new x. "
                    "Pass it as a function of x, or ask for a component."
                )
            return self.mean[~self.missing]
        if not isinstance(self.mean, Function):
            return 0.0 if self.mean is None else value_of(self.mean, values)
        x = self._kept_x if x is None else x
        mean = self.mean(values, length(x), x)
        require_at(np.isfinite(mean), mean, "the mean", "finite, and not NaN", values)
        return mean

    @cached_property
    def _independent(self) -> bool:
        return isinstance(self.noise, DiagonalNoise) and is_built_in(self.noise)

    @cached_property
    def _factor_varies(self) -> bool:
        """Whether parameters change the noise by more than an overall scale."""
        jitter = parameters_of(self.jitter) or (
            self.jitter and parameters_of(self.scale)
        )
        return bool(jitter or self.noise.parameters)

    def _noise_value(self, name: str, values: Values) -> Any:
        setting = getattr(self, name)
        if setting is None:
            return float(name == "scale")
        return noise_value(setting, name, values)

    def _factor(self, scale: float, jitter: float, values: Values) -> Whitener:
        try:
            return factor_noise(
                self.noise, self.x, ~self.missing, scale, jitter, values
            )
        except NotPositiveError:
            raise not_positive(f"the noise cov{describe(values)}") from None

    def _factor_at(self, values: Values, varying_scale: bool = True) -> Whitener:
        scale, jitter = (
            np.asarray(self._noise_value(name, values)).item()
            if varying_scale or not parameters_of(getattr(self, name))
            else 1.0
            for name in ("scale", "jitter")
        )
        return self._factor(scale, jitter, values)

    @cached_property
    def _fixed_factor(self) -> Whitener:
        """The noise, without a scale that varies. It is factored only this once."""
        return self._factor_at({}, varying_scale=False)

    def _noise_at(self, values: Values) -> Whitener:
        if self._factor_varies:
            return self._factor_at(values)
        if not parameters_of(self.scale):
            return self._fixed_factor
        scale = np.asarray(self._noise_value("scale", values)).item()
        return scaled(self._fixed_factor, scale)

    def _converted(self, x_unit: Unit, y_unit: Unit) -> Likelihood:
        """The same data in the units of another data set."""
        if str(x_unit) == str(self.x_unit) and str(y_unit) == str(self.y_unit):
            return self
        factor = float(convert(1.0, span(self.y_unit), span(y_unit), "y"))
        noise = self.noise
        opaque = any(isinstance(s, Function) for s in (self.mean, self.jitter))
        if self._independent:
            noise = DiagonalNoise(factor * noise.sigma)  # type: ignore[attr-defined]
        elif type(noise) is DenseNoise:
            noise = DenseNoise(factor**2 * noise.cov)
        else:
            opaque = True
        if opaque:
            raise ValueError(
                f"one data set is in {self.x_unit} and {self.y_unit}, and an earlier "
                f"one in {x_unit} and {y_unit}. Its noise model or functions cannot "
                "be converted: give both in the same units."
            )
        mean = self.mean
        if isinstance(mean, float | np.ndarray):
            mean = convert(mean, self.y_unit, y_unit, "mean")
        other = copy.copy(self)
        vars(other).clear()
        vars(other).update(
            attrs.asdict(self, recurse=False),
            x=convert_x(self.x, self.x_unit, x_unit),
            y=read_only(convert(self.y, self.y_unit, y_unit, "y")),
            noise=noise,
            jitter=factor * self.jitter
            if isinstance(self.jitter, float)
            else self.jitter,
            mean=_read_mean(mean, None, self.missing),
            x_unit=x_unit,
            y_unit=y_unit,
        )
        return other

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if not is_built_in(self.noise):
            state.pop("_fixed_factor", None)  # It holds a closure.
        return state

    def __repr__(self) -> str:
        count = f"<{len(self.y):,} points"
        count += f", {self.missing.sum():,} missing>" if self.missing.any() else ">"
        names = "noise", "jitter", "scale", "mean", "basis", "name"
        rest = call_repr("", **{name: getattr(self, name) for name in names})
        return f"Likelihood({count}, {rest[1:]}"


def _read_mean(mean: Any, unit: Unit, missing: Array) -> Any:
    if mean is None or isinstance(mean, str | Function):
        return mean
    if callable(mean):
        return Function(mean, "the function for mean", leading=1)
    array = read_masked(mean, "mean", unit)[0]
    if array.shape not in ((), missing.shape):
        raise ValueError(
            f"unequal lengths: y has length {len(missing)}, but mean has shape "
            f"{array.shape}"
        )
    require(np.isfinite(array) | missing, array, "mean", "must be finite")
    return read_only(array) if array.ndim else float(array)


def _require_aligned(**columns: Any) -> None:
    """Rows pair up by position. Refuse pandas objects that would pair up otherwise."""
    pandas = sys.modules.get("pandas")
    kinds = (pandas.Series, pandas.DataFrame) if pandas else ()
    indexed = [(k, v.index) for k, v in columns.items() if isinstance(v, kinds)]
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if (
            len(index) == len(first)
            and not index.equals(first)
            and set(index) == set(first)
        ):
            raise ValueError(
                f"{first_name} and {name} have the same pandas index in different "
                "orders. Align them, or pass .to_numpy() to pair them by position."
            )

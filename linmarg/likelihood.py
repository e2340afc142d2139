"""One data set and its noise."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np
from scipy.linalg import block_diag

from ._algebra.common import Array
from ._bound_family import BoundFamily, warn_of_root_errors
from ._input.alignment import require_aligned, row_labels, warn_of_unit_attributes
from ._input.arrays import read_complex, read_masked, read_only, require, unique
from ._input.curves import laid_out_as, require_along_last_axis, require_labels_along_x
from ._input.functions import (
    Function,
    Setting,
    parameters_of,
    snapshot,
)
from ._input.messages import call_repr
from ._input.tables import X, convert_x, length, read_x, require_finite, take
from ._input.units import Unit, WithUnit, combine, convert, span, split_unit
from ._runtime.errors import InputWarning, warn
from .bases import Basis
from .families import Family
from .noise import BandedNoise, DenseNoise, DiagonalNoise, Noise
from .noise.base import is_built_in, noise_labels, unmeasured_rows
from .noise.bound import BoundNoise
from .noise.levels import Groups, LevelSetting, read_level
from .noise.processes import ProcessNoise, in_units

__all__ = ["Likelihood"]


def _read_errors(value: object, name: str, unit: Unit, masked_y: Array) -> Array:
    """sigma or ivar, with any masked row marked as missing."""
    array, masked = read_masked(value, name, unit)
    if array.shape not in ((), masked_y.shape):
        hint = ". Pass a matrix as cov=." if array.ndim == 2 else ""
        raise ValueError(
            f"unequal lengths: y has length {len(masked_y)}, but {name} has shape "
            f"{array.shape}{hint}"
        )
    array = np.where(masked | masked_y, np.inf if name == "sigma" else 0.0, array)
    require(array >= 0, array, name, "must not be negative or NaN")
    return array


def _errors_for_curves(value: object, kind: str, unit: Unit, masked: Array) -> Array:
    """sigma for every point of many curves, from sigma or ivar."""
    own_unit = span(unit) if kind == "sigma" else combine("", unit, 2)
    array, mask = read_masked(value, kind, own_unit)
    try:
        errors, mask = (np.broadcast_to(a, masked.shape) for a in (array, mask))
    except ValueError:
        raise ValueError(
            f"{kind} has shape {array.shape}, which does not broadcast to that of y, "
            f"{masked.shape}"
        ) from None
    array = _read_errors(errors, kind, None, masked | mask)
    with np.errstate(divide="ignore"):
        return array if kind == "sigma" else 1 / np.sqrt(np.abs(array))


def _read_noise(kind: str, value: object, unit: Unit, masked: Array) -> Noise:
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


def _require_one_noise(given: dict[str, Any], jitter: object) -> None:
    rule = "Likelihood takes exactly one of sigma=, ivar=, cov= and noise="
    if len(given) > 1:
        raise TypeError(rule)
    if not given and jitter is None:
        raise TypeError(
            f'{rule}. If the errors are unknown, pass jitter="s" alone and give "s" a '
            "prior: the noise level is then fitted too."
        )


def _bound_family(
    family: object, y: Any, given: dict[str, Any], has_levels: bool
) -> BoundFamily:
    """The family, checked against all but the rows that an error leaves out."""
    data = read_complex(split_unit(y)[0], "y")[0]
    if data.ndim > 1:
        raise TypeError(
            "family= cannot be combined with a y of many curves in a Likelihood. Make "
            "a Likelihood of each curve."
        )
    bound = BoundFamily(family, np.full(data.shape or 1, np.nan, data.dtype))
    if not bound.takes_sigma and (given or has_levels):
        raise TypeError(
            f"{family!r} takes no sigma, ivar, cov, noise, jitter or scale. To leave a "
            "row out, mask it."
        )
    return bound


def _require_noise_for_family(noise: BoundNoise) -> None:
    if not noise.is_independent:
        raise TypeError(
            "family= cannot be combined with correlated noise, since a family's rows "
            "are independent. Pass sigma= or ivar=."
        )
    if noise.jitter.is_zero and not noise.errors().all():
        raise ValueError("family= cannot be combined with an error of zero")


def _read_rows(x: object, data: Array, masked: Array) -> tuple[X, Unit, Array]:
    """x, its unit, and the rows that a mask on x or y leaves out."""
    if data.ndim != 1:
        raise ValueError("y must be an array, but is one number")
    if len(data) == 0:
        raise ValueError("y is empty: a likelihood needs at least one data point")
    table, x_unit = read_x(x)
    if length(table) != len(data):
        raise ValueError(
            f"unequal lengths: x has length {length(table)} and y has {len(data)}"
        )
    if not isinstance(table, dict) and table.dtype.kind == "f" and table.ndim == 1:
        masked = masked | read_masked(x, "x", x_unit)[1]
    return table, x_unit, masked


def _unmeasured(noise: Noise, kind: str, count: int) -> Array:
    """The rows with an infinite error. ``kind`` is the argument that gave the noise."""
    rows = unmeasured_rows(noise)
    if rows.shape not in ((), (count,)):
        raise ValueError(
            f"unequal lengths: y has length {count}, but {kind} has size {rows.size}"
        )
    return rows


def _warn_of_exact_rows(noise: Noise, kind: str, missing: Array) -> None:
    """An error of zero is a constraint, but more often the root of an empty bin."""
    if type(noise) is DiagonalNoise:
        errors = noise.sigma
    elif type(noise) is DenseNoise:
        errors = np.diag(noise.cov)
    elif type(noise) is BandedNoise:
        errors = noise.bands[0]
    else:
        return
    rows = np.flatnonzero((errors == 0) & ~missing)
    if len(rows) == 0:
        return
    cause = f"sigma[{rows[0]}] is zero"
    if kind != "sigma":
        cause = f"{kind} gives row {rows[0]} an error of zero"
    more = f" That holds for {len(rows)} rows." if len(rows) > 1 else ""
    warn(
        f"{cause}, so the curve must pass through that point exactly.{more} If that "
        "is not meant, mask the row or give it an error.",
        InputWarning,
    )


def _for_both_parts(noise: Noise, twice: Array) -> Noise:
    """The noise of the real parts and then the imaginary parts of complex data."""
    if type(noise) is DiagonalNoise:
        return DiagonalNoise(noise.sigma[twice] if noise.sigma.ndim else noise.sigma)
    if type(noise) is DenseNoise:
        return DenseNoise(block_diag(noise.cov, noise.cov))
    raise TypeError(
        f"complex y cannot have {type(noise).__name__}. Pass sigma=, ivar= or cov=, or "
        "make a Likelihood of the real parts and another of the imaginary parts."
    )


@attrs.frozen(init=False, repr=False, eq=False, slots=False)
class Likelihood:
    """A data set, with Gaussian noise of covariance ``scale² C + jitter² I``.

    With a ``family``, the noise has that distribution instead.

    Parameters
    ----------
    x : array_like, mapping, DataFrame or Table
        What the basis is a function of, with a row for each data point.
    y : array_like, shape (N,) or (..., N)
        Any axes before the last count curves. Those share the nonlinear parameters, and
        each has its own coefficients. ``sigma``, ``ivar`` and a mask broadcast to y.
        It may be complex. The noise is then that of each of the real and imaginary
        parts, which are independent.
    sigma, ivar : array_like
        Independent errors or inverse variances. ``sigma=inf``, ``ivar=0`` or a masked
        entry leaves a row out, whatever it holds. ``sigma=0`` makes it exact,
        with an `InputWarning`.
    cov : array_like, shape (N, N)
    noise : Noise
    jitter, scale : float, str, function or mapping
        A number, a parameter's name, or a function of parameters. With ``groups``, it
        may be a mapping from each label to one of those.
    groups : str
        A column of x with a label for each row, such as its instrument.
    mean : float, array_like, str or function
        A part of the model with no linear coefficient. A function takes x first.
    basis : Basis
        Columns for this data set alone.
    name : str
        How ``dataset=`` arguments refer to it.
    family : linmarg.families.Family
        The distribution of each row, for counts, outliers or limits. Such data are
        fitted through `MarginalPosterior`.

    Examples
    --------
    >>> Likelihood([1, 2, 3], [2.0, 4.1, 5.9], sigma=0.1, jitter="s")
    Likelihood(<3 points>, noise=DiagonalNoise(sigma=[0.1, 0.1, 0.1]), jitter='s')
    """

    #: A read-only array, or a dict of them, in `x_unit`.
    x: X
    #: The data in `y_unit`, with NaN in the missing rows.
    y: Array
    #: Which rows are left out.
    missing: Array
    #: For a family that takes no ``sigma``, it is one and is not used.
    noise: Noise
    jitter: LevelSetting
    scale: LevelSetting
    groups: Hashable
    mean: Setting | Array | None
    basis: Basis | None
    name: str | None
    #: The distribution of each row, or None for Gaussian noise.
    family: Family | None
    #: The unit of x, a dict of them for a table, or None. Print it to see the scale
    #: of dates.
    x_unit: Unit
    #: The unit of y, or None.
    y_unit: Unit
    _bound_noise: BoundNoise
    _bound_family: BoundFamily | None
    #: A row of errors for each curve, if they differ. ``noise`` then has typical ones.
    _errors_of_curves: Array | None

    def __init__(
        self,
        x: object,
        y: Any,
        sigma: object = None,
        *,
        ivar: object = None,
        cov: object = None,
        noise: Noise | None = None,
        jitter: object = None,
        scale: object = None,
        groups: Hashable = None,
        mean: object = None,
        basis: Basis | None = None,
        name: str | None = None,
        family: Family | None = None,
    ) -> None:
        choices = {"sigma": sigma, "ivar": ivar, "cov": cov, "noise": noise}
        given = {kind: value for kind, value in choices.items() if value is not None}
        if family is not None:
            has_levels = jitter is not None or scale is not None
            if not _bound_family(family, y, given, has_levels).takes_sigma:
                given = {"sigma": 1.0}
        _require_one_noise(given, jitter)
        if basis is not None and not isinstance(basis, Basis):
            raise TypeError(f"basis must be an instance of Basis, not {basis!r}")
        warn_of_unit_attributes(y, sigma)
        numbers, unit = split_unit(y)
        data, masked = read_complex(numbers, "y")
        if data.ndim > 1:
            options = {"jitter": jitter, "scale": scale, "groups": groups, "mean": mean}
            options |= {"basis": basis, "name": name}
            self._read_curves(x, y, data, masked, unit, given, options)
            return
        by_row = {"x": x, "y": y, "sigma": sigma, "ivar": ivar, "mean": mean}
        labels = (row_labels(name, value) for name, value in by_row.items())
        require_aligned(
            *labels, row_labels("cov", cov, square=True), noise_labels(noise)
        )
        table, x_unit, masked = _read_rows(x, data, masked)
        kind, value = next(iter(given.items()), ("sigma", 0.0))
        noise = _read_noise(kind, value, unit, masked)
        if isinstance(noise, ProcessNoise):
            noise = in_units(noise, x_unit, unit)
        if jitter is not None and not is_built_in(noise):
            raise TypeError(
                f"a jitter cannot be added to {type(noise).__name__} from outside. "
                "Make it a parameter of its whiten and log_determinant."
            )
        missing = masked | _unmeasured(noise, kind, len(data))
        remedy = "must be finite. To leave a row out, mask it or set its sigma to inf."
        require(np.isfinite(data) | missing, data, "y", remedy)
        require_finite(table, ~missing)
        data[missing] = np.nan
        bound = None if family is None else BoundFamily(family, data, ~missing)
        vars(self).update(
            family=bound and bound.family,
            _bound_family=bound,
            x=table,
            y=read_only(data),
            missing=read_only(missing),
            noise=noise,
            jitter=read_level(jitter, "jitter", span(unit)),
            scale=read_level(scale, "scale", ""),
            mean=_read_mean(mean, unit, data, missing),
            groups=groups,
            basis=basis,
            name=name,
            x_unit=x_unit,
            y_unit=unit,
            _errors_of_curves=None,
        )
        self._bind_noise()
        if family is not None:
            _require_noise_for_family(self._bound_noise)
            return
        if type(noise) is DiagonalNoise:
            warn_of_root_errors(data, noise.sigma)
        if self._bound_noise.jitter.is_zero:
            _warn_of_exact_rows(noise, kind, missing)

    def _read_curves(
        self,
        x: object,
        y: Any,
        data: Array,
        missing: Array,
        unit: Unit,
        given: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        """All but y and its errors is read as for one curve, which is zero."""
        if data.size == 0:
            raise ValueError(f"y is empty: it has shape {data.shape}")
        require_along_last_axis(data.shape, length(read_x(x)[0]))
        require_labels_along_x(x, y)
        curves, sigma = tuple(range(data.ndim - 1)), None
        for kind in given.keys() & {"sigma", "ivar"}:
            sigma = _errors_for_curves(
                laid_out_as(given[kind], y, kind), kind, unit, missing
            )
            missing = np.isinf(sigma)
            warn_of_root_errors(data, sigma)
            # The least error on each row is one that every curve can be measured in.
            given = {"sigma": sigma.min(axis=curves)}
            if (missing | (sigma == given["sigma"])).all():
                sigma = None
        zeros = np.ma.array(
            np.zeros(data.shape[-1], data.dtype), mask=missing.all(axis=curves)
        )
        one = Likelihood(x, WithUnit(zeros, unit), **given, **options)
        missing = missing | one.missing
        remedy = (
            "must be finite. To leave a point out, mask it or set its sigma to inf."
        )
        require(np.isfinite(data) | missing, data, "y", remedy)
        data[missing] = np.nan
        vars(self).update(
            vars(one),
            y=read_only(data),
            missing=read_only(missing),
            _errors_of_curves=None if sigma is None else sigma.reshape(-1, len(zeros)),
        )

    def _bind_noise(self) -> None:
        noise, x, kept, groups = self.noise, self.x, ~self.missing, None
        if np.iscomplexobj(self.y):
            twice = np.tile(np.arange(len(kept)), 2)
            noise, x, kept = _for_both_parts(noise, twice), take(x, twice), kept[twice]
        if self.groups is not None:
            groups = Groups.read(x, self.groups, kept)
        bound = BoundNoise(noise, x, kept, self.scale, self.jitter, groups)
        vars(self)["_bound_noise"] = bound

    @property
    def parameters(self) -> tuple[str, ...]:
        """The nonlinear parameters of its noise, family, mean and own basis."""
        of_basis = () if self.basis is None else self.basis.parameters
        of_family = self._bound_family.parameters if self._bound_family else ()
        of_noise = self._bound_noise.parameters + of_family
        return unique(of_basis + parameters_of(self.mean) + of_noise)

    def __repr__(self) -> str:
        count = f"<{self.y.shape[-1]:,} points"
        if self.y.ndim > 1:
            count += f" in each of {self.y.size // self.y.shape[-1]:,} curves"
        count += f", {self.missing.sum():,} missing>" if self.missing.any() else ">"
        names = [
            "noise",
            "jitter",
            "scale",
            "groups",
            "mean",
            "basis",
            "name",
            "family",
        ]
        if self._bound_family and not self._bound_family.takes_sigma:
            names.remove("noise")
        rest = call_repr("", **{name: getattr(self, name) for name in names})
        return f"Likelihood({count}, {rest[1:]}"


def noise_of(data: Likelihood) -> BoundNoise:
    return data._bound_noise


def family_of(data: Likelihood) -> BoundFamily | None:
    return data._bound_family


def errors_of_curves(data: Likelihood) -> Array | None:
    return data._errors_of_curves


def one_curve(data: Likelihood) -> Likelihood:
    """A curve of zeros, with the rows that any of the many curves has."""
    missing = data.missing.reshape(-1, data.y.shape[-1]).all(axis=0)
    other = copy.copy(data)
    vars(other).update(
        y=np.where(missing, np.nan, 0).astype(data.y.dtype), missing=missing
    )
    return other


def with_basis(data: Likelihood, basis: Basis | None) -> Likelihood:
    """The same data with other columns of their own."""
    other = copy.copy(data)
    vars(other)["basis"] = basis
    return other


def _times(factor: float, jitter: Any) -> Any:
    if isinstance(jitter, dict):
        return {label: _times(factor, one) for label, one in jitter.items()}
    return factor * jitter if isinstance(jitter, float) else jitter


def converted(data: Likelihood, x_unit: Unit, y_unit: Unit) -> Likelihood:
    """The same data in the units of another data set."""
    if str(x_unit) == str(data.x_unit) and str(y_unit) == str(data.y_unit):
        return data
    if data.family is not None and str(y_unit) != str(data.y_unit):
        raise ValueError(
            f"a data set with a family is in {data.y_unit}, and an earlier one in "
            f"{y_unit}. A family cannot be converted: give both in the same units."
        )
    factor = float(convert(1.0, span(data.y_unit), span(y_unit), "y"))
    noise = data.noise
    settings = data.mean, *data._bound_noise.jitter.settings
    opaque = any(isinstance(setting, Function) for setting in settings)
    if data._bound_noise.is_independent:
        noise = DiagonalNoise(factor * noise.sigma)  # type: ignore[attr-defined]
    elif type(noise) is DenseNoise:
        noise = DenseNoise(factor**2 * noise.cov)
    else:
        opaque = True
    if opaque:
        raise ValueError(
            f"one data set is in {data.x_unit} and {data.y_unit}, and an earlier "
            f"one in {x_unit} and {y_unit}. Its noise model or functions cannot "
            "be converted: give both in the same units."
        )
    mean = data.mean
    if isinstance(mean, float | complex | np.ndarray):
        mean = convert(mean, data.y_unit, y_unit, "mean")
    other = copy.copy(data)
    vars(other).update(
        x=convert_x(data.x, data.x_unit, x_unit),
        y=read_only(convert(data.y, data.y_unit, y_unit, "y")),
        noise=noise,
        jitter=_times(factor, data.jitter),
        mean=_read_mean(mean, None, data.y, data.missing),
        x_unit=x_unit,
        y_unit=y_unit,
    )
    other._bind_noise()
    return other


def _read_mean(
    mean: object, unit: Unit, y: Array, missing: Array
) -> Setting | Array | None:
    if mean is None or isinstance(mean, str | Function):
        return mean
    if callable(mean):
        return Function(mean, "the function for mean", leading=1)
    array = (read_complex if np.iscomplexobj(y) else read_masked)(mean, "mean", unit)[0]
    if array.shape not in ((), missing.shape):
        raise ValueError(
            f"unequal lengths: y has length {len(missing)}, but mean has shape "
            f"{array.shape}"
        )
    require(np.isfinite(array) | missing, array, "mean", "must be finite")
    return read_only(array) if array.ndim else array.item()

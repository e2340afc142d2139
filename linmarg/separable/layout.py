"""Tell many curves from one, and lay x, y and sigma out with x along the last axis."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._algebra.common import Array
from .._input.arrays import read_complex, read_masked
from .._input.curves import laid_out_as, require_along_last_axis, require_labels_along_x
from .._input.units import WithUnit, convert, span, split_unit
from .._runtime.errors import InputWarning, warn


class Layout(NamedTuple):
    x: Any
    y: Any
    sigma: Any
    #: The shape of one curve, or None while y may be only one.
    curve: tuple[int, ...] | None = None
    #: A row for each curve, with NaN where it has no point, if each has its own x.
    own_x: Array | None = None


def is_ragged(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value or not np.ndim(value[0]):
        return False
    return len({np.shape(row) for row in value}) > 1


def _padded(rows: Any, what: str) -> WithUnit:
    """Rows of unequal lengths as one array, which is masked beyond the end of each."""
    unit = split_unit(rows[0])[1]
    read = [read_complex(row, f"{what}[{i}]", unit) for i, row in enumerate(rows)]
    if any(values.ndim != 1 for values, _ in read):
        raise ValueError(f"{what} has rows of unequal lengths, so each must be 1-D")
    shape = len(read), max(len(values) for values, _ in read)
    whole = np.ma.array(
        np.zeros(shape, np.result_type(*{v.dtype for v, _ in read})), mask=True
    )
    for i, (values, mask) in enumerate(read):
        whole[i, : len(values)] = np.ma.array(values, mask=mask)
    return WithUnit(whole, unit)


def _from_ragged(x: Any, y: Any, sigma: Any) -> Layout:
    lengths = [len(row) for row in y]
    has_rows = isinstance(sigma, list | tuple) and np.ndim(sigma[0]) > 0
    for what, rows in {"x": x, "sigma": sigma if has_rows else y}.items():
        own = [np.size(row) for row in rows] if np.iterable(rows) else []
        if own != lengths:
            raise ValueError(
                f"the curves in y have unequal lengths, so {what} must be a list with "
                "a row of the same length for each"
            )
    if not has_rows and np.ndim(sigma):
        raise ValueError(
            "with unequal lengths, sigma must be one number or a row for each"
        )
    sigma = _padded(sigma, "sigma") if has_rows else sigma
    return _with_own_x(Layout(_padded(x, "x"), _padded(y, "y"), sigma))


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(np.shape(value.numbers if isinstance(value, WithUnit) else value))


def _with_own_x(layout: Layout) -> Layout:
    """The longest x stands for all, wherever one is needed."""
    unit = split_unit(layout.x)[1]
    x = read_masked(layout.x, "x", unit)[0]
    x = np.ascontiguousarray(x.reshape(-1, x.shape[-1]))
    if np.isinf(x).any() or np.isnan(x).all():
        raise ValueError("x must be finite. To leave a point out, mask it.")
    longest = x[np.isnan(x).sum(axis=1).argmin()]
    is_there = ~np.isnan(longest)
    usual = np.interp(range(len(longest)), np.flatnonzero(is_there), longest[is_there])
    return layout._replace(x=WithUnit(usual, unit), curve=usual.shape, own_x=x)


def _moved(value: Any, axis: int) -> Any:
    """With that axis last. Labels are kept."""
    if hasattr(value, "dims") and hasattr(value, "transpose"):
        return value.transpose(..., value.dims[axis])
    if axis == -1:
        return value
    if hasattr(value, "iloc"):
        return value.T
    plain, unit = split_unit(value)
    return WithUnit(np.moveaxis(np.asanyarray(plain), axis, -1), unit)


def along_axis(x: Any, y: Any, sigma: Any, axis: Any, is_shared: bool) -> Layout:
    """What can be told without calling f."""
    if is_ragged(y):
        if axis not in (1, -1) and not (axis is None and is_shared):
            raise ValueError(
                "y has rows of unequal lengths. To fit each as a curve, pass axis=-1."
            )
        return _from_ragged(x, y, sigma)
    if axis is None:
        return Layout(x, y, sigma)
    shape, names = shape_of(y), tuple(getattr(y, "dims", ()))
    axis = names.index(axis) if isinstance(axis, str) and axis in names else axis
    if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis is {axis!r}, but y has the shape {shape}")
    if len(shape) == 1:
        return Layout(x, y, sigma)
    axis = int(axis) % len(shape) - len(shape)
    is_covariance = shape_of(sigma) == (shape[axis],) * 2 != shape
    if len(shape_of(sigma)) > 1 and not is_covariance:
        sigma = laid_out_as(sigma, y, "sigma")
        pairs = zip(shape_of(sigma)[::-1], shape[::-1], strict=False)
        if len(shape_of(sigma)) >= -axis and all(n in (1, m) for n, m in pairs):
            sigma = _moved(sigma, axis)
        else:
            raise ValueError(
                f"sigma has shape {shape_of(sigma)}, but y has shape {shape}"
            )
    if hasattr(x, "dims") and names and np.ndim(x) == len(shape):
        x = laid_out_as(x, y, "x") if set(x.dims) == set(names) else x
    if not is_ragged(x) and shape_of(x) == shape:
        return _with_own_x(Layout(_moved(x, axis), _moved(y, axis), sigma))
    if len(shape_of(x)) == 1 and shape_of(x) != (shape[axis],):
        raise ValueError(
            f"x has {shape_of(x)[0]} points, but y has {shape[axis]} along that axis"
        )
    require_labels_along_x(x, y := _moved(y, axis))
    return Layout(x, y, sigma, (shape[axis],))


def with_curve(layout: Layout, call: Callable[[], Any], is_shared: bool) -> Layout:
    """If y has more axes than ``call`` returns, the first ones count curves."""
    x, shape = layout.x, shape_of(layout.y)
    if layout.curve is not None or len(shape) < 2:
        return layout
    try:
        with np.errstate(all="ignore"):
            curve = np.shape(call())
    except Exception:  # A later call finds an x that f takes, or raises it again.
        curve = shape
    if curve == () and np.ndim(x) == 1:
        curve = np.shape(x)
    if not 0 < len(curve) < len(shape) or shape == (*curve, 1):
        has_own_x = is_shared and not is_ragged(x) and shape_of(x) == shape
        return _with_own_x(layout) if has_own_x else layout
    if shape[-len(curve) :] != curve:
        if len(curve) == 1:
            require_along_last_axis(shape, curve[0])
        raise ValueError(f"f returns shape {curve}, but y has shape {shape}")
    require_labels_along_x(x, layout.y)
    return layout._replace(curve=tuple(curve))


def as_array(value: Any) -> Array:
    """Without a copy, if it is an array already."""
    return np.asanyarray(value if np.ma.isMaskedArray(value) else np.asarray(value))


def split_errors(layout: Layout, y_unit: Any) -> tuple[Any, Array | None]:
    """sigma as the errors that all curves share, or else as those of each."""
    sigma, curve, shape = layout.sigma, layout.curve or (), shape_of(layout.y)
    if sigma is None:
        return None, None
    sigma = laid_out_as(sigma, layout.y, "sigma")
    own, size = shape_of(sigma), math.prod(curve)
    plain, unit = split_unit(sigma)
    if own == (size, size) != shape[-2:]:
        return sigma, None
    plain = as_array(convert(plain, unit, span(y_unit), "sigma"))
    if (
        own == (size, size)
        and np.ptp(plain) > 0
        and np.allclose(plain, plain.T, atol=0)
    ):
        warn(
            f"sigma is symmetric, as a covariance is, but y has {size} curves of "
            f"{size} points, so it is read as the error of each point. If it is a "
            "covariance, pass y[..., None, :].",
            InputWarning,
        )
    try:
        whole = np.broadcast_to(np.ma.filled(plain, np.inf), shape)
    except ValueError:
        raise ValueError(
            f"sigma has shape {own}, which does not broadcast to that of y, {shape}"
        ) from None
    is_common = math.prod(own[: max(len(own) - len(curve), 0)]) == 1
    if is_common and layout.own_x is None:
        return WithUnit(whole[(0,) * (len(shape) - len(curve))], span(y_unit)), None
    return None, whole


def stand_in(y: Array, curve: tuple[int, ...], sigma: Any, omits: bool) -> Array:
    """For one curve of y. It is masked where sigma is NaN and no curve has a point."""
    found = np.ma.ones(curve, complex if np.iscomplexobj(y) else float)
    errors = (
        np.ma.filled(split_unit(sigma)[0], 1.0) if sigma is not None else np.ones(1)
    )
    errors = np.diag(errors) if errors.shape == (found.size,) * 2 else errors
    if errors.size == found.size:
        for place in np.argwhere(np.isnan(errors.reshape(curve))):
            values, is_gap = read_complex(y[(..., *place)], "y")
            if (is_gap | (omits & np.isnan(values))).all():
                found[tuple(place)] = np.ma.masked
    return found

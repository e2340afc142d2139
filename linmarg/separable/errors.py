"""The `sigma` of `curve_fit`: errors or a covariance, of which some may be zero."""

import math
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._algebra.covariance import Diagonal, Whitener
from .._input.arrays import as_factor, read_masked, require
from .._input.units import Unit, combine, span, split_unit
from .._runtime.errors import InputWarning, warn

#: An exact row has this share of the least other error, which meets it to 12 digits.
_EXACT = 1e-6
#: A singular covariance gains this share of its diagonal, which lets it be factored.
_EXACT_VARIANCE = 1e-10


def read_errors(sigma: Any, shape: tuple[int, ...], unit: Unit) -> Array:
    """One error, a flat array of them, or a covariance. A masked entry is infinite."""
    if sigma is None:
        return np.ones(1)
    size = math.prod(shape)
    is_matrix = np.shape(split_unit(sigma)[0]) == (size, size) and size > 1
    unit = combine("", unit, -2) if is_matrix else span(unit)
    errors, mask = read_masked(sigma, "sigma", unit)
    errors[mask] = np.inf
    if is_matrix:
        return errors
    if errors.shape not in (shape, (size,)) and size > 1 and errors.size > 1:
        raise ValueError(
            f"unequal lengths: y has shape {shape}, but sigma has shape {errors.shape}"
        )
    return errors.reshape(-1)


def kept_errors(errors: Array, missing: Array) -> Array:
    """Those of the rows that count."""
    kept = ~missing
    errors = np.full(len(kept), errors.item()) if errors.size == 1 else errors
    if np.isnan(errors).any():
        counts = np.logical_and.outer(kept, kept) if errors.ndim == 2 else kept
        require(~(np.isnan(errors) & counts), errors, "sigma", "must not be NaN")
    return np.asarray(errors[np.ix_(kept, kept)] if errors.ndim == 2 else errors[kept])


def softened(sigma: Array, rows: Array) -> Whitener:
    """Exact rows are given a tiny error, and a warning."""
    if sigma.ndim == 2:
        factor = as_factor(sigma, "sigma")
        if not factor.singular:
            return factor
        warn(
            f"sigma is a singular covariance, of rank {factor.root().shape[1]} for "
            f"{len(sigma)} points, so some combinations of the data count as exact. If "
            "it was estimated from few repeats, pass its diagonal's square root.",
            InputWarning,
        )
        variance = np.diag(sigma)
        floor = np.where(variance > 0, variance, variance.max() or 1)
        sigma = sigma + np.diag(_EXACT_VARIANCE * floor)
        return as_factor(sigma, "sigma")
    if sigma.min() > 0:
        return Diagonal(sigma)
    for is_odd in sigma < 0, sigma == 0:
        if is_odd.any():
            first = is_odd.argmax()
            warn(complaint_about(sigma[first], str(rows[first])), InputWarning)
    sigma = positive(sigma)
    return Diagonal(sigma)


def complaint_about(error: float, place: str) -> str:
    if error < 0:
        return f"sigma[{place}] is negative. Its size is used."
    return (
        f"sigma[{place}] is zero, so the curve must pass through that point exactly. "
        "If that is not meant, mask the row or give it an error."
    )


def positive(sigma: Array) -> Array:
    """The sizes of each curve's errors, with a tiny one in the place of a zero."""
    sizes = np.abs(sigma)
    least = sizes.min(axis=-1, keepdims=True, initial=np.inf, where=sizes > 0)
    return np.where(sizes == 0, _EXACT * np.where(least < np.inf, least, 1.0), sizes)

"""Record sums, maxima and the other reductions of a traced array."""

import functools
from typing import Any

import numpy as np

from ..graph.maps import LONGEST, product
from ..graph.matrices import GroupSums
from ..graph.recorder import Recorder
from ..graph.trace import Leaf, LeafKind, needed_by, row_max, row_sum
from .storage import Parts, gather
from .tracer import MOST_TERMS, Tracer, fresh, parts_of, perform, plain

#: A sum is quickest written out, but with more steps that takes too long to compile.
_MOST_WRITTEN_STEPS = 300
#: The reductions that are a maximum, of the entries times this sign.
_SIGNS: dict[Any, int] = {
    **dict.fromkeys((np.maximum, np.fmax, np.logical_or), 1),
    **dict.fromkeys((np.minimum, np.fmin, np.logical_and), -1),
}


def reduce(
    recorder: Recorder,
    ufunc: np.ufunc,
    array: Any,
    axis: Any = 0,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
) -> Any:
    if out is not None:
        recorder.decline("it reduces a parameter with out=")
    array = perform(recorder, np.asarray, array)
    value = ufunc.reduce(plain(array), axis, plain(dtype), keepdims=keepdims)
    array, mask = array.astype(value.dtype), array._mask
    if ufunc is np.add and value.dtype == bool:
        ufunc = np.logical_or
    if value.size > 1:
        terms = np.moveaxis(array, axis, 0)
        if ufunc is np.add and _is_one_formula(recorder, terms):
            return fresh(recorder, value, _sums_of_groups(recorder, terms))
    elif mask is None and array.size <= MOST_TERMS and array.size != recorder.size:
        terms = array.ravel()
    else:
        return fresh(recorder, value, _over_rows(recorder, ufunc, array))
    total = functools.reduce(ufunc, terms)
    # NumPy's sum starts from zero, which makes a negative zero positive.
    return fresh(recorder, value, parts_of(total + 0 if ufunc is np.add else total))


def _is_one_formula(recorder: Recorder, terms: Any) -> bool:
    """Whether many terms differ only in constants, as those of an exposure do.

    Written out, each would repeat most of the steps that they have together.
    """
    if terms.size > LONGEST:
        return False
    whole, first = (
        len(needed_by(recorder.steps, [recorder.lift(parts_of(part)[0]).step]))
        for part in (terms, terms[0])
    )
    return 2 * first > whole and len(terms) * first > _MOST_WRITTEN_STEPS


def _sums_of_groups(recorder: Recorder, terms: Any) -> Parts:
    matrix = GroupSums(terms.size // len(terms), terms.size)
    parts = parts_of(np.moveaxis(terms, 0, -1))
    return tuple(product(recorder, matrix, part) for part in parts)


def _over_rows(recorder: Recorder, ufunc: Any, array: Tracer) -> Parts:
    """Reduce a whole array in machine loops, each as long as a column."""
    size, rows = array._value.size, np.arange(recorder.size)
    sign, skips_nan = _SIGNS.get(ufunc), ufunc in (np.fmax, np.fmin)
    is_supported = ufunc is np.add or (sign and array.dtype != complex)
    if not is_supported or size > MOST_TERMS * len(rows):
        recorder.decline(f"it calls {ufunc.__name__}.reduce on a parameter")
    mask = (1.0,) if array._mask is None else parts_of(array._mask)
    totals = []
    for start in range(0, size, len(rows)):
        places = np.minimum(start + rows, size - 1)
        chosen, *parts = gather(recorder, [(mask + parts_of(array), size)], places)
        inside: Any = recorder.add(
            Leaf(LeafKind.ROWS, (1.0 * (start + rows < size)).tobytes())
        )
        counted = inside if array._mask is None else np.logical_and(inside, chosen)
        if skips_nan:
            counted = np.logical_and(counted, np.logical_not(np.isnan(parts[0])))
        totals.append(
            [
                sign * row_max(sign * p, counted) if sign else row_sum(p, counted)
                for p in parts
            ]
        )
    join = {1: np.maximum, -1: np.minimum, None: np.add}[sign]
    found = [functools.reduce(join, column) for column in zip(*totals, strict=True)]
    if sign and (skips_nan or array._mask is not None):  # No row may have counted.
        recorder.assume(np.isfinite(found[0]))
    return tuple(found)

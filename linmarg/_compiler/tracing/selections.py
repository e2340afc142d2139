"""Selections, ``a[mask]``, where a parameter enters the mask.

They are worked out on all rows of ``a``. That is right as long as they meet only single
numbers and selections by the same mask, and go back under that mask.
"""

from typing import Any

import numpy as np

from .tracer import Tracer, is_unknown, leaves_of, parts_of, plain


def whole(value: Any) -> Any:
    """The value, with the entries that a selection leaves out."""
    return value._value if is_unknown(value) else plain(value)


def unmasked(value: Any) -> Any:
    if not is_unknown(value):
        return value
    return Tracer(value._recorder, value._value, value._storage)


def _are_same(mask: Any, other: Any) -> bool:
    if mask is None or other is None or mask is other:
        return mask is other
    steps = {mask._recorder.lift(parts_of(one)[0]).step for one in (mask, other)}
    return len(steps) == 1 and mask.shape == other.shape


def mask_of(operands: Any) -> Any:
    """The one mask that selects all operands but single numbers, or None."""
    if all(type(one) is not Tracer or one._mask is None for one in operands):
        return None
    masks = [operand._mask if is_unknown(operand) else None for operand in operands]
    mask: Any = next((one for one in masks if one is not None), None)
    for operand, own in zip(operands, masks, strict=True) if mask is not None else ():
        if not (_are_same(mask, own) or (own is None and np.size(plain(operand)) == 1)):
            mask._recorder.decline("it combines rows that different masks select")
    return mask


def as_mask(array: Any, key: Any) -> Any:
    """The mask that a key is, within any selection, or None if the key is constant."""
    key, *others = leaves_of(key) or [None]
    is_selection = is_unknown(array) and array._mask is not None
    if not any(map(is_unknown, [key, *others])):
        return None
    recorder = key._recorder if is_unknown(key) else others[-1]._recorder
    is_mask = is_unknown(key) and not others and np.result_type(key._value).kind == "b"
    if not is_mask or np.shape(key._value) != np.shape(whole(array)):
        recorder.decline("a parameter decides which rows it picks")
    if not _are_same(key._mask, array._mask if is_selection else None):
        recorder.decline("it combines rows that different masks select")
    return np.ravel(unmasked(key) & (key._mask if is_selection else True))

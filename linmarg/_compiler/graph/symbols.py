"""An array of symbols, so that code on small matrices can be recorded as it stands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .recorder import Symbol


def _each(function: Callable[..., Any], *operands: Any) -> Symbols:
    plain = [np.asarray(operand, object) for operand in operands]
    entries = np.frompyfunc(function, len(plain), 1)(*plain)
    return np.asarray(entries).view(Symbols)


class Symbols(np.ndarray[Any, Any]):
    """It can be indexed, and given to a ufunc, `numpy.where` or `numpy.concatenate`."""

    @classmethod
    def of(cls, symbols: Sequence[Symbol]) -> Symbols:
        """One column, with a row for each."""
        column = np.empty((len(symbols), 1), object)
        for row, symbol in enumerate(symbols):
            column[row, 0] = symbol
        return column.view(cls)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> Symbols:
        assert method == "__call__"
        return _each(ufunc, *operands)

    def __array_function__(
        self, function: Any, types: Any, operands: Any, options: Any
    ) -> Symbols:
        if function is np.where:
            return _each(function, *operands)
        assert function is np.concatenate
        joined = np.concatenate([np.asarray(part) for part in operands[0]])
        return np.asarray(joined).view(Symbols)

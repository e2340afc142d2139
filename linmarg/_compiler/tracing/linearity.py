"""Stand-ins for linear parameters, which trace how a function depends on them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._algebra.common import Numbers
from ..graph.trace import Operation


class NotLinearError(Exception):
    """An operation is not linear in the parameters that are stood in for."""


def _parts(value: Any) -> dict[str | None, Any]:
    return value.parts if isinstance(value, Affine) else {None: value}


class Affine(NDArrayOperatorsMixin):
    """A sum of columns, each times a parameter. The key None has no parameter."""

    #: Its parts may be tracers, which then leave every operation to it.
    holds_tracers = True

    def __init__(self, parts: dict[str | None, Numbers]) -> None:
        self.parts = parts

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Affine:
        target = options.pop("out", (None,))[0]
        if method != "__call__" or options:
            raise TypeError(f"{ufunc.__name__}.{method} is not followed")
        result = Affine(_apply(ufunc, *inputs))
        if isinstance(target, Affine) and any(map(np.ndim, target.parts.values())):
            target.parts = result.parts
            return target
        return result

    def __array_function__(
        self,
        function: Operation,
        types: object,
        args: tuple[Any, ...],
        kwargs: Mapping[str, object],
    ) -> Affine:
        if function is not np.where or isinstance(args[0], Affine):
            raise TypeError(f"{function.__name__} is not followed")
        condition = args[0]
        yes = _parts(args[1])
        no = _parts(args[2])
        return Affine(
            {k: np.where(condition, yes.get(k, 0.0), no.get(k, 0.0)) for k in yes | no}
        )

    def __bool__(self) -> bool:
        raise NotLinearError


def _apply(ufunc: np.ufunc, a: Any, b: Any = None) -> dict[str | None, Numbers]:
    if ufunc in (np.negative, np.positive):
        return {name: ufunc(part) for name, part in a.parts.items()}
    if ufunc in (np.add, np.subtract):
        total = dict(_parts(a))
        for name, part in _parts(b).items():
            signed = part if ufunc is np.add else -1.0 * part
            total[name] = total[name] + signed if name in total else signed
        return total
    if ufunc is np.multiply and not isinstance(a, Affine):
        a, b = b, a
    if ufunc in (np.multiply, np.divide) and not isinstance(b, Affine):
        is_bare = ufunc is np.multiply and not isinstance(b, np.ndarray | list | tuple)
        return {
            k: b if is_bare and part is ONE else ufunc(part, b)
            for k, part in a.parts.items()
        }
    raise NotLinearError


#: The column of a parameter by itself. A product with it is skipped.
ONE = np.float64(1.0)

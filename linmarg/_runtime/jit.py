"""How linmarg compiles: no GIL, IEEE infinities and NaN, and a cache on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import get_host_cpu_features

Function = TypeVar("Function", bound=Callable[..., Any])


def _width() -> int:
    """AVX-512 has the registers for twice as many lanes as other vector units."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = get_host_cpu_features()
    return 32 if "+avx512f" in features else 16


#: Samples that move through a kernel together.
WIDTH = _width()


def _stamp() -> str:
    digest = hashlib.sha256()
    for name in ("jit.py", "lanes.py"):
        digest.update(Path(__file__).with_name(name).read_bytes())
    return digest.hexdigest()[:10]


_STAMP = _stamp()


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # numba notices edits only to a function's own file. The stamp in the name, from
    # which it names the cache file, covers the files that kernels take code from.
    function.__qualname__ += f"_{_STAMP}"
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # No folder is writable: compile in each process.
        return decorator(cache=False)(function)


def kernel(function: Function) -> Function:
    """Compile, on first use, a function that Python calls."""

    def decorator(cache: bool) -> Any:
        return numba.njit(
            cache=cache, nogil=True, error_model="numpy", no_cfunc_wrapper=True
        )

    return cast(Function, _cached(decorator, function))


def inline(function: Function) -> Function:
    """Compile a function into each kernel that calls it."""
    decorator = numba.njit(
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )
    return cast(Function, decorator(function))


def filler(function: Callable[..., None]) -> Any:
    """Compile a function that fills columns, which the reduction calls by address.

    Its arguments are those of `lanes.call_filler`. It may use one column's worth of
    memory before ``columns`` as scratch.
    """
    floats, integers = (numba.types.CPointer(t) for t in (numba.float64, numba.int64))
    signature = numba.void(
        floats, floats, numba.int64, numba.int64, floats, integers, floats
    )

    def decorator(cache: bool) -> Any:
        return numba.cfunc(signature, cache=cache, error_model="numpy")

    return _cached(decorator, function)

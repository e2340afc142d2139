"""Record a convolution, a filter or a running sum as a product with a fixed matrix.

The function itself shows its matrix, by what it makes of a few impulses. Each form that
the matrix may have is tried in turn, against the function on a random vector. So no
mode, origin or option of any library is written down here.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ..._algebra.common import EPS, Array
from ..graph.maps import product
from ..graph.matrices import Convolution, Dense, FixedMatrix, RunningSum, Sparse
from ..graph.recorder import Recorder
from .selections import mask_of
from .tracer import MOST_TERMS, Tracer, fresh, is_unknown, leaves_of, parts_of, plain

Linear: TypeAlias = Callable[[Array], Array]

_NUMPYS = {"convolve", "correlate", "cumsum", "cumulative_sum"}
#: By package, the functions that are linear in an array, whatever its values are.
_FILTERS = {
    "scipy.signal": {
        *("convolve", "correlate", "fftconvolve", "oaconvolve", "convolve2d"),
        *("lfilter", "sosfilt", "savgol_filter"),
    },
    "scipy.ndimage": {
        *("convolve", "convolve1d", "correlate", "correlate1d"),
        *("gaussian_filter", "gaussian_filter1d", "uniform_filter", "uniform_filter1d"),
    },
    "astropy.convolution": {"convolve", "convolve_fft"},
}
#: How filters extend a vector beyond its ends, by `numpy.pad`'s names.
_EXTENSIONS = "symmetric", "reflect", "edge", "wrap"
#: A matrix must give what the function does to this share of the largest value.
_AGREEMENT = 1e-13
#: Where a response is truly zero, a Fourier transform leaves this share of its norm.
_NOISE = 8 * EPS
#: A matrix with no pattern takes a call for each column, and may have so many entries.
_MOST_ENTRIES = 2**20


def is_filter(function: Any) -> bool:
    name, module = (getattr(function, k, None) for k in ("__name__", "__module__"))
    if not isinstance(name, str):
        return False
    if name in _NUMPYS and function in (getattr(np, name, None), np.ndarray.cumsum):
        return True
    return name in _FILTERS.get(".".join(str(module).split(".")[:2]), ())


def _forms(
    function: Linear, rows: int, columns: int, noise: float
) -> Iterator[FixedMatrix]:
    """The quickest come first."""

    def response(column: int) -> Array:
        found = function(np.eye(1, columns, column)[0])
        return np.where(np.abs(found) > noise * np.linalg.norm(found), found, 0.0)

    if rows == columns:
        yield RunningSum(rows, columns)
    diagonals = np.zeros(rows + columns - 1)
    for column in [*range(0, columns - 1, rows), columns - 1]:
        diagonals[columns - 1 - column :][:rows] = response(column)
    yield Convolution.of(rows, columns, diagonals, 1 - columns)
    if rows == columns and (kernel := response(middle := columns // 2)).any():
        margin = int(np.abs(np.flatnonzero(kernel) - middle).max())
        for extension in _EXTENSIONS:
            first = -middle - margin
            yield Convolution.of(rows, columns, kernel, first, margin, extension)
    if rows * columns <= _MOST_ENTRIES:
        yield Dense.of(np.transpose([response(column) for column in range(columns)]))


def _matrix_of(function: Linear, columns: int, noise: float) -> FixedMatrix | None:
    vector = np.random.default_rng(0).normal(size=columns)
    expected = function(vector.copy())
    if expected.dtype != float or not expected.size:
        return None
    for matrix in _forms(function, len(expected), columns, noise):
        if (
            np.abs(matrix.apply(vector) - expected).max()
            <= _AGREEMENT * np.abs(expected).max()
        ):
            return matrix
    return None


def _recorded(
    recorder: Recorder, matrix: FixedMatrix, vector: Any, value: Any
) -> Tracer:
    """``value`` is what the real call gave."""
    if mask_of([vector]) is not None:
        recorder.decline("it filters rows that a mask selects")
    if type(value) is not np.ndarray or value.dtype not in (float, complex):
        recorder.decline("its filter gives something else than an array of doubles")
    parts = tuple(product(recorder, matrix, part) for part in parts_of(vector))
    return fresh(recorder, value, parts)


def record_filter(recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Tracer:
    name, given = function.__name__, dict(enumerate(args)) | kwargs
    key, *others = [k for k, v in given.items() if any(map(is_unknown, leaves_of(v)))]
    vector = given[key]
    if others or not is_unknown(vector) or vector.ndim == 0:
        recorder.decline(f"it calls {name} with a parameter in more than one array")
    if any(given.get(k) is not None for k in ("out", "output")):
        recorder.decline(f"it calls {name} with an array to write to")
    fixed, shape = plain(given), plain(vector).shape

    def call(array: Array) -> Any:
        arguments = fixed | {key: array}
        return function(*[arguments.pop(i) for i in range(len(args))], **arguments)

    value = call(plain(vector))
    matrix = _matrix_of(
        lambda flat: np.ravel(call(flat.reshape(shape))),
        int(np.prod(shape)),
        0.0 if getattr(np, name, None) is function else _NOISE,
    )
    if matrix is None:
        recorder.decline(f"its call of {name} is no simple product with a real matrix")
    return _recorded(recorder, matrix, vector, value)


def record_product(recorder: Recorder, left: Any, right: Any) -> Tracer | None:
    """``left @ right``, if one is a fixed real matrix and the other a long vector."""
    vector, matrix = (left, right) if is_unknown(left) else (right, left)
    fixed = plain(matrix)
    is_sparse = hasattr(fixed, "tocsr")
    is_fixed = is_sparse or (type(fixed) is np.ndarray and not is_unknown(matrix))
    if not (is_fixed and is_unknown(vector) and fixed.ndim == 2):
        return None
    oriented = fixed if matrix is left else fixed.T
    # A short vector is written out, which keeps the rows apart from each other.
    is_long = is_sparse or oriented.shape[1] > MOST_TERMS
    if (
        not is_long
        or fixed.dtype.kind not in "fiub"
        or plain(vector).size != oriented.shape[1]
    ):
        return None
    value = plain(left) @ plain(right)
    form = Sparse if is_sparse else Dense
    return _recorded(recorder, form.of(oriented), vector, value)


def record_resampling(
    recorder: Recorder,
    x: Any,
    knots: Any,
    values: Tracer,
    left: Any = None,
    right: Any = None,
) -> Any:
    """`numpy.interp` of traced values, between fixed knots and at fixed places."""
    from scipy.sparse import csr_array

    value = np.interp(x, knots, plain(values))
    x, knots = np.asarray(x, float), np.asarray(knots, float)
    if x.ndim == 0 or len(knots) < 2 or not (np.diff(knots) > 0).all():
        recorder.decline("np.interp needs an array, and knots in increasing order")
    inside = np.clip(x.ravel(), knots[0], knots[-1])
    below = np.minimum(knots.searchsorted(inside, "right"), len(knots) - 1) - 1
    share = (inside - knots[below]) / np.diff(knots)[below]
    places = np.tile(np.arange(x.size), 2), np.append(below, below + 1)
    matrix = csr_array((np.append(1 - share, share), places), (x.size, len(knots)))
    found: Any = _recorded(recorder, Sparse.of(matrix), values, value)
    found = found if left is None else np.where(x < knots[0], left, found)
    return found if right is None else np.where(x > knots[-1], right, found)


class SparseOperand:
    """Stands for one of scipy's sparse matrices, which would refuse a tracer."""

    #: A tracer then leaves the operator to it.
    holds_tracers = True

    def __init__(self, recorder: Recorder, matrix: Any) -> None:
        self._recorder, self._matrix = recorder, matrix

    def _product(self, left: Any, right: Any) -> Any:
        if not (is_unknown(left) or is_unknown(right)):
            return plain(left) @ plain(right)
        found = record_product(self._recorder, left, right)
        return (
            self._recorder.decline("it gives a sparse matrix more than one vector")
            if found is None
            else found
        )

    def __matmul__(self, other: Any) -> Any:
        return self._product(self._matrix, other)

    def __rmatmul__(self, other: Any) -> Any:
        return self._product(other, self._matrix)

    dot = __matmul__

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._matrix, name)
        return SparseOperand(self._recorder, found) if name == "T" else found

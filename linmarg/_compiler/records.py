"""The records through which a plan describes a model to the compiled reduction.

A field marked * is the address of an array that the plan keeps alive. A register is
one number a sample: first the inputs that vary, then the plan's constants.
"""

import numpy as np

#: A register that is absent: no prior mean, a flat prior, or noise that is fixed.
NONE = -1

#: Values of FILL.function that are not addresses of compiled functions.
COPY_FIXED, COPY_GIVEN = 0, 1


def _record(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.int64) for name in names])


FRONT = _record(
    "order",  # Columns of the Gram matrix. The last is y.
    "pivots",  # How many are eliminated here. The root takes the others.
    "varying",  # Columns that differ between samples.
    "shared",  # Columns that do not, y included.
    "units",  # More shared columns: orthonormal, and orthogonal to the other shared.
    "weighted",  # Whether the noise of any segment varies.
    "chunk",  # Rows filled at a time.
    "first",  # The range of its segments.
    "stop",
    "constant",  # * The part of the Gram matrix that no sample changes.
    "position",  # * Where each varying, then each shared column is in that matrix.
    "prior",  # * The registers of the prior mean and std of each pivot.
    "parent",  # * Where the columns that are left are in the root.
)
SEGMENT = _record(
    "rows",
    "shared",  # * The shared and unit columns, whitened, one after another.
    "noise",  # * For each row, the registers of scale and jitter. NONE if fixed.
    "terms",  # * For each row, a and b: the whitened variance is a scale² + b jitter².
    "first",  # The range of its fills.
    "stop",
)
FILL = _record(
    "function",
    "x",  # *
    "factors",  # * Numbers, a row of the data each, that multiply the columns.
    "arguments",  # * Registers, the number of columns, and their offsets.
)

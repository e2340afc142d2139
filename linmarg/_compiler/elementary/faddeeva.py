"""The Faddeeva function w(z) = exp(-z²) erfc(-iz), whose real part is a Voigt line.

Above the real axis, w is the integral of (i/π) exp(-t²) / (z - t). The trapezoidal rule
gives that to rounding, once the residue of the pole at t = z is added (Matta & Reichel
1971). Of two interleaved grids, each lane takes the one whose nodes are further from z.
The terms of the real part are all positive, so it keeps its digits far into the wings.
"""

import math

from scipy import special

from ..._algebra.common import Array, Numbers
from ..._runtime.dispatch import traceable
from ..._runtime.lanes import Mask, Real, at_most, copysign, multiply_add, rint, where
from .exponentials import exp
from .trigonometry import cos_sin

#: The rule's error is exp(-(π / step)²), which is 7e-18 with this step.
_STEP = 0.5
#: With this many nodes on each side, the first that is left out weighs 5e-19.
_NODES = 13
#: Up to this size of z, no term overflows or underflows.
_LARGEST = 1e30
#: From this x² - y² on, exp(-z²) is zero.
_UNDERFLOW = 750.0


@traceable
def faddeeva(x: Numbers, y: Numbers) -> tuple[Numbers, Numbers]:
    """The real and the imaginary part of w(x + iy)."""
    found = special.wofz(x + 1j * y)
    return found.real, found.imag


def slopes(
    parts: tuple[Array, Array], x: Array, y: Array, output: int
) -> tuple[Numbers, Numbers]:
    """From w' = 2i/√π - 2zw, in real numbers so that it can be compiled too."""
    u, v = parts
    real, imag = 2 * (y * v - x * u), 2 / math.sqrt(math.pi) - 2 * (x * v + y * u)
    return (imag, real) if output else (real, -imag)


def is_moderate(x: Real, y: Real) -> Mask:
    """Below the axis w grows as exp(-z²), whose phase needs more digits far out."""
    size = abs(x) + abs(y)
    return (size < _LARGEST) & ((y >= 0) | (size < math.sqrt(_UNDERFLOW)))


def _sums(shifted: Mask, difference: Real, product: Real) -> tuple[Real, Real]:
    """Σ exp(-t²) / |z² - t²|² over the nodes t ≥ 0, and the same weighted by t²."""
    plain = weighted = Real.of(0.0)
    for k in reversed(range(_NODES)):
        whole, half = (k * _STEP) ** 2, ((k + 0.5) * _STEP) ** 2
        node = where(shifted, half, whole)
        weight = where(shifted, math.exp(-half), math.exp(-whole) * (1 if k else 0.5))
        gap = difference - node
        term = weight / multiply_add(gap, gap, product * product)
        plain, weighted = plain + term, multiply_add(term, node, weighted)
    return plain, weighted


def code(x: Real, y: Real) -> tuple[Real, Real]:
    height = abs(y)
    steps = x * (1 / _STEP)
    offset = steps - rint(steps)
    shifted = abs(offset) < 0.25
    difference, product = (x - height) * (x + height), 2 * x * height
    plain, weighted = _sums(shifted, difference, product)
    common, scale = multiply_add(x, x, y * y) * plain, 2 * _STEP / math.pi
    real = scale * y * (common + weighted)
    imag = scale * x * (common - weighted)

    # The residue is 2 exp(-z²) / (1 + q), with q = ±exp(-2πiz / step).
    reach = math.pi / _STEP
    cos, sin = cos_sin(2 * math.pi * offset)
    size = exp(2 * reach * at_most(height, reach)) * where(shifted, 1.0, -1.0)
    across, along = multiply_add(size, cos, 1.0), size * sin
    inverse = where(
        height < reach, 2 / multiply_add(across, across, along * along), 0.0
    )
    # Below the axis, w(z) = 2 exp(-z²) - conj(w(conj z)).
    across = where(y < 0, 2 - across * inverse, across * inverse)
    along = along * inverse
    matters = (difference < _UNDERFLOW) & ((height < reach) | (y < 0))
    bell = where(matters, exp(-difference), 0.0)
    cos, sin = cos_sin(where(matters, copysign(1.0, y) * product, 0.0))
    return (
        multiply_add(bell, multiply_add(across, cos, along * sin), real),
        multiply_add(bell, multiply_add(along, cos, -across * sin), imag),
    )

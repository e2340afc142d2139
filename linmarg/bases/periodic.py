"""Sinusoids and Fourier series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from .._algebra import double_double
from .._algebra.common import Array, Numbers
from .._algebra.double_double import DoubleDouble
from .._compiler.elementary.trigonometry import LARGEST_PHASE
from .._compiler.tracing.tracer import Tracer, assume
from .._input.arrays import read_only
from .._input.functions import Values, is_linmargs, parameters_of
from .._input.tables import X, numbers
from .builtin import POSITIVE, BuiltIn, BuiltInTerm, as_order, optional_names, setting
from .terms import Term


class _Harmonics(BuiltIn):
    """Columns cos, sin for each of the first few multiples of a frequency."""

    @property
    def _rate(self) -> str:
        """The name of the setting that gives the frequency."""
        return "period"

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        shifted = self._shifted(x, parameters)
        farthest = (
            np.abs(shifted)
            if isinstance(shifted, Tracer)
            else np.abs(shifted).max(initial=0.0)
        )
        rates = self._turns_per_unit(parameters)
        assume(farthest * abs(rates[-1][0]) < LARGEST_PHASE)
        waves = (double_double.cos_sin_of_turns(shifted, *rate) for rate in rates)
        return [column for cos_and_sin in waves for column in cos_and_sin]

    def _residues(self, x: X, values: Values) -> list[Numbers]:
        """For a period far longer than the data, cos is one but for its last digits."""
        residues: list[Numbers] = []
        for rate in self._turns_per_unit(values):
            turns = double_double.times(self._shifted(x, values), rate)
            angle = double_double.angle_of(turns)
            lost = (1 - np.cos(angle)) - 2 * np.sin(0.5 * angle) ** 2
            residues += [np.where(np.abs(angle) < 0.5, lost, 0.0), 0.0]
        return residues

    def _shifted(self, x: X, values: Values) -> Numbers:
        return numbers(x, type(self).__name__) - self._value("x0", values)

    def _turns_per_unit(self, values: Values) -> list[DoubleDouble]:
        """The frequency of each harmonic."""
        value = self._value(self._rate, values)
        first: DoubleDouble = value, 0.0
        if self._rate == "period":
            first = double_double.reciprocal(value)
        elif self._rate == "omega":
            first = double_double.times(value, double_double.PER_RADIAN)
        multiples = range(2, len(self.names) // 2 + 1)
        return [first, *(double_double.times(float(k), first) for k in multiples)]


class Waves(NamedTuple):
    """A term that is nothing but the harmonics of one frequency, at some x."""

    #: Measured from where the phase is zero.
    x: Array
    span: float
    harmonics: int
    #: The frequency for a batch, in turns for each unit of x.
    rate: Callable[[Values], DoubleDouble]


def waves_of(term: Term, x: X) -> Waves | None:
    if not isinstance(term, BuiltInTerm) or not isinstance(term.basis, _Harmonics):
        return None
    basis = term.basis
    if not is_linmargs(type(basis).columns) or parameters_of(term.settings()["x0"]):
        return None

    def rate(values: Values) -> DoubleDouble:
        high, low = basis._turns_per_unit(term.arguments(values))[0]
        return np.ravel(high), np.ravel(low)

    shifted = np.asarray(basis._shifted(term.view.x(x), {}))
    span = float(np.ptp(shifted)) if len(shifted) else 0.0
    return Waves(shifted, span, len(term.names) // 2, rate) if span else None


@attrs.frozen(eq=False, repr=False, slots=False)
class Sinusoid(_Harmonics):
    """Columns cos and sin of ``2π (x - x0) / period``, for each harmonic.

    Give one of ``period``, ``frequency`` (cycles per unit of x) and ``omega``
    (radians per unit of x), as a number, a parameter's name or a function. The default
    names are cos, sin, and for several harmonics cos1, sin1, cos2, …

    Examples
    --------
    >>> Sinusoid(period="P", harmonics=2).names
    ('cos1', 'sin1', 'cos2', 'sin2')
    """

    period: object = setting("length", None, POSITIVE)
    frequency: object = setting("frequency", None, kw_only=True)
    omega: object = setting("angular frequency", None, kw_only=True)
    harmonics: int = attrs.field(default=1, kw_only=True)
    x0: object = setting("position", 0, kw_only=True)
    names: tuple[str, ...] = attrs.field(
        default=None, converter=optional_names, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if sum(v is not None for v in (self.period, self.frequency, self.omega)) != 1:
            raise TypeError(
                "Sinusoid takes exactly one of period=, frequency= and omega="
            )
        super().__attrs_post_init__()
        count = vars(self)["harmonics"] = as_order(self.harmonics, "harmonics")
        labels = range(1, count + 1) if count > 1 else [""]
        self._name_columns(f"{kind}{k}" for k in labels for kind in ("cos", "sin"))

    @property
    def _rate(self) -> str:
        if self.period is not None:
            return "period"
        return "frequency" if self.omega is None else "omega"


@attrs.frozen(eq=False, repr=False, slots=False)
class Fourier(_Harmonics):
    """The first ``modes`` terms of a Fourier series, without its constant.

    The default names are a1, b1, a2, … for the cos and sin terms. Under a prior whose
    std is a function of `frequencies`, it is a stationary Gaussian process.
    """

    period: object = setting("length", demand=POSITIVE)
    modes: int = attrs.field(default=attrs.NOTHING)  # type: ignore[assignment]
    x0: object = setting("position", 0)
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        count = vars(self)["modes"] = as_order(self.modes, "modes")
        self._name_columns(f"{kind}{k + 1}" for k in range(count) for kind in "ab")

    @property
    def frequencies(self) -> Array:
        """The frequency of each column, in cycles per unit of x."""
        if not isinstance(self.period, float):
            raise ValueError("frequencies needs a period that is a plain number")
        return read_only(np.repeat(np.arange(1, self.modes + 1), 2) / self.period)

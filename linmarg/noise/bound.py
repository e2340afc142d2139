"""The noise of one data set, with its scale and jitter, on the rows that are kept."""

from __future__ import annotations

import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.covariance import NotPositiveError, Whitener
from .._algebra.structured import scaled
from .._input.arrays import not_positive
from .._input.functions import Setting, Values, parameters_of, require_at, value_of
from .._input.messages import describe
from .._input.tables import X
from .base import Noise, factor_noise, is_built_in
from .matrices import DiagonalNoise


def checked_level(setting: Setting, name: str, values: Values) -> Numbers:
    """The value of a scale or a jitter."""
    value = value_of(setting, values)
    good = (value >= 0) & (value < np.inf)
    require_at(good, value, name, "finite and not negative", values)
    return value


class BoundNoise:
    """The covariance scale² C + jitter² I, factored only once if it can be."""

    def __init__(
        self,
        noise: Noise,
        x: X,
        kept: Array,
        scale: Setting | None,
        jitter: Setting | None,
    ) -> None:
        self._noise, self._x, self._kept = noise, x, kept
        self.scale = 1.0 if scale is None else scale
        self.jitter = 0.0 if jitter is None else jitter
        self.parameters = parameters_of(jitter, scale, *noise.parameters)
        self.is_independent = isinstance(noise, DiagonalNoise) and is_built_in(noise)
        mixes = parameters_of(jitter) or (jitter and parameters_of(scale))
        #: Whether parameters change it by more than an overall scale.
        self.changes_shape = bool(mixes or noise.parameters)
        self._fixed: Whitener | None = None
        if jitter is not None and not noise.parameters:
            self.bare()  # A jitter must not hide a negative eigenvalue.
        if not self.changes_shape:
            self.fixed()

    def _factor(self, scale: float, jitter: float, values: Values) -> Whitener:
        try:
            return factor_noise(self._noise, self._x, self._kept, scale, jitter, values)
        except NotPositiveError:
            raise not_positive(f"the noise cov{describe(values)}") from None

    def scale_at(self, values: Values) -> Numbers:
        return checked_level(self.scale, "scale", values)

    def jitter_at(self, values: Values) -> Numbers:
        return checked_level(self.jitter, "jitter", values)

    def bare(self) -> Whitener:
        """C alone, if it has no parameters."""
        return self._factor(1.0, 0.0, {})

    def fixed(self) -> Whitener:
        """Noise that does not change its shape, without any scale that varies."""
        if self._fixed is None:
            scale = 1.0 if parameters_of(self.scale) else _number(self.scale_at({}))
            self._fixed = self._factor(scale, _number(self.jitter_at({})), {})
        return self._fixed

    def at(self, values: Values) -> Whitener:
        if not self.parameters:
            return self.fixed()
        scale = _number(self.scale_at(values))
        if self.changes_shape:
            return self._factor(scale, _number(self.jitter_at(values)), values)
        return scaled(self.fixed(), scale)

    def __getstate__(self) -> dict[str, object]:
        # The factor of a user's noise holds a closure.
        return vars(self) if is_built_in(self._noise) else vars(self) | {"_fixed": None}


def _number(value: Numbers) -> float:
    return float(np.asarray(value).item())

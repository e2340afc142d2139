"""A family bound to the rows of some data: its density, slopes and residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import special

from ._algebra.common import Array
from ._compiler.graph.derivatives import with_slopes
from ._compiler.graph.trace import Call, Leaf, LeafKind, Trace
from ._compiler.tracing.branches import trace
from ._input.functions import Values, as_traced, signature_parameters, snapshot
from ._runtime.errors import InputWarning, warn
from .families import Censored, Family, Poisson, StudentT

#: A trace, or a curve by itself, may differ from a plain call by this in ln density.
_AGREEMENT = 1e-9
#: Differences step by this share of the width of the density. Rounding and truncation
#: then each leave the curvature about seven digits.
_STEP = 1e-3
#: A step is fitted to that width at most so many times, by at most this factor each.
_STEP_TRIALS, _STEP_CHANGE = 12, 30.0
#: With σ = √y a fit is low by about one count a bin, which is 4% at this count.
_SMALL_COUNT = 25
#: In fewer different counts than this, σ may equal √y by chance.
_FEWEST_COUNTS = 3


class Expansion(NamedTuple):
    """ln density of each row, and its first and second derivatives against the mean."""

    value: Array
    slope: Array
    curvature: Array


class _TracedSlopes:
    """What does not depend on the mean is worked out first, and needs no slopes."""

    def __init__(self, found: Trace) -> None:
        varies: list[bool] = []
        for step in found.steps:
            is_mean = step == Leaf(LeafKind.PARAMETER, "mean")
            varies.append(
                any(varies[i] for i in step.operands)
                if isinstance(step, Call)
                else is_mean
            )
        fixed = [
            i
            for i, s in enumerate(found.steps)
            if isinstance(s, Call) and not varies[i]
        ]
        steps = list(found.steps)
        for i in fixed:
            steps[i] = Leaf(LeafKind.PARAMETER, f"#{i}")
        self._names = [f"#{i}" for i in fixed]
        self._fixed = attrs.evolve(found, outputs=tuple(fixed)).select(
            range(len(fixed)), with_conditions=False
        )
        rest = attrs.evolve(found, steps=tuple(steps)).select([0], with_conditions=True)
        self._first = once = with_slopes(rest, ["mean"])
        self._second = once and with_slopes(
            once.select([1], with_conditions=True), ["mean"]
        )

    def __call__(self, arguments: Values) -> tuple[Array, ...] | None:
        """The value and two derivatives, with NaN where the trace does not hold."""
        first, second = self._first, self._second
        if first is None or second is None:
            return None
        steps = self._fixed.evaluate(arguments)
        fixed = (steps[i] for i in self._fixed.outputs)
        arguments = arguments | dict(zip(self._names, fixed, strict=True))
        first = first.select([0], with_conditions=False)
        value = first.evaluate(arguments)[first.outputs[0]]
        steps = second.evaluate(arguments)
        for condition in second.conditions:
            value = np.where(steps[condition], value, np.nan)
        return value, *(steps[i] for i in second.outputs)


class BoundFamily:
    """``y`` has all the rows on its last axis, and NaN where it is missing.

    The methods take arrays that broadcast. Their last axis has all the rows too, or
    only those that ``kept`` marks. Where y is NaN, the density and its slopes are zero.
    """

    def __init__(self, family: object, y: Array, kept: Array | None = None) -> None:
        if not isinstance(family, Family):
            raise TypeError(
                "family must be an instance of linmarg.families.Family, such as "
                f"Poisson(), not {family!r}"
            )
        name = type(family).__name__
        if not callable(getattr(family, "log_density", None)):
            raise TypeError(f"{name} must define log_density(self, y, mean, ...)")
        if np.iscomplexobj(y):
            raise TypeError("a family cannot be combined with complex y")
        names = signature_parameters(family.log_density)
        if names[:2] != ("y", "mean"):
            raise TypeError(f"{name}.log_density must take y and mean first")
        if isinstance(family, Poisson | Censored):
            family._check(y)
        #: A subclass may have another density, so it is treated as any user's family.
        self.is_built_in = type(family) in (Poisson, StudentT, Censored)
        #: Whether ln density is known to be concave in the mean, with one mode.
        self.is_concave = type(family) in (Poisson, Censored)
        self.family: Any = family if self.is_built_in else snapshot(family)
        self.takes_sigma = "sigma" in names
        self.parameters = tuple(name for name in names[2:] if name != "sigma")
        self._size = y.shape[-1]
        self._kept = None if kept is None or kept.all() else kept
        self._traced: list[_TracedSlopes | None] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": []}

    def _on_all_rows(
        self, function: Callable[[Values], tuple[Any, ...]], *given: Any
    ) -> list[Array]:
        """A family may hold an array for all the rows, so it gets them all."""
        y, mean, sigma, values = given
        arguments = {"y": y, "mean": mean} | {k: values[k] for k in self.parameters}
        if self.takes_sigma:
            if sigma is None:
                raise TypeError(f"{self.family!r} needs sigma")
            arguments["sigma"] = sigma
        arguments = {k: np.asarray(v, float) for k, v in arguments.items()}
        if self._kept is not None:
            nearest = np.maximum(np.cumsum(self._kept) - 1, 0)
            for name, array in arguments.items():
                if array.shape[-1:] not in ((), (1,)):
                    arguments[name] = array[..., nearest]
        shape = np.broadcast_shapes(
            (self._size,), *(array.shape for array in arguments.values())
        )
        with np.errstate(all="ignore"):
            found = [np.broadcast_to(part, shape) for part in function(arguments)]
        if (missing := np.isnan(arguments["y"])).any():
            found = [np.where(missing, 0.0, part) for part in found]
        return found if self._kept is None else [p[..., self._kept] for p in found]

    def _value(self, arguments: Values) -> Array:
        value = np.asarray(self.family.log_density(**arguments), float)
        if not self.is_built_in:
            shape = np.broadcast_shapes(*(np.shape(v) for v in arguments.values()))
            shape = np.broadcast_shapes(shape, (self._size,))
            if value.size != math.prod(shape):
                raise ValueError(
                    f"{self.family!r}.log_density returned shape {value.shape}, but "
                    f"must return a value for each row, of shape {shape}"
                )
            if value.size > self._size:
                self._require_same_alone(arguments, value)
        return np.asarray(np.fmax(value, -np.inf))  # NaN becomes -inf.

    def _require_same_alone(self, arguments: Values, value: Array) -> None:
        """Code that sums over a whole batch would mix its curves."""

        def last(array: Array) -> Array:
            return np.asarray(array[(slice(-1, None),) * (array.ndim - 1)])

        alone = self.family.log_density(**{k: last(v) for k, v in arguments.items()})
        if not np.allclose(alone, last(value), _AGREEMENT, _AGREEMENT, equal_nan=True):
            raise ValueError(
                f"{self.family!r}.log_density gives other values for many curves at "
                "once than for one. It must work on each entry by itself."
            )

    def log_density(
        self, y: Any, mean: Any, sigma: Any = None, values: Values | None = None
    ) -> Array:
        """That of each row. It is -inf where the mean is impossible."""
        given = y, mean, sigma, values
        return self._on_all_rows(lambda known: (self._value(known),), *given)[0]

    def expansion(
        self, y: Any, mean: Any, sigma: Any = None, values: Values | None = None
    ) -> Expansion:
        """The slopes mean nothing where the value is -inf."""
        return Expansion(*self._on_all_rows(self._expand, y, mean, sigma, values))

    def _expand(self, arguments: Values) -> tuple[Array, ...]:
        value = self._value(arguments)
        if self.is_built_in:
            return value, *self.family._slopes(**arguments)
        if not self._traced:
            self._traced = [self._trace(arguments)]
        found = self._traced[0](arguments) if self._traced[0] else None
        if found is None:
            return value, *self._differences(arguments, value)
        traced, slope, curvature = found
        agrees = np.abs(traced - value) <= _AGREEMENT * (1 + np.abs(value))
        is_good = (agrees & np.isfinite(slope + curvature)) | np.isinf(value)
        if is_good.all():
            return value, slope, curvature
        rough = self._differences(arguments, value)
        return value, *map(np.where, 2 * [is_good], (slope, curvature), rough)

    def _trace(self, arguments: Values) -> _TracedSlopes | None:
        alternate = np.arange(self._size) % 2

        def density(values: Values) -> list[Any]:
            # A choice by row makes all that follows differ by row.
            rows = {
                name: v if name in self.parameters else np.where(alternate, v, v)
                for name, v in values.items()
            }
            return [as_traced(self.family.log_density, None, values)[0](**rows)]

        batch = {k: np.full((1, 1), np.ravel(v)[0]) for k, v in arguments.items()}
        found = trace(density, list(batch), self._size, batch)
        if isinstance(found, str) or found.reduces:
            return None
        return _TracedSlopes(found)

    def _differences(self, arguments: Values, value: Array) -> tuple[Array, Array]:
        """Central ones, with a step that is fitted to each row's density."""
        mean = arguments["mean"]
        width = arguments.get("sigma", np.where(mean == 0, 1.0, np.abs(mean)))
        step = _STEP * width * np.ones_like(value)
        is_open = np.isfinite(value)
        slope, curvature = np.zeros((2, *value.shape))
        for _ in range(_STEP_TRIALS):
            step = (mean + step) - mean
            up, down = (
                self._value(arguments | {"mean": mean + move}) - value
                for move in (step, -step)
            )
            is_inside = np.isfinite(up + down)
            slope = np.where(is_open & is_inside, (up - down) / (2 * step), slope)
            curvature = np.where(is_open & is_inside, (up + down) / step**2, curvature)
            size = np.maximum(np.sqrt(np.abs(up + down)), np.abs(up - down) / 2) / _STEP
            is_open &= ~(is_inside & (size > 0.1) & (size < 10))
            if not is_open.any():
                break
            size = np.where(is_inside, size, _STEP_CHANGE)
            step = step / np.clip(size, 1 / _STEP_CHANGE, _STEP_CHANGE)
        return slope, curvature

    def saturated(
        self, y: Any, sigma: Any = None, values: Values | None = None
    ) -> Array:
        """ln density where the mean is y, or 0 for a limit. NaN if that is impossible.

        The deviance is twice the sum of this less `log_density`.
        """

        def best(arguments: Values) -> tuple[Array]:
            value = self._value(arguments)
            if isinstance(self.family, Censored):
                value = np.where(self.family._side, 0.0, value)
            return (np.where(np.isfinite(value), value, np.nan),)

        return self._on_all_rows(best, y, y, sigma, values)[0]

    def residuals(
        self,
        y: Any,
        mean: Any,
        sigma: Any = None,
        rng: np.random.Generator | None = None,
    ) -> Array | None:
        """The normal deviates with the quantiles of y, or None for a user's family.

        A count or a limit spans a range of quantiles. With ``rng`` one is drawn from
        it, so that the right model gives exactly N(0, 1). Without, it is the middle.
        """
        if not self.is_built_in:
            return None

        def deviates(arguments: Values) -> tuple[Array]:
            shape = np.broadcast_shapes(*(v.shape for v in arguments.values()))
            share = 0.5 if rng is None else rng.random(shape)
            below, above = self.family._tails(**arguments, share=share)
            return (np.where(below < 0.5, special.ndtri(below), -special.ndtri(above)),)

        return self._on_all_rows(deviates, y, mean, sigma, None)[0]


def warn_of_root_errors(y: Array, sigma: Array) -> None:
    """Warn if y are small counts, and sigma is their root. Empty bins may have any."""
    y, sigma = np.broadcast_arrays(y, sigma)
    if np.iscomplexobj(y):
        return
    kept = np.isfinite(y) & np.isfinite(sigma) & (y != 0)
    counts, errors = y[kept], sigma[kept]
    if not (len(counts) and abs(errors[0] ** 2 - counts[0]) <= 1e-3 * counts[0]):
        return  # Most data leave here, at no cost.
    if (
        (counts == np.rint(counts)).all()
        and np.allclose(errors**2, counts, rtol=1e-3, atol=0)
        and np.quantile(counts, 0.25) < _SMALL_COUNT
        and len(np.unique(counts)) >= _FEWEST_COUNTS
    ):
        warn(
            "sigma is the square root of y, and many of these counts are below "
            f"{_SMALL_COUNT}. That biases the fit low and makes its evidence wrong. "
            "Pass family=linmarg.families.Poisson() in place of sigma.",
            InputWarning,
        )

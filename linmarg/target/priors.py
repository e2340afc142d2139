"""Priors on single parameters, behind one small interface.

The commonest scipy families are evaluated here directly, because a frozen scipy
distribution takes longer for one call than the batch path for a thousand samples.
"""

from __future__ import annotations

import math
import sys
import weakref
from typing import Any

import attrs
import numpy as np

from .._algebra.angles import TURN
from .._algebra.common import LOG_2PI, Array
from .._input.arrays import as_number
from .._runtime.pickling import HoldsDistributions
from .prior_checks import density_problem, draws_problem

#: A draw may pass a bound by this share of the bound's size, through rounding alone.
_ROUNDING = 1e-12
#: The distributions that have passed their checks, which a survey would else repeat.
_checked: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()


def _as_angle(value: Any) -> float:
    return as_number(value, "low", "rad")


@attrs.frozen
class UniformAngle:
    """A uniform prior on ``[low, low + 2π)``, which samplers treat as a circle."""

    low: float = attrs.field(default=0.0, converter=_as_angle)


class Marginal(HoldsDistributions):
    """Any continuous scipy distribution, frozen or of the newer classes."""

    _HELD = "_distribution"
    circular = False

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self.low, self.high = map(float, distribution.support())
        self.log_scale = False
        if 0 < 10 * self.low < self.high < np.inf:
            median = self.quantile(np.array(0.5))
            self.log_scale = bool(median < (self.low * self.high**3) ** 0.25)

    @property
    def is_lasting(self) -> bool:
        """Whether its density runs no code of a user's, which might change."""
        given = getattr(self, "_distribution", self)
        family = type(getattr(given, "dist", given))
        return family.__module__.startswith(("scipy.", "linmarg."))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = self._draw(rng, count)
        slack = _ROUNDING * np.nan_to_num(np.abs([self.low, self.high]), posinf=0).max()
        strays = draws[~((draws >= self.low - slack) & (draws <= self.high + slack))]
        if len(strays):
            raise ValueError(
                f"a prior drew {strays[0]}, outside its support ({self.low}, "
                f"{self.high})"
            )
        return draws

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        distribution = self._distribution
        if not hasattr(distribution, "rvs"):
            return np.asarray(distribution.sample(count, rng=rng))
        if not hasattr(distribution, "dist"):
            return np.asarray(distribution.rvs(size=count, random_state=rng))
        # scipy wraps the draws of circular families after it has shifted them.
        shapes = _arguments(distribution)
        loc = shapes.pop("loc", 0.0)
        scale = shapes.pop("scale", 1.0)
        return np.asarray(
            distribution.dist.rvs(size=count, random_state=rng, **shapes) * scale + loc
        )

    def quantile(self, share: Array) -> Array:
        method = getattr(self._distribution, "ppf", None) or self._distribution.icdf
        return np.asarray(method(share))

    def log_density(self, x: Array) -> Array | float:
        """Valid between `low` and `high`."""
        return np.asarray(self._distribution.logpdf(x))

    def cumulative(self, x: Array) -> Array:
        """The share of the prior below x, between `low` and `high`."""
        return np.asarray(self._distribution.cdf(x))

    def gaussian(self) -> tuple[float, float] | None:
        """Its mean and deviation, if it is a Gaussian."""
        return None


class _Uniform(Marginal):
    def __init__(self, loc: float = 0.0, scale: float = 1.0) -> None:
        self.low = loc
        self.high = loc + scale
        self.log_scale = False

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.quantile(rng.random(count))

    def quantile(self, share: Array) -> Array:
        return np.asarray(self.low + (self.high - self.low) * share)

    def log_density(self, x: Array) -> Array | float:
        return -math.log(self.high - self.low)

    def cumulative(self, x: Array) -> Array:
        return np.asarray((x - self.low) / (self.high - self.low))


class Range(_Uniform):
    """A uniform prior that needs no scipy. An infinite one serves only to polish."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high, self.log_scale = low, high, False

    def quantile(self, share: Array) -> Array:
        if math.isinf(self.high - self.low):
            raise ValueError(
                "to be sampled, each nonlinear parameter needs finite bounds"
            )
        return super().quantile(share)

    def log_density(self, x: Array) -> Array | float:
        return 0.0 if math.isinf(self.high - self.low) else super().log_density(x)

    def __repr__(self) -> str:
        return f"uniform from {self.low:g} to {self.high:g}"


class _Angle(_Uniform):
    circular = True


class _LogUniform(_Uniform):
    def __init__(self, a: float, b: float) -> None:
        self.low, self.high, self.log_scale = a, b, True
        self._width = math.log(b) - math.log(a)

    def quantile(self, share: Array) -> Array:
        x = np.exp(math.log(self.low) + self._width * share)
        return np.asarray(np.clip(x, self.low, self.high))

    def log_density(self, x: Array) -> Array | float:
        return np.asarray(-np.log(x) - math.log(self._width))

    def cumulative(self, x: Array) -> Array:
        return np.asarray(np.log(x / self.low) / self._width)


class _Normal(Marginal):
    def __init__(self, distribution: Any, loc: float = 0.0, scale: float = 1.0) -> None:
        super().__init__(distribution)
        self._loc, self._scale = loc, scale

    def log_density(self, x: Array) -> Array | float:
        squares = ((x - self._loc) / self._scale) ** 2
        return -0.5 * (squares + LOG_2PI) - math.log(self._scale)

    def gaussian(self) -> tuple[float, float] | None:
        return self._loc, self._scale


class _Laplace(Marginal):
    """scipy takes the logarithm of this density, which underflows in the tails."""

    def __init__(self, distribution: Any, loc: float = 0.0, scale: float = 1.0) -> None:
        super().__init__(distribution)
        self._loc, self._scale = loc, scale

    def log_density(self, x: Array) -> Array | float:
        distance = np.abs(x - self._loc) / self._scale
        return np.asarray(-distance - math.log(2 * self._scale))


class _VonMises(Marginal):
    """scipy repeats this density along the whole line. One turn of it is the prior."""

    def __init__(self, distribution: Any, loc: float, scale: float) -> None:
        self._distribution = distribution
        self.log_scale = False
        self.circular = scale == 1
        self.low = loc - math.pi * scale
        self.high = loc + math.pi * scale


class _Beta(Marginal):
    def __init__(self, distribution: Any, a: float, b: float) -> None:
        self._distribution, self._a, self._b = distribution, a, b
        self.low, self.high, self.log_scale = 0.0, 1.0, False

    def log_density(self, x: Array) -> Array | float:
        from scipy.special import xlog1py, xlogy

        a, b = self._a, self._b
        norm = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return np.asarray(norm + xlogy(a - 1, x) + xlog1py(b - 1, -x))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Algorithm BA of Cheng (1978, CACM 21, 317), which is exact and vectorizes."""
        a, b = self._a, self._b
        if not 0.5 <= min(a, b) <= max(a, b) <= 1e4:
            return rng.beta(a, b, count)
        power = (
            min(a, b)
            if min(a, b) <= 1
            else math.sqrt((2 * a * b - a - b) / (a + b - 2))
        )
        shift = (a + b) * math.log(a + b) - math.log(4)
        parts, needed = [np.zeros(0)], count
        while needed > 0:
            u, test = rng.random((2, needed + needed // 3 + 64))
            with np.errstate(divide="ignore", invalid="ignore"):
                v = np.log(u / (1 - u)) / power
                w = a * np.exp(v)
                total = b + w
                bound = shift + (a + power) * v - (a + b) * np.log(total)
                parts.append(np.compress(np.log(u * u * test) < bound, w / total))
            needed -= len(parts[-1])
        return np.concatenate(parts)[:count]


def _arguments(frozen: Any) -> dict[str, float]:
    order = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(order, frozen.args, strict=False)) | frozen.kwds
    return {name: float(value) for name, value in given.items()}


def _draws_from_quantiles(prior: Any) -> bool:
    """scipy's way for a family with no method of its own: slow, but never wrong."""
    family = getattr(prior, "dist", prior)
    methods = [getattr(type(family), name, None) for name in ("rvs", "_rvs")]
    return all(
        getattr(m, "__module__", "").endswith("_distn_infrastructure") for m in methods
    )


def _checked_marginal(prior: Any, what: str) -> Marginal:
    marginal = Marginal(prior)
    has_quantiles = hasattr(prior, "ppf") or hasattr(prior, "icdf")
    if has_quantiles and _checked.get(id(prior)) is not prior:
        with np.errstate(all="ignore"):
            problem = density_problem(marginal)
            if not problem and not _draws_from_quantiles(prior):
                problem = draws_problem(marginal)
        if problem:
            raise ValueError(f"{what} is not one distribution: {problem}")
        _checked[id(prior)] = prior
    return marginal


def _fast(prior: Any) -> Marginal | None:
    stats = sys.modules.get("scipy.stats")
    family = getattr(prior, "dist", None)
    if stats is None or family is None:
        return None
    arguments = _arguments(prior)
    if type(family) is type(stats.vonmises) and family.name == "vonmises":
        return _VonMises(prior, arguments.get("loc", 0.0), arguments.get("scale", 1.0))
    if type(family) is type(stats.uniform):
        return _Uniform(**arguments)
    if type(family) is type(stats.norm):
        return _Normal(prior, **arguments)
    if type(family) is type(stats.laplace):
        return _Laplace(prior, **arguments)
    if arguments.pop("loc", 0) != 0 or arguments.pop("scale", 1) != 1:
        return None
    if type(family) is type(stats.loguniform):
        return _LogUniform(**arguments)
    return _Beta(prior, **arguments) if type(family) is type(stats.beta) else None


def is_distribution(prior: Any) -> bool:
    return isinstance(prior, UniformAngle | Range) or hasattr(prior, "support")


def as_marginal(prior: Any, name: str) -> Marginal:
    if isinstance(prior, Range):
        return prior
    if isinstance(prior, UniformAngle):
        return _Angle(prior.low, TURN)
    what = f"the prior on {name!r}"
    arguments = [*getattr(prior, "args", ()), *getattr(prior, "kwds", {}).values()]
    if any(hasattr(argument, "unit") for argument in arguments):
        raise TypeError(
            f"{what} has units. Give it plain numbers in the model's units."
        )
    discrete = any("Discrete" in kind.__name__ for kind in type(prior).__mro__)
    if discrete or not hasattr(prior, "logpdf"):
        raise TypeError(f"{what} must be a continuous distribution, not {prior!r}")
    try:
        low, high = prior.support()
    except TypeError:
        raise TypeError(f"{what} needs its arguments: call it, to freeze it") from None
    if np.ndim(low) or not low < high:
        raise ValueError(
            f"{what} has the support ({low}, {high}). Its arguments must be valid, and "
            "one number each."
        )
    return _fast(prior) or _checked_marginal(prior, what)

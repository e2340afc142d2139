"""`curve_fit`: scipy's call, built on a basis, a likelihood and `optimize`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._input.alignment import in_order
from .._input.arrays import Seed, as_array, as_number, require_known
from .._input.messages import listing
from .._input.seeds import as_seed
from .._input.tables import X, column_names
from .._runtime.clock import Clock
from ..bases import Basis
from ..fitting.optimize import optimize, warn_of_fit
from ..gaussian import Gaussian
from ..likelihood import Likelihood
from ..model import LinearGaussianModel
from ..posterior import MarginalPosterior, target_of
from ..prior import GaussianPrior
from ..results.best_fit import BestFit
from ..target.bounds import read_range
from ..target.priors import Range
from .splitting import Split, find_linear

#: A function with no linear parameter is one column, with this coefficient frozen at
#: one.
_WHOLE = "(whole function)"
_UNBOUNDED = -math.inf, math.inf


class _Columns(Basis):
    """The columns of a split function. ``as_given`` turns x into what it takes."""

    def __init__(self, split: Split, as_given: Callable[[X], object]) -> None:
        self._split, self._as_given = split, as_given
        self.names = split.linear or (_WHOLE,)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(
            name for name in self._split.names if name not in self._split.linear
        )

    def columns(self, x: X, *args: object, **parameters: object) -> list[Numbers]:
        parts = self._split.parts(self._as_given(x), parameters)
        return [parts.get(name, 0.0) for name in self._split.linear or [None]]

    def rest(self) -> Callable[..., Numbers]:
        """The part with no coefficient, as a function for ``mean=``."""

        def rest(x: X, /, **parameters: object) -> Numbers:
            return self._split.parts(self._as_given(x), parameters).get(None, 0.0)

        only = inspect.Parameter("x_", inspect.Parameter.POSITIONAL_ONLY)
        named = (
            inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY)
            for n in self.parameters
        )
        rest.__signature__ = inspect.Signature([only, *named])  # type: ignore[attr-defined]
        return rest

    def __repr__(self) -> str:
        return f"<the columns of {getattr(self._split.function, '__name__', 'f')}>"


@attrs.frozen(eq=False, repr=False, slots=False)
class CurveFit:
    """What `curve_fit` returns. It unpacks as ``popt, pcov``, in the order of ``f``."""

    _popt: Array
    _pcov: Array
    #: The names of the parameters that were found to be linear.
    linear: tuple[str, ...]
    #: The same fit with names, errors, χ², rivals and checks.
    best: BestFit
    _make_target: Callable[[], MarginalPosterior]

    @cached_property
    def target(self) -> MarginalPosterior:
        """The posterior, with uniform priors over the nonlinear parameters' bounds.

        Unless ``absolute_sigma`` was set, its errors are scaled as those of ``pcov``
        are.
        """
        return self._make_target()

    def __iter__(self) -> Iterator[Array]:
        return iter((self._popt, self._pcov))

    def __getitem__(self, index: int) -> Array:
        return (self._popt, self._pcov)[index]

    def __len__(self) -> int:
        return 2

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "target": self.target, "_make_target": None}

    def __repr__(self) -> str:
        return repr(self.best.summary())


def _parameter_names(f: Callable[..., object], p0: Any) -> tuple[str, ...]:
    """As in scipy, the length of p0 decides how many arguments are fitted."""
    arguments = list(inspect.signature(f).parameters.values())
    positional = (
        inspect.Parameter.POSITIONAL_ONLY,
        inspect.Parameter.POSITIONAL_OR_KEYWORD,
    )
    names = [argument.name for argument in arguments if argument.kind in positional][1:]
    if p0 is not None and not isinstance(p0, Mapping | BestFit):
        count = np.size(p0)
        rest = [a.name for a in arguments if a.kind is a.VAR_POSITIONAL]
        names += [f"{stem}{i}" for stem in rest for i in range(count - len(names))]
        if count > len(names):
            raise ValueError(
                f"p0 has {count} values, but f takes only {listing(names)}"
            )
        names = names[:count]
    if not names:
        raise ValueError(
            "f must name its parameters after x, or p0 must say how many it has"
        )
    return tuple(names)


def _read_start(p0: object, names: tuple[str, ...]) -> dict[str, float]:
    if p0 is None:
        return {}
    if isinstance(p0, BestFit):
        return {name: p0[name] for name in names}
    if isinstance(p0, Mapping):
        require_known(p0, names, "parameter in p0:")
        return {name: as_number(value, f"p0[{name!r}]") for name, value in p0.items()}
    return dict(
        zip(
            names,
            as_array(in_order(p0, names, "p0"), "p0").ravel().tolist(),
            strict=True,
        )
    )


def _read_bounds(bounds: Any, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if len(pair) != 2 or any(np.size(end) not in (1, len(names)) for end in pair):
            raise ValueError(
                "bounds must be a mapping by name, or (lows, highs) for "
                f"{listing(names)}"
            )
        ends = (np.broadcast_to(np.ravel(end), len(names)) for end in pair)
        bounds = dict(zip(names, zip(*ends, strict=True), strict=True))
    require_known(bounds or {}, names, "parameter in the bounds:")
    return dict.fromkeys(names, _UNBOUNDED) | {
        k: read_range(v, k) for k, v in (bounds or {}).items()
    }


def _rows_first(xdata: Any, rows: int) -> tuple[object, Callable[[X], object]]:
    """x with a row for each point, and the way back to what f expects."""
    if isinstance(xdata, list | tuple | np.ndarray) or hasattr(xdata, "dtype"):
        shape: tuple[int, ...] = () if column_names(xdata) else np.shape(xdata)
        if len(shape) == 2 and shape[1] == rows:  # scipy has a row for each predictor.
            return np.transpose(xdata), np.transpose
        if shape[:1] == (rows,):
            return xdata, np.asanyarray
    index = np.arange(rows)

    def as_given(x: X) -> object:
        if not np.array_equal(x, index):
            raise ValueError(
                "this xdata is passed to f whole, so no row can be left out or added"
            )
        return xdata

    return index, as_given


def _examples(
    start: dict[str, float], ranges: dict[str, tuple[float, float]]
) -> list[dict[str, float]]:
    """Two plausible sets of values, at which to try the function."""

    def value(name: str, share: float) -> float:
        low, high = ranges[name]
        if name in start:
            return start[name]
        if math.isinf(high - low):
            return min(max(2 * share, low + share), high - share)
        return (
            low * (high / low) ** share
            if low * high > 0
            else low + share * (high - low)
        )

    return [
        {name: np.float64(value(name, share)) for name in ranges}
        for share in (0.43, 0.61)
    ]


@attrs.frozen(eq=False)
class _Fitter:
    data: Likelihood
    as_given: Callable[[X], object]
    start: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    seed: int

    def posterior(
        self,
        split: Split,
        prior: GaussianPrior | Gaussian | None,
        scale: float = 1.0,
        held: Sequence[str] = (),
    ) -> MarginalPosterior:
        basis = _Columns(split, self.as_given)
        data = self.data
        example = _examples(self.start, self.ranges)[0]
        with np.errstate(all="ignore"):
            rest = split.parts(self.as_given(data.x), example).get(None, 0.0)
        has_rest = bool(split.linear) and bool(np.any(rest))
        if has_rest or scale != 1:
            y = np.ma.array(data.y, mask=data.missing)
            data = Likelihood(
                data.x,
                y,
                noise=data.noise,
                scale=scale,
                mean=basis.rest() if has_rest else None,
            )
        if not split.linear:
            prior = GaussianPrior(1, std=0)
        model = LinearGaussianModel(basis, prior or GaussianPrior(std=np.inf), data)
        priors = {
            k: self.start[k] if k in held else Range(*self.ranges[k])
            for k in basis.parameters
        }
        bounds = {
            name: self.ranges[name]
            for name in split.linear
            if self.ranges[name] != _UNBOUNDED
        }
        return MarginalPosterior(model, priors, bounds=bounds)

    def least_squares(self, split: Split, unknown_errors: bool) -> BestFit:
        """Search for the parameters that have no start, and then polish them all."""
        nonlinear = [name for name in split.names if name not in split.linear]
        unknown = [name for name in nonlinear if name not in self.start]
        if lost := [
            k for k in unknown if math.isinf(self.ranges[k][1] - self.ranges[k][0])
        ]:
            raise ValueError(
                f"f is not linear in {listing(lost)}, so each needs a finite range or "
                f"a start: pass bounds={{{lost[0]!r}: (low, high)}}, or p0"
            )
        start, clock = self.start, Clock(None)
        if unknown:
            held = [name for name in nonlinear if name in start]
            target = target_of(self.posterior(split, None, held=held))
            best = optimize(
                target,
                "likelihood",
                None,
                self.seed,
                clock,
                unknown_errors=unknown_errors,
            )
            if not held:
                return best
            start = best.values
        point = np.array([[start[name] for name in nonlinear]])
        target = target_of(self.posterior(split, None))
        return optimize(
            target,
            "likelihood",
            point,
            self.seed,
            clock,
            unknown_errors=unknown_errors,
        )


def _read_data(
    xdata: object, ydata: Any, sigma: Any
) -> tuple[Likelihood, Callable[[X], object]]:
    x, as_given = _rows_first(xdata, np.shape(ydata)[0] if np.ndim(ydata) else 0)
    if np.ndim(sigma) == 2:
        return Likelihood(x, ydata, cov=sigma), as_given
    return Likelihood(x, ydata, 1.0 if sigma is None else sigma), as_given


def curve_fit(
    f: Callable[..., object],
    xdata: object,
    ydata: object,
    p0: object = None,
    sigma: object = None,
    absolute_sigma: bool = False,
    *,
    bounds: object = None,
    prior: GaussianPrior | Gaussian | None = None,
    rng: Seed = None,
) -> CurveFit:
    """Fit ``f(x, *parameters)`` as `scipy.optimize.curve_fit` does, with no start.

    The parameters in which ``f`` is linear are found and solved for exactly. Each of
    the others needs a finite range, which is then searched, or a value in ``p0``.

    Parameters
    ----------
    f, xdata, ydata, sigma, absolute_sigma
        As in scipy.
    p0 : array_like or mapping, optional
        Starting values. Those that are given are only polished.
    bounds : mapping or pair, optional
        ``{"tau": (low, high)}``, or scipy's ``(lows, highs)``.
    prior : GaussianPrior, optional
        A prior on the linear parameters, which by default is flat. With one, the result
        is the peak of the posterior, and its ``.target`` can be sampled.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> x = np.linspace(0, 10, 30)
    >>> def f(x, a, tau, c):
    ...     return a * np.exp(-x / tau) + c
    >>> popt, pcov = curve_fit(f, x, f(x, 5, 2, 1), bounds={"tau": (0.1, 100)}, rng=0)
    >>> popt.round(6)
    array([5., 2., 1.])
    """
    names = _parameter_names(f, p0)
    start = _read_start(p0, names)
    ranges = _read_bounds(bounds, names)
    for name, value in start.items():
        if not ranges[name][0] <= value <= ranges[name][1]:
            raise ValueError(f"p0 has {name}={value}, which is outside its bounds")
    data, as_given = _read_data(xdata, ydata, sigma)
    fitter = _Fitter(data, as_given, start, ranges, as_seed(rng))
    x = as_given(data.x)
    examples = _examples(start, ranges)
    needy = {
        k for k in names if k not in start and math.isinf(ranges[k][1] - ranges[k][0])
    }
    split = find_linear(f, names, x, examples, needy, names)
    best = fitter.least_squares(split, not absolute_sigma)
    while split.linear and not split.holds_at(x, best.values):
        # It only seemed linear. Those that fail by themselves go first, and else all.
        alone = {
            k: Split(f, names, (k,), is_traced=False).holds_at(x, best.values)
            for k in split.linear
        }
        sound = (
            () if all(alone.values()) else tuple(k for k in split.linear if alone[k])
        )
        split = Split(f, names, sound, is_traced=not sound)
        best = fitter.least_squares(split, not absolute_sigma)
    scale = (
        1.0
        if absolute_sigma or best.dof <= 0
        else math.sqrt(best.chi2 / best.dof) or 1.0
    )
    if prior is not None:
        target = target_of(fitter.posterior(split, prior, scale))
        point = np.array([[best[name] for name in target.names]])
        best = optimize(target, "posterior", point, fitter.seed, Clock(None))
    warn_of_fit(best)
    free = best.gaussian.names or ()
    pcov = np.zeros((len(names), len(names)))
    places = [names.index(name) for name in free]
    pcov[np.ix_(places, places)] = best.gaussian.cov
    popt = np.array([best[name] for name in names])
    return CurveFit(
        popt, pcov, split.linear, best, lambda: fitter.posterior(split, prior, scale)
    )

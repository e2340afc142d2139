"""`curve_fit`: scipy's call, with the linear parameters solved for exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.arrays import Seed
from .._input.units import split_unit
from .._runtime.clock import Clock
from .._runtime.errors import FitWarning, InputWarning, warn
from ..fitting.objectives.optimize import optimize
from ..fitting.report.fit import Fit, as_best_fit, warn_of_fit
from ..gaussian import Gaussian
from ..posterior import MarginalPosterior, target_of
from ..prior import GaussianPrior
from ..results.best_fit import BestFit
from .arguments import read_parameters
from .data import CurveData
from .many.blocks import Curves, split_errors
from .many.reading import (
    for_each_curve,
    one_start,
    read_shared,
    shape_of_curve,
    typical_curve,
)
from .many.run import ManyFits
from .model import model_name, posterior_of
from .options import Options
from .residuals import Residuals
from .strategy import Fitter

#: The square of a value beyond this overflows, and so would its variance.
_VAST = 1e150


@attrs.frozen(eq=False, repr=False, slots=False)
class CurveFit:
    """What `curve_fit` returns. It unpacks as scipy's result does.

    That is ``popt, pcov`` in the order of ``f``, and with ``full_output`` three more.
    """

    _outputs: tuple[Any, ...]
    _extras: _Extras | _OfMany

    @cached_property
    def linear(self) -> tuple[str, ...]:
        """The names of the parameters that were found to be linear."""
        return self._extras.linear

    @cached_property
    def best(self) -> BestFit:
        """The same fit with names, errors, χ², rivals and checks."""
        return self._extras.best

    @cached_property
    def target(self) -> MarginalPosterior:
        """The posterior, with uniform priors over the nonlinear parameters' bounds.

        Unless ``absolute_sigma`` was set, its errors are scaled as those of ``pcov``
        are.
        """
        return self._extras.target

    def __iter__(self) -> Iterator[Any]:
        return iter(self._outputs)

    def __getitem__(self, index: int | slice) -> Any:
        return self._outputs[index]

    def __len__(self) -> int:
        return len(self._outputs)

    def __getstate__(self) -> dict[str, object]:
        if isinstance(self._extras, _OfMany):
            return vars(self)
        extras = {"linear": self.linear, "best": self.best, "target": self.target}
        return {"_outputs": self._outputs, **extras}

    def __repr__(self) -> str:
        return repr(self.best.summary())


@attrs.frozen(eq=False, slots=False)
class _Extras:
    """What needs the linear parameters to be known, which a good start does not."""

    fitter: Fitter
    fit: Fit
    prior: GaussianPrior | Gaussian | None

    @property
    def linear(self) -> tuple[str, ...]:
        return self.fitter.split.linear

    def _posterior(self, scale: float) -> MarginalPosterior:
        problem = self.fitter.problem
        arguments = (
            problem.function,
            problem.data,
            problem.parameters,
            self.fitter.split,
        )
        return posterior_of(*arguments, prior=self.prior, scale=scale)

    def _polished(self, posterior: MarginalPosterior, kind: Any) -> BestFit:
        estimate = self.fit.estimate
        named = dict(zip(map(model_name, estimate.names), estimate.values, strict=True))
        start = np.array([[named[name] for name in posterior.parameters]])
        return optimize(
            target_of(posterior), kind, start, self.fitter.seed, Clock(None)
        )

    @cached_property
    def target(self) -> MarginalPosterior:
        """A prior may fix a coefficient, and so change the scatter."""
        if not self.fitter.problem.unknown_errors:
            return self._posterior(1.0)
        fit: Any = self.fit.estimate
        if self.prior is not None:
            fit = self._polished(self._posterior(1.0), "likelihood")
        return self._posterior(math.sqrt(fit.chi2 / fit.dof) or 1 if fit.dof > 0 else 1)

    @cached_property
    def best(self) -> BestFit:
        names, linear = self.fitter.parameters.names, self.fitter.split.linear
        if self.prior is None:
            nonlinear = tuple(name for name in names if name not in linear)
            best = as_best_fit(self.fit, "likelihood", linear, nonlinear)
            best.diagnostics.update(seed=self.fitter.seed, time_limited=False)
            return best
        best = self._polished(self.target, "posterior")
        own = {model_name(name): name for name in names}
        fixed = self.fit.estimate.fixed
        values = {own[k]: value for k, value in best.values.items() if k in own} | fixed
        errors = {name: best.errors.get(model_name(name), 0.0) for name in values}
        return attrs.evolve(best, values=values, errors=errors)


class _OfMany(NamedTuple):
    linear: tuple[str, ...]
    best: BestFit

    @property
    def target(self) -> MarginalPosterior:
        raise ValueError(
            "a fit of many curves has no .target. Fit one curve, or for shared "
            "parameters give a Likelihood the whole of y."
        )


def _warn_of_far_x(data: CurveData, popt: Array, pcov: Array) -> None:
    sizes = np.abs(popt[popt != 0])
    if np.isfinite(pcov).all() and ((sizes < _VAST) & (sizes > 1 / _VAST)).all():
        return
    for column in data.predictors():
        low, high = np.nanmin(column), np.nanmax(column)
        if min(abs(low), abs(high)) > 2 * (high - low):
            warn(
                f"x runs from {low:.10g} to {high:.10g}, which is far from zero, so an "
                "amplitude at x = 0 may overflow or be lost. Subtract a nearer origin "
                "from x.",
                InputWarning,
            )
            return


def _warn(best: BestFit) -> None:
    """Where scipy would give its own warning, a filter for that works too."""
    from scipy.optimize import OptimizeWarning

    kinds = FitWarning, OptimizeWarning
    is_loose = math.inf in best.errors.values()
    warn_of_fit(best, type("FitWarning", kinds, {}) if is_loose else FitWarning)


def _full_output(problem: Residuals, popt: Array, converged: bool) -> tuple[Any, ...]:
    from scipy.linalg import qr

    residuals, calls = problem.residuals(popt[problem.free]), problem.function.calls
    info: dict[str, object] = {"nfev": calls, "fvec": residuals}
    if problem.options.method == "lm" and len(problem.free):
        jacobian = problem.jacobian(popt[problem.free])[0]
        left, upper, order = qr(jacobian, mode="economic", pivoting=True)
        packed = np.pad(upper.T, ((0, 0), (0, len(residuals) - len(upper))))
        info.update(fjac=packed, ipvt=order, qtf=residuals @ left)
    if converged:
        return info, "No point nearby fits better.", 1
    return info, "The optimizer stopped before it had converged.", 5


def curve_fit(
    f: Callable[..., object],
    xdata: object,
    ydata: Any,
    p0: object = None,
    sigma: object = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: object = None,
    method: str | None = None,
    jac: object = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    fixed: object = None,
    shared: object = (),
    prior: GaussianPrior | Gaussian | None = None,
    rng: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> CurveFit:
    """Fit ``f(x, *parameters)`` as `scipy.optimize.curve_fit` does, or better.

    The parameters in which ``f`` is linear are found and solved for exactly. Each of
    the others is polished from its start, or searched for within its bounds, or else
    at the scales of x.

    Parameters
    ----------
    f, xdata, ydata, sigma, absolute_sigma, check_finite, method, jac
        As in scipy. ``ydata`` may be complex. If it has more axes than ``f`` returns,
        the first ones count curves, and each curve gets its own fit.
    p0 : array_like or mapping, optional
        Starting values. The fit is never worse than scipy's from them. With many
        curves, they may be given for each.
    bounds : mapping or pair, optional
        ``{"tau": (low, high)}``, or scipy's ``(lows, highs)``. Equal bounds fix a
        value.
    full_output, nan_policy, **options
        As in scipy. The options include ``maxfev``, ``loss`` and ``f_scale``.
    fixed : mapping, optional
        Values to hold. They keep their places in ``popt``, with zeros in ``pcov``.
    shared : list of str, optional
        With many curves, the parameters that have one value for all.
    prior : GaussianPrior, optional
        A prior on the linear parameters, which by default is flat. With one, the result
        is the peak of the posterior, and its ``.target`` can be sampled.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        By default a long fit of many curves shows a bar in a terminal or a notebook.

    Returns
    -------
    CurveFit
        It unpacks as ``popt, pcov``.

    Raises
    ------
    ValueError, TypeError
        If an argument is bad. An error that ``f`` raises is passed on.
    RuntimeError
        If ``maxfev`` is below scipy's default, and is reached.

    Examples
    --------
    >>> x = np.linspace(0, 10, 30)
    >>> def f(x, a, tau, c):
    ...     return a * np.exp(-x / tau) + c
    >>> popt, pcov = curve_fit(f, x, f(x, 5, 2, 1), rng=0)
    >>> popt.round(6)
    array([5., 2., 1.])
    """
    has_axes = np.ndim(ydata) > 1
    p0, own_starts = one_start(f, p0, ydata) if has_axes else (p0, {})
    data = CurveData(xdata, 0.0 if has_axes else ydata, nan_policy)
    y_unit = split_unit(ydata)[1]
    parameters = read_parameters(f, p0, bounds, fixed, data.x_unit, y_unit)
    solver_options = Options(method, jac, options, parameters.is_bounded)
    common = read_shared(shared, parameters)
    curve = shape_of_curve(f, data, ydata, parameters) if has_axes else None
    if curve is not None:
        if prior is not None or full_output:
            raise ValueError("many curves cannot be combined with prior or full_output")
        if 0 in np.shape(ydata):
            raise ValueError(f"y has shape {np.shape(ydata)}, so it holds no curve")
        if not parameters.is_free.any():
            raise ValueError("with many curves, at least one parameter must be free")
        sigma, own_errors = split_errors(sigma, ydata, curve)
        data = CurveData(xdata, typical_curve(ydata, curve), nan_policy)
    elif common or own_starts:
        raise ValueError("shared, and a p0 for each curve, need a y with many curves")
    elif has_axes:
        data = CurveData(xdata, ydata, nan_policy)
    with np.errstate(all="ignore"):
        function = data.bind(f, parameters.start(), sigma, check_finite is not False)
    problem = Residuals(function, data, parameters, solver_options, not absolute_sigma)
    if curve is None:
        return _fit_one(problem, prior, rng, full_output)
    curves = Curves(ydata, own_errors, data, len(curve), nan_policy)
    with np.errstate(all="ignore"):
        fits = ManyFits(
            problem, curves, for_each_curve(own_starts, curves.shape), common
        )
        popt, pcov, best = fits.run(progress)
    if problem.error is not None and not np.any(best.converged):
        raise problem.error
    warn_of_fit(best)
    return CurveFit((popt, pcov), _OfMany(fits.linear, best))


def _fit_one(
    problem: Residuals,
    prior: GaussianPrior | Gaussian | None,
    rng: Seed,
    full_output: bool,
) -> CurveFit:
    if prior is not None and problem.options.loss is not None:
        raise ValueError(
            "a prior cannot be combined with a loss, which has no posterior"
        )
    fitter, parameters, data = Fitter(problem, rng), problem.parameters, problem.data
    fit = fitter.fit()
    extras, estimate, names = (
        _Extras(fitter, fit, prior),
        fit.estimate,
        parameters.names,
    )
    popt, pcov = np.array(problem.values(estimate.values)), np.zeros((len(names),) * 2)
    if prior is None and not fit.is_doubtful():
        pcov[problem.free[:, None], problem.free] = estimate.root @ estimate.root.T
    else:
        best = extras.best
        popt = np.array([best[name] for name in names])
        place = {key: i for i, k in enumerate(names) for key in (model_name(k), k)}
        free = np.array([place[name] for name in best.gaussian.names or ()], int)
        with np.errstate(over="ignore"):
            pcov[free[:, None], free] = best.gaussian.cov
        _warn_of_far_x(data, popt, pcov)
        _warn(best)
    more = _full_output(problem, popt, fit.converged) if full_output else ()
    return CurveFit((popt, pcov, *more), extras)

"""What `curve_fit` returns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._algebra.common import Array
from .._runtime.clock import Clock
from .._runtime.errors import FitWarning, InputWarning, warn
from ..fitting.many.many_results import best_fits, values_and_covariances
from ..fitting.many.one_result import OneResult
from ..fitting.many.run import Outcome
from ..fitting.objectives.optimize import optimize
from ..fitting.report.fit import Fit, as_best_fit, warn_of_fit
from ..gaussian import Gaussian
from ..posterior import MarginalPosterior, target_of
from ..prior import GaussianPrior
from ..results.best_fit import BestFit
from .job import Job
from .model import model_name, posterior_of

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
        if not isinstance(vars(self).get("_extras"), _Extras):
            return vars(self)
        extras: dict[str, object] = {"linear": self.linear, "best": self.best}
        if vars(self)["_extras"].job.family is None:
            extras["target"] = self.target
        return {"_outputs": self._outputs, **extras}

    def __repr__(self) -> str:
        return repr(self.best.summary())


@attrs.frozen(eq=False, slots=False)
class _Extras:
    """What needs the linear parameters to be known, which a good start does not."""

    job: Job
    fit: Fit
    prior: GaussianPrior | Gaussian | None

    @property
    def linear(self) -> tuple[str, ...]:
        return self.job.split.linear

    def _posterior(self, scale: float) -> MarginalPosterior:
        job = self.job
        if job.family is not None:
            raise ValueError(
                "a fit with a family has no .target. Give a Likelihood the family."
            )
        arguments = job.function, job.data, job.parameters, job.split
        return posterior_of(*arguments, prior=self.prior, scale=scale)

    def _polished(self, posterior: MarginalPosterior, kind: Any) -> BestFit:
        estimate = self.fit.estimate
        named = dict(zip(map(model_name, estimate.names), estimate.values, strict=True))
        start = np.array([[named[name] for name in posterior.parameters]])
        return optimize(target_of(posterior), kind, start, self.job.seed, Clock(None))

    @cached_property
    def _scale(self) -> float:
        """That of the errors. A prior may fix a coefficient, and so change it."""
        if not self.job.setting.judge.unknown_errors:
            return 1.0
        fit: Any = self.fit.estimate
        if self.prior is not None:
            fit = self._polished(self._posterior(1.0), "likelihood")
        return math.sqrt(fit.chi2 / fit.dof) or 1 if fit.dof > 0 else 1

    @cached_property
    def target(self) -> MarginalPosterior:
        return self._posterior(self._scale)

    @cached_property
    def best(self) -> BestFit:
        names, linear = self.job.parameters.names, self.linear
        if self.prior is None:
            nonlinear = tuple(name for name in names if name not in linear)
            best = as_best_fit(self.fit, "likelihood", linear, nonlinear)
            best.diagnostics.update(seed=self.job.seed)
            return best
        best = self._polished(self.target, "posterior")
        own = {model_name(name): name for name in names}
        fixed = self.fit.estimate.fixed
        values = {own[k]: value for k, value in best.values.items() if k in own} | fixed
        errors = {name: best.errors.get(model_name(name), 0.0) for name in values}
        if doubts := self.fit.facts["doubts"]:
            problems = [*doubts, *best.diagnostics["fit_problems"]]  # type: ignore[misc]
            best.diagnostics.update(fit_problems=problems, reliable=False)
        chi2 = best.chi2 * self._scale**2
        return attrs.evolve(best, values=values, errors=errors, chi2=chi2)


class _OfMany(NamedTuple):
    linear: tuple[str, ...]
    best: BestFit

    @property
    def target(self) -> MarginalPosterior:
        raise ValueError(
            "a fit of many curves has no .target. Fit one curve, or for shared "
            "parameters give a Likelihood the whole of y."
        )


def _warn_of_far_x(job: Job, popt: Array, pcov: Array) -> None:
    """A term with a place, as a peak has, is the same about any origin."""
    sizes = np.abs(popt[popt != 0])
    if np.isfinite(pcov).all() and ((sizes < _VAST) & (sizes > 1 / _VAST)).all():
        return
    for column in job.data.predictors():
        low, high = np.nanmin(column), np.nanmax(column)
        if min(abs(low), abs(high)) > 2 * (high - low):
            with np.errstate(all="ignore"):
                job.setting.prepare()
                anatomy = job.setting.anatomy
            has_place = [
                dimension.place is not None for dimension in anatomy.dimensions
            ]
            if anatomy.groups and all(
                any(has_place[i] for i in g) for g in anatomy.groups
            ):
                return
            warn(
                f"x runs from {low:.10g} to {high:.10g}, which is far from zero, so an "
                "amplitude at x = 0 may overflow or be lost. Subtract a nearer origin "
                "from x.",
                InputWarning,
            )
            return


def _warn(best: BestFit, is_loose: bool) -> None:
    """Where scipy would give its own warning, a filter for that works too."""
    from scipy.optimize import OptimizeWarning

    kinds = FitWarning, OptimizeWarning
    warn_of_fit(best, type("FitWarning", kinds, {}) if is_loose else FitWarning)


def _full_output(
    job: Job, outcome: Outcome, point: Array, method: str
) -> tuple[Any, ...]:
    import scipy
    from scipy.linalg import qr

    function, block = job.setting.function, job.curves.read(range(1))
    calls, axes = job.function.calls, tuple(range(len(point)))
    with np.errstate(all="ignore"), function.calls.unhurried():
        columns = function.slopes(point[:, None], block, axes, is_rough=False)[0]
    *slopes, misfit = function.misfits(columns, block)[0]
    info: dict[str, object] = {"nfev": calls, "fvec": -misfit}
    if method == "lm" and slopes:
        left, upper, order = qr(np.transpose(slopes), mode="economic", pivoting=True)
        packed = np.pad(upper.T, ((0, 0), (0, len(misfit) - len(upper))))
        counts_from_one = np.lib.NumpyVersion(scipy.__version__) < "1.15.0"
        info.update(fjac=packed, ipvt=order + counts_from_one, qtf=-misfit @ left)
    if outcome.verdicts.converged[0]:
        return info, "No point nearby fits better.", 1
    return info, "The optimizer stopped before it had converged.", 5


def of_many(job: Job, outcome: Outcome) -> CurveFit:
    names, shape = job.parameters.names, job.curves.shape
    popt, pcov = values_and_covariances(outcome.verdicts, job.free, job.parameters.low)
    popt, pcov = popt.reshape(*shape, -1), pcov.reshape(*shape, len(names), len(names))
    linear = job.split.linear if outcome.verdicts.counts.any() else ()
    facts = {"nonlinear": [name for name in names if name not in linear]}
    verdicts = outcome.verdicts
    verdicts.chi2[:] = job.setting.function.loss.chi2(verdicts.chi2, verdicts.counts)
    best = best_fits(outcome, popt, pcov, names, facts)
    _warn(best, bool(outcome.verdicts.is_loose.any()))
    return CurveFit((popt, pcov), _OfMany(linear, best))


def of_one(
    job: Job,
    outcome: Outcome,
    prior: GaussianPrior | Gaussian | None,
    method: str | None,
) -> CurveFit:
    """``method`` is given if the full output is wanted."""
    verdicts, parameters, names = outcome.verdicts, job.parameters, job.parameters.names
    fixed = {k: low for k, (low, high) in parameters.ranges().items() if low == high}
    job.setting.visited.append(verdicts.points[:, 0])
    with np.errstate(all="ignore"):
        fit = OneResult(job.setting, job.names, fixed, job.data.rows).fit(outcome)
        (popt,), (pcov,) = values_and_covariances(verdicts, job.free, parameters.low)
        popt, pcov = popt.copy(), pcov.copy()
    extras = _Extras(job, fit, prior)
    if prior is not None:
        best, pcov = extras.best, np.zeros(pcov.shape)
        popt = np.array([best[name] for name in names])
        place = {key: i for i, k in enumerate(names) for key in (model_name(k), k)}
        free = np.array([place[name] for name in best.gaussian.names or ()], int)
        with np.errstate(over="ignore"):
            pcov[free[:, None], free] = best.gaussian.cov
    if prior is not None or fit.may_warn():
        _warn_of_far_x(job, popt, pcov)
        _warn(extras.best, math.inf in extras.best.errors.values())
    more = _full_output(job, outcome, popt[job.free], method) if method else ()
    return CurveFit((popt, pcov, *more), extras)

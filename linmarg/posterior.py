"""The posterior of the nonlinear parameters, with the linear ones integrated out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, get_args

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._algebra.common import Array
from ._input.alignment import in_order, require_values_aligned
from ._input.arrays import (
    Seed,
    as_array,
    as_number,
    as_seconds,
    read_masked,
    require,
    require_known,
)
from ._input.messages import describe, listing
from ._input.seeds import as_seed, stream
from ._input.tables import column_names
from ._runtime.clock import Clock
from ._runtime.counts import as_count
from ._runtime.errors import ParameterError
from ._runtime.memory import require_room
from ._runtime.pickling import HoldsDistributions
from ._runtime.progress import progress_bar
from .bases.families import under_full_names
from .fitting.objectives.family_fit import optimize_with_family
from .fitting.objectives.objective import Kind
from .fitting.objectives.optimize import optimize
from .fitting.report.fit import warn_of_fit
from .model.counts import with_count
from .model.linear_gaussian import LinearGaussianModel, structure_of
from .results.best_fit import BestFit
from .results.samples import Samples, with_seed
from .sampling.answer import Report, announce, make_samples
from .sampling.automatic.budget import Budget
from .sampling.automatic.run import sample, sample_from
from .sampling.exact_stage import sample_with_family
from .sampling.rejection import rejection_sample
from .target.densities import Target
from .target.factors import log_share_meeting, read_function
from .target.family.densities import FamilyTarget
from .target.family.priors import with_cut_gaussians
from .target.linear_priors import with_linear_priors
from .target.orbital_priors import held_where_orbit_fixes
from .target.priors import as_marginal, is_distribution
from .target.repeated import RepeatedDensity
from .target.space import Space


def _optional_count(value: object, name: str) -> int | None:
    return None if value is None else as_count(value, name)


#: Of many starting points, `optimize` polishes this many.
_MOST_STARTS = 8


def _clock(max_time: object) -> Clock:
    return Clock(as_seconds(max_time))


def _shown(prior: Any) -> str:
    if not hasattr(prior, "dist"):
        return repr(prior)
    arguments = [f"{value:g}" for value in prior.args]
    arguments += [f"{name}={value:g}" for name, value in prior.kwds.items()]
    return f"{prior.dist.name}({', '.join(arguments)})"


def _as_target(
    model: LinearGaussianModel,
    priors: Mapping[str, object],
    bounds: Mapping[str, object],
    constraint: Callable[..., object] | None,
    log_factor: Callable[..., object] | None,
) -> Target:
    """The densities that the samplers use. Priors and bounds are under full names."""
    linear = {k: v for k, v in priors.items() if k in model.names}
    make: Callable[..., Target] = Target
    if structure_of(model).has_family:
        inner, limits = with_cut_gaussians(model, linear, bounds)
        make, box = partial(FamilyTarget.of, limits), None
    else:
        inner, box = with_linear_priors(model, linear, bounds)
    if missing := [name for name in inner.parameters if name not in priors]:
        raise ParameterError(
            f"there is no prior for {listing(missing)}. Give a distribution, or a "
            "number to fix it."
        )
    nonlinear = {k: v for k, v in priors.items() if k not in linear}
    effective = held_where_orbit_fixes(structure_of(inner), nonlinear)
    free = {k: as_marginal(v, k) for k, v in effective.items() if is_distribution(v)}
    fixed = {
        name: as_number(
            value,
            f"the prior on {name!r}, if not a scipy distribution,",
            structure_of(model).units.get(name),
        )
        for name, value in effective.items()
        if name not in free
    }
    known = tuple(nonlinear)
    target = make(
        inner,
        tuple(free),
        fixed,
        Space(list(free.values())),
        bounds=box,
        constraint=read_function(constraint, "the constraint", known),
        log_factor=read_function(log_factor, "log_factor", known),
        frozen=tuple(k for k, v in linear.items() if not is_distribution(v)),
    )
    if target.constraint is not None:
        share = log_share_meeting(
            target.constraint,
            lambda rng, n: target.values(target.space.draw(rng, n)),
        )
        target = attrs.evolve(target, log_share=share)
    return target


@attrs.frozen(init=False, repr=False, eq=False, slots=False)
class MarginalPosterior(HoldsDistributions):
    """p(parameters | y), up to the evidence Z, and the samplers that draw from it.

    Parameters
    ----------
    model : LinearGaussianModel
    priors : mapping
        For each nonlinear parameter: a continuous scipy distribution (frozen, or of the
        newer classes), `UniformAngle`, or a number that fixes it. A distribution or a
        number under a linear name replaces that coefficient's Gaussian prior, which
        must not tie it to others. The coefficient stays marginalized.
    bounds : mapping, optional
        For some linear parameters, ``(low, high)``, where None is no limit. They stay
        marginalized. The prior is truncated and normalized again, so ln Z stays
        comparable.
    constraint : function, optional
        Of nonlinear parameters, by name. It truncates their prior to where it is true,
        and the prior is normalized again.
    log_factor : function, optional
        Of nonlinear parameters, by name. It is added to the ln likelihood as it is.

    Examples
    --------
    >>> import linmarg as lm
    >>> from scipy import stats
    >>> data = lm.Likelihood([-1.2, 1.3, 3.1, 4.1], [11.2, 16.1, 10.2, 13.5], 0.25)
    >>> basis = lm.Sinusoid(omega="omega") + lm.Constant()
    >>> model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=10), data)
    >>> target = lm.MarginalPosterior(model, {"omega": stats.loguniform(0.1, 100)})
    >>> target.rejection_sample(100, rng=0).names
    ('cos', 'sin', 'offset', 'omega')
    """

    _HELD = "_priors"

    model: LinearGaussianModel
    _priors: dict[str, object]
    _bounds: dict[str, object]
    _target: Target

    def __init__(
        self,
        model: LinearGaussianModel,
        priors: Mapping[str, object] | None = None,
        *,
        bounds: Mapping[str, object] | None = None,
        constraint: Callable[..., object] | None = None,
        log_factor: Callable[..., object] | None = None,
    ) -> None:
        if not isinstance(model, LinearGaussianModel):
            raise TypeError(f"model must be a LinearGaussianModel, not {model!r}")
        if not isinstance(priors, Mapping | None):
            raise TypeError("priors must be a mapping from names to distributions")
        priors = dict(priors or {})
        if not isinstance(bounds, Mapping | None):
            raise TypeError("bounds must be a mapping from linear names to (low, high)")
        given, families = priors, structure_of(model).families
        every = model.parameters + model.names
        priors = under_full_names(priors, families, every)
        bounds = under_full_names(bounds or {}, families, every)
        require_known(priors, every, "parameter in the priors:")
        target = _as_target(model, priors, bounds, constraint, log_factor)
        vars(self).update(model=model, _priors=given, _bounds=bounds, _target=target)

    @property
    def priors(self) -> Mapping[str, object]:
        """The priors, as given."""
        return MappingProxyType(self._priors)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The free parameters, in the order of ``priors`` and of every vector."""
        return self._target.names

    def _read(self, v: ArrayLike, name: str) -> tuple[Array, tuple[int, ...]]:
        """Vectors as columns, and the shape of one result for each."""
        v = in_order(v, self.parameters, name, [-1])
        array = read_masked(v, name)[0]
        size = len(self.parameters)
        if size == 1 and array.ndim == 0:
            array = array[None]
        if array.shape[-1:] != (size,):
            raise ValueError(
                f"{name} must have shape (..., {size}), for "
                f"{listing(self.parameters)}, but has shape {array.shape}"
            )
        require(~np.isnan(array), array, name, "must not be NaN")
        shape = array.shape[:-1]
        return array.reshape(int(np.prod(shape)), size).T, shape

    @cached_property
    def _posterior(self) -> RepeatedDensity:
        return RepeatedDensity(self._target, with_prior=True)

    @cached_property
    def _likelihood(self) -> RepeatedDensity:
        return RepeatedDensity(self._target, with_prior=False)

    def _evaluate(self, density: RepeatedDensity, v: Any) -> Any:
        is_plain = type(v) is np.ndarray and v.dtype == float and 0 < v.ndim <= 2
        warm = density.warm
        if warm and is_plain and v.shape[-1] == len(self._target.names):
            found = warm.one(v) if v.ndim == 1 else warm.many(v.T, len(v))
            if found is not None:
                return found
        points, shape = self._read(v, "v")
        values = density(points)
        return values.reshape(shape) if shape else float(values[0])

    def log_prob(self, v: ArrayLike) -> Any:
        """ln(likelihood × prior) at one vector, or at each row of an array.

        Outside the prior it is -inf, and the model is not called. It can be handed to
        `emcee.EnsembleSampler`, with ``vectorize=True`` or with a pool. For data with a
        family it is Laplace's approximation, which only `sample` corrects.

        Returns
        -------
        float or numpy.ndarray

        Raises
        ------
        ValueError
            If a vector has the wrong length, or holds a NaN.
        """
        return self._evaluate(self._posterior, v)

    def log_likelihood(self, v: ArrayLike) -> Any:
        """The marginal ln likelihood, likewise -inf outside the prior's range.

        Returns
        -------
        float or numpy.ndarray

        Raises
        ------
        ValueError
            As `log_prob` does.
        """
        return self._evaluate(self._likelihood, v)

    def prior_transform(self, u: ArrayLike) -> Array:
        """Map points of the unit cube to the prior, for nested samplers.

        Returns
        -------
        numpy.ndarray
            Of the shape of ``u``.

        Raises
        ------
        ValueError
            If a point has the wrong length, or lies outside the cube.
        """
        shares, shape = self._read(u, "u")
        require((shares >= 0) & (shares <= 1), shares, "u.T", "must be from 0 to 1")
        space = self._target.space
        rows = [p.quantile(row) for p, row in zip(space.priors, shares, strict=True)]
        points = space.nudge(np.array(rows).reshape(shares.shape))
        return points.T.reshape(*shape, space.size)

    def optimize(
        self,
        objective: Kind = "posterior",
        *,
        start: object = None,
        rng: Seed = None,
        max_time: float | None = None,
    ) -> BestFit:
        """The best values of all parameters, and their errors, with no starting point.

        Parameters
        ----------
        objective : {"posterior", "likelihood", "marginal"}
            What to maximize: the joint posterior density of all parameters; the
            likelihood within the priors' ranges and the bounds, which is least squares;
            or `log_prob`, which is the right one for hyperparameters.
        start : mapping, BestFit, Samples or array_like, optional
            With a start there is no search, and only that point is polished. Of many
            points only the first few are, and of samples the likeliest.
        rng : int or numpy.random.Generator, optional
        max_time : float, optional
            Seconds after which to return the best so far.

        Returns
        -------
        BestFit
            A doubtful one comes with a `FitWarning`.

        Raises
        ------
        ValueError
            If the objective is unknown, or ``start`` is incomplete or lies outside the
            prior.
        """
        clock = _clock(max_time)
        require_known([objective], get_args(Kind), "objective")
        if isinstance(start, Samples) and start.log_likelihood is not None:
            start = start[np.argsort(-start.log_likelihood)]
        starts = (
            None
            if start is None or not self.parameters
            else self._points(start, "start").T[:_MOST_STARTS]
        )
        run = objective, starts, as_seed(rng), clock
        if isinstance(self._target, FamilyTarget):
            best = optimize_with_family(self._target, *run)
        else:
            best = optimize(self._target, *run)
        warn_of_fit(best)
        return best

    def _count(self, n: object) -> int:
        """A number of samples that fits in memory, along with a few working copies."""
        count, model = as_count(n, "n"), self.model
        linear = len(model.names) * structure_of(model).curve_count
        require_room(
            2 * count * (linear + len(model.parameters) + 2),
            f"{count:,} samples",
        )
        return count

    def rejection_sample(
        self,
        n: int,
        *,
        max_draws: int | None = None,
        min_draws: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Samples:
        """Exact, independent samples and ln Z, from prior draws.

        Parameters
        ----------
        n : int
            How many samples to return. If the draws run out first, the result has only
            those accepted, is marked unreliable, and comes with a `SamplingWarning`.
        max_draws : int, optional
            By default 10⁸, or a few minutes' worth for a slow model.
        min_draws : int, optional
            Draws to make even if fewer would give n samples, so that a narrow peak can
            show itself. By default 2²⁰, or fewer for a slow model.
        rng : int or numpy.random.Generator, optional
            One seed gives one result, for any number of threads.
        progress : bool, optional
            By default a long run shows a bar in a terminal or a notebook.

        Returns
        -------
        Samples

        Raises
        ------
        ValueError
            If a count is not positive.
        MemoryError
            If the samples cannot fit in memory.
        """
        structure_of(self.model).require_gaussian("rejection_sample")
        fewest_draws = _optional_count(min_draws, "min_draws")
        most_draws = _optional_count(max_draws, "max_draws")
        return announce(
            self._target,
            rejection_sample(
                self._target.for_one_run(),
                self._count(n),
                fewest_draws,
                most_draws,
                as_seed(rng),
                progress,
            ),
        )

    def sample(
        self,
        n: int,
        *,
        start: object = None,
        rng: Seed = None,
        max_time: float | None = None,
        max_evaluations: int | None = None,
        progress: bool | None = None,
    ) -> Samples:
        """n samples, ln Z and the modes, with no tuning and no need of a start.

        It uses rejection sampling where that is cheap. Otherwise it carries on from the
        same prior draws with tempering and importance sampling.

        Parameters
        ----------
        n : int
        start : BestFit, Samples, mapping or array_like, optional
            One or more points on the modes that are wanted. The prior is then not
            swept, which saves most evaluations. The samples, ln Z and ``reliable`` are
            of those modes alone.
        rng, progress
            As in `rejection_sample`.
        max_time : float, optional
            Seconds after which to wind up and return what there is.
        max_evaluations : int, optional
            The same, in evaluations of the likelihood.

        Returns
        -------
        Samples
            Those that it cannot vouch for have ``reliable == False``, and come with a
            `SamplingWarning`.

        Raises
        ------
        ValueError
            If a count or the time is not positive, or if ``start`` is incomplete or
            lies where the posterior is zero.
        MemoryError
            If the samples cannot fit in memory.
        """
        n = self._count(n)
        evaluations = _optional_count(max_evaluations, "max_evaluations")
        clock = _clock(max_time)
        is_blind = start is None or not self.parameters
        points = None if is_blind else self._points(start, "start")
        with progress_bar(progress, None, "evaluations") as bar:
            budget = Budget(evaluations or 2**62, clock, bar)
            run = n, as_seed(rng), budget
            target = self._target.for_one_run()
            if isinstance(target, FamilyTarget):
                found = sample_with_family(target, *run, points)
            elif points is None:
                found = sample(target, *run)
            else:
                found = sample_from(target, *run, points)
            return announce(self._target, found)

    def _with_count(self, count: int) -> Target:
        """The densities with only the first few copies of the repeated basis."""
        model, target = with_count(self.model, count), self._target
        families = structure_of(self.model).families
        every = self.model.parameters + self.model.names
        priors = under_full_names(self._priors, families, every)
        of_copies = {name for copy in families[0].copies for name in copy.values()}
        kept = {*model.parameters, *model.names}
        functions = {"constraint": target.constraint, "log_factor": target.log_factor}
        for what, function in functions.items():
            unused = set(function.parameters if function else ()) - kept
            if lost := unused & of_copies:
                raise ValueError(
                    f"sample_counts cannot take a {what} on {listing(sorted(lost))}, "
                    "which a model with fewer copies lacks. Sample each count alone."
                )
            kept |= unused
            # A model without the parameter does not know its unit.
            priors |= {name: v for name, v in target.fixed.items() if name in unused}
        return _as_target(
            model,
            {name: prior for name, prior in priors.items() if name in kept},
            {name: ends for name, ends in self._bounds.items() if name in kept},
            **{what: f.function if f else None for what, f in functions.items()},
        )

    def sample_counts(
        self,
        n_samples: int,
        *,
        rng: Seed = None,
        max_time: float | None = None,
        progress: bool | None = None,
    ) -> dict[int, Samples]:
        """`sample` with the first k copies of a repeated basis, for k from 0 to all.

        Each run starts its search from the samples of the one before.

        Parameters
        ----------
        n_samples : int
            How many samples each run returns.
        rng, progress
            As in `rejection_sample`.
        max_time : float, optional
            Seconds for all the runs together.

        Returns
        -------
        dict
            The `Samples` for each number of copies, ready for `compare`. The ``seed``
            of any of them repeats the whole call.

        Raises
        ------
        ValueError
            Unless the model has exactly one basis made with `Basis.repeat`, or if a
            constraint or a ``log_factor`` reads a parameter of a copy.
        """
        structure_of(self.model).require_gaussian("sample_counts")
        families = structure_of(self.model).families
        if len(families) != 1:
            raise ValueError(
                "sample_counts needs a model with one basis made by .repeat(n), but "
                f"this has {len(families)}"
            )
        n, seed, clock = self._count(n_samples), as_seed(rng), _clock(max_time)
        counts = range(len(families[0].copies) + 1)
        targets = [self._with_count(count) for count in counts]
        runs: dict[int, Samples] = {}
        with progress_bar(progress, None, "evaluations") as bar:
            for count, target in enumerate(targets):
                # A run's share of the time that is left goes as its number of terms.
                share = (count + 1) / sum(later + 1 for later in counts[count:])
                budget = Budget(2**62, clock.part(share), bar)
                own_seed = as_seed(stream(seed, count))
                before = runs.get(count - 1)
                found = sample(target.for_one_run(), n, own_seed, budget, before)
                found = with_seed(found, seed)
                runs[count] = announce(target, found, judges_fit=count == counts[-1])
        return runs

    def _points(self, given: Any, name: str) -> Array:
        """Points within the prior, from an array, `Samples` or any table."""
        given = dict(given) if isinstance(given, BestFit) else given
        have = given.names if isinstance(given, Samples) else column_names(given)
        if have is not None:
            if missing := [key for key in self.parameters if key not in have]:
                raise ParameterError(f"{name} has no values for {listing(missing)}")
            units = structure_of(self.model).units
            require_values_aligned(
                {f"{name}[{k!r}]": given[k] for k in self.parameters}
            )
            columns = [
                as_array(given[k], f"{name}[{k!r}]", units.get(k))
                for k in self.parameters
            ]
            given = np.stack(np.broadcast_arrays(*columns), axis=-1)
        elif len(self.parameters) == 1 and np.ndim(given) == 1:
            given = as_array(given, name)[:, None]
        points = self._read(given, name)[0]
        space = self._target.space
        points = space.wrapped(points)
        inside = space.inside(points)
        inside[inside] = self._target.is_allowed(points[:, inside])
        if not inside.all():
            values = dict(zip(self.parameters, points[:, inside.argmin()], strict=True))
            raise ValueError(f"{name} lies outside the prior{describe(values)}")
        if points.shape[1] == 0:
            raise ValueError(f"{name} is empty")
        return points

    def run_emcee(
        self,
        n_steps: int,
        *,
        start: object = None,
        n_walkers: int | None = None,
        backend: Any = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Samples:
        """Run emcee, discard the burn-in, and thin by the autocorrelation time.

        A chain that is too short, or whose walkers are stranded in separate modes, is
        marked unreliable. No check can see a mode that no walker has found.

        Parameters
        ----------
        n_steps : int
        start : Samples, mapping or array_like, optional
            One or more points to start from. By default, the best of many prior draws.
        n_walkers : int, optional
            By default 32, or four for each parameter if that is more.
        backend : emcee.backends.Backend, optional
            Where emcee stores the chain. If it holds one already, that is resumed for
            ``n_steps`` more, and the result covers all of it.
        rng, progress
            As in `rejection_sample`.

        Returns
        -------
        Samples
            They have no evidence.

        Raises
        ------
        ValueError
            If there is no free parameter, there are too few walkers, the posterior is
            zero at ``start``, or the backend holds another posterior's chain.
        """
        from .sampling.ensemble import run_emcee

        structure_of(self.model).require_gaussian("run_emcee")
        if not self.parameters:
            raise ValueError("emcee needs a free parameter. Use .sample(n) instead.")
        points = None if start is None else self._points(start, "start")
        if points is not None and not (self._target.log_prob(points) > -np.inf).any():
            raise ValueError("the posterior is zero at start")
        steps = as_count(n_steps, "n_steps")
        walkers = _optional_count(n_walkers, "n_walkers")
        return announce(
            self._target,
            run_emcee(
                self._target.for_one_run(),
                steps,
                points,
                walkers,
                backend,
                as_seed(rng),
                progress,
            ),
        )

    def complete(self, points: object, *, rng: Seed = None) -> Samples:
        """Add a draw of the linear parameters to each point of anyone's chain.

        ``points`` is an array of shape (..., parameters) or a table of columns, equally
        weighted. The chain's convergence is not checked.

        Returns
        -------
        Samples

        Raises
        ------
        ValueError
            If a parameter has no column, or a point lies outside the prior.
        """
        structure_of(self.model).require_gaussian("complete")
        seed = as_seed(rng)
        found = self._points(points, "points")
        problems = (
            points.diagnostics.get("problems", [])
            if isinstance(points, Samples)
            else []
        )
        report = Report("complete", seed, list(problems))
        return announce(
            self._target, make_samples(self._target, found, stream(seed, 1), report)
        )

    def __repr__(self) -> str:
        model = repr(self.model).replace("\n", "\n    ")
        priors = ", ".join(f"{name!r}: {_shown(p)}" for name, p in self._priors.items())
        return f"MarginalPosterior(\n    {model},\n    {{{priors}}},\n)"


def target_of(posterior: MarginalPosterior) -> Target:
    """What the layers above may know of its densities."""
    return posterior._target

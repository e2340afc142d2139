"""`sample` for data with a family: Laplace's approximation, and then exact weights.

The samplers draw the nonlinear parameters under the approximation. Each of those
points then gets draws of the coefficients, and the ratio of the true likelihood to the
approximation as its weight.
"""

import math

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.seeds import stream
from .._runtime.threads import ordered_map
from ..results.samples import Samples
from ..target.family.densities import FamilyTarget
from ..target.family.draws import Mixture, scout, weigh
from .answer import Report, make_samples
from .automatic.budget import Budget
from .automatic.run import sample, sample_from
from .automatic.settings import SETTINGS
from .weights import effective_size, normalized, pareto_shape, resample

#: The points that are weighed: so many for each sample, which keeps repeats rare, and
#: at least the second number, which gives the correction of ln Z to about 0.01.
_SURPLUS, _FEWEST_POINTS = 2, 1024
#: The draws of the coefficients at each point. The first cost about as much as its
#: climb, and the second are made if their weights fail the checks.
_DRAWS = 32, 512
#: With no nonlinear parameter to sample, there is time for this many times the points.
_WHEN_CONSTANT = 4
#: So many points are searched thoroughly for further modes of the coefficients.
_SCOUTS = 16
#: Below this effective share of the points, the approximation is too poor to say where
#: the posterior lies.
_LEAST_EFFICIENCY = 0.25
#: At most this share of the posterior may lie where a climb did not reach a peak.
_MOST_UNSETTLED = 0.01


def _weighed(
    target: FamilyTarget, points: Array, curves: list[Array], draws: int, seed: int
) -> list[Array]:
    """At each point: ln of the integral, the coefficients, and the unsettled share."""
    size = target.block_size

    def block(start: int) -> tuple[Array, ...]:
        some = points[:, start : start + size]
        which = np.arange(some.shape[1]) * bool(target.names)
        (batch,) = target.batches(some[:, : which[-1] + 1])
        mixture = Mixture(batch, curves)
        total, linear = weigh(
            batch, mixture, which, draws, stream(seed, 21, draws, start)
        )
        total += target.log_normalization(batch)[which]
        return total, linear, mixture.unsettled[which]

    blocks = ordered_map(block, range(0, points.shape[1], size))
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def _problems_of(weights: Array, unsettled: Array) -> list[str]:
    problems, count = [], len(weights)
    shape = pareto_shape(weights, int(min(count / 5, 3 * math.sqrt(count))))
    is_heavy = shape > SETTINGS.heavy_shape and weights.max() > max(
        SETTINGS.negligible_weight, 1 / (_LEAST_EFFICIENCY * count)
    )
    size = effective_size(weights)
    if (
        is_heavy
        or weights.max() > SETTINGS.largest_weight
        or size < _LEAST_EFFICIENCY * count
    ):
        problems.append(
            "The posterior of the coefficients is too far from Gaussian: the exact "
            f"weights of {count:,} points are worth {size:,.0f}, and the largest has "
            f"{weights.max():.1%} of the total. Use fewer coefficients, or narrower "
            "priors on them."
        )
    if weights @ unsettled > _MOST_UNSETTLED:
        problems.append(
            "The coefficients did not settle on a peak, so their draws may miss part "
            "of the posterior. Check that the family is smooth in the mean, and that "
            "the columns are not nearly alike."
        )
    return problems


def _approximate(
    target: FamilyTarget, count: int, seed: int, budget: Budget, start: Array | None
) -> Samples:
    if start is not None:
        return sample_from(target, count, seed, budget, start)
    if target.names:
        return sample(target, count, seed, budget)
    point = np.zeros((0, 1))
    value = target.log_likelihood(point)
    report = Report("importance", seed, [], {}, (value[0], 0.0))
    one = make_samples(target, point, stream(seed), report, value)
    many: Samples = one[np.zeros(_WHEN_CONSTANT * count, int)]
    return attrs.evolve(many, log_evidence=value[0], log_evidence_error=0.0)


def sample_with_family(
    target: FamilyTarget, n: int, seed: int, budget: Budget, start: Array | None
) -> Samples:
    """``start`` is as in `sample_from`, or None."""
    rough = _approximate(target, max(_SURPLUS * n, _FEWEST_POINTS), seed, budget, start)
    impossible = ValueError(
        "no coefficients were found for which the family allows these data. A rate "
        "must be positive wherever there are counts: check the basis and the bounds."
    )
    if len(rough) == 0 or rough.log_evidence in (None, -np.inf):
        raise impossible
    assert rough.log_evidence is not None and rough.log_evidence_error is not None
    points = np.reshape([rough[name] for name in target.names], (-1, len(rough)))
    rng = stream(seed, 20)
    curves, problems = scout(target, points[:, : _SCOUTS if target.names else 1], rng)
    laplace = np.asarray(rough.log_likelihood) - target.log_extras(points)
    for draws in _DRAWS:
        exact, linear, unsettled = _weighed(target, points, curves, draws, seed)
        ratios = np.full(len(rough), -np.inf)
        np.subtract(exact, laplace, out=ratios, where=laplace > -np.inf)
        if ratios.max() == -np.inf:
            raise impossible
        weights, log_sum = normalized(ratios)
        # The few points of a failed run say nothing of the weights.
        failures = _problems_of(weights, unsettled) if rough.reliable else []
        is_hopeless = weights @ unsettled > _MOST_UNSETTLED or budget.clock.is_late()
        if not failures or is_hopeless:
            break
    correction = log_sum - math.log(len(rough))
    efficiency = effective_size(weights) / len(rough)
    independent = rough.effective_sample_size or len(rough)
    error = math.sqrt(max(1 / efficiency - 1, 0) / independent)
    problems = rough.diagnostics["problems"] + problems + failures
    size = efficiency * independent
    rows = rng.permutation(resample(weights, min(n, len(rough)), rng))
    repeats = np.unique(rows, return_counts=True)[1]
    chosen: Samples = rough[rows]
    names = target.model.names
    is_cut = np.isfinite(target.layout.limits).any(axis=1)
    facts = {k: v for k, v in rough.diagnostics.items() if k != "flat_prior"} | {
        "problems": problems,
        "laplace_correction": correction,
        "laplace_efficiency": efficiency,
    }
    if bounded := [*np.array(names)[is_cut].tolist(), *target.frozen]:
        facts["bounded"] = bounded
    return attrs.evolve(
        chosen,
        columns=dict(chosen) | dict(zip(names, linear[rows].T, strict=True)),
        log_evidence=rough.log_evidence + correction,
        log_evidence_error=math.hypot(rough.log_evidence_error, error),
        effective_sample_size=min(size, len(rows) ** 2 / (repeats**2).sum()),
        reliable=not problems,
        diagnostics=facts,
    )

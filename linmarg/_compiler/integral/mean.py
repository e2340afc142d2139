"""The mean of a product of weight functions under a Gaussian, and draws from it.

Bounds and other priors on coefficients are both such weight functions. One variable is
integrated in closed form. Several are integrated on fixed quasi-random points, as many
as the scatter of their weights calls for, so the result is repeatable.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._runtime.errors import SamplingWarning, warn
from ..._runtime.processor import REGISTER_LANES, WIDTH
from ..._runtime.threads import check_stop
from .brackets import log_integral_at_least, log_mass_at_most
from .intervals import MOMENT_RULE
from .paths import POINTS, follow_plans, integrate_alone
from .tilting import (
    MOST_SWEEPS,
    WORK_VECTORS,
    IntegralPlan,
    plan_few_integrals,
    plan_integrals,
)
from .weights import Weight, as_table

#: The numbers of points are powers of two between these. The second takes up to a
#: tenth of a second.
FEWEST_POINTS, MOST_POINTS = POINTS, 2**17
#: Many variables keep to that time, by taking at most so many steps in all.
_MOST_STEPS = 2**21
#: An error in ln above this is reported.
LARGEST_ERROR = 0.05
#: A sharp edge leaves a typical error of this over the number of points.
_ERROR_OF_EDGE = 0.25
#: A narrow peak of the weights has so many edges.
_EDGES_OF_PEAK = 2
#: So many points should hit a spike, since only the cautious ones are sure to reach it.
_HITS = 20
#: The points grow by at most this factor at a time, as a few may misjudge the scatter.
_GROWTH = 32
#: A check takes at least this many points, to see what the fewest may have missed.
_CHECK_POINTS = 2**11
#: Each variable that is placed needs this many points for their scatter to be trusted.
_POINTS_EACH = 8
#: Draws that share a set each have points worth this many, so that sharing adds at most
#: its inverse to the variance of their mean.
_WORTH_EACH = 16
#: An unbiased estimate takes at least so many points, beside those that judge its need.
FEWEST_UNBIASED = 64
#: An odd number without pattern, 2⁶⁴ over the golden ratio. After so many products with
#: it, each bit of a number has changed about half of the others.
_MIXER, _MIXING_ROUNDS = np.uint64(0x9E3779B97F4A7C15), 3
#: A tile of plans for more variables than this does not fit in the cache.
_LARGEST_IN_CACHE = 64
#: One call of a kernel works out about this many weights, which then stay in cache.
_WEIGHTS_AT_ONCE = 2**15


@functools.cache
def _shares(size: int, points: int) -> Array:
    """Sobol's points, each coordinate moved to the middle of its own interval."""
    from scipy.stats import qmc

    unit = qmc.Sobol(size, scramble=True, seed=0).random(points)
    return np.ascontiguousarray((np.floor(unit.T * points) + 0.5) / points)


def _shifts_from(mean: Array) -> Array:
    """Shares that look random, and depend only on the bits of each row."""
    bits = np.ascontiguousarray(mean).view(np.uint64)
    counters = np.arange(mean.shape[1], dtype=np.uint64)
    mixed = bits.sum(axis=1, keepdims=True) + counters
    for _ in range(_MIXING_ROUNDS):
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER
    return np.asarray(mixed / 2.0**64)


def _powers_in(counts: Array) -> list[int]:
    """The powers of two that occur, found without a sort."""
    present = int(np.bitwise_or.reduce(counts, initial=0))
    return [1 << bit for bit in range(present.bit_length()) if present >> bit & 1]


class Integrand:
    """A weight function for each of some variables."""

    def __init__(self, weights: Sequence[Weight]) -> None:
        self.size = len(weights)
        self.pieces = [weight.pieces for weight in weights]
        #: Fewer points than these would not show their scatter truly.
        self.fewest_points = max(FEWEST_POINTS, _POINTS_EACH * (self.size - 1))
        affordable = 1 << (_MOST_STEPS // max(self.size, 1)).bit_length() - 1
        self.most_points = min(MOST_POINTS, affordable)
        self.table = as_table(weights)
        #: The largest fraction of points that ignore a variable's spike. The variance
        #: of the weights then grows by a factor of a few, for any number of variables.
        self.caution = 1 / max(2, sum(len(w.pieces.low) > 1 for w in weights))
        #: ln of the height of each weight function.
        self.heights = np.array([_height(weight) for weight in weights])


def _height(weight: Weight) -> float:
    peak = weight.pieces.take(np.array([weight.peak]))
    if peak.slope[0] == 0:
        return float(peak.level[0])
    return float(peak.line_at(peak.high if peak.slope[0] > 0 else peak.low)[0])


class Refined(NamedTuple):
    log_integral: Array
    #: How many points each has taken.
    points: Array
    #: Whether its plan has not settled, or even the most points leave a large error.
    is_doubtful: Array


class Integrals:
    """For the Gaussians mean + factor @ normals, of shapes (B, D) and (B, D, N)."""

    def __init__(self, integrand: Integrand, mean: Array, factor: Array) -> None:
        self._integrand = integrand
        self._mean, self._factor = mean, factor
        self._count, size, self._normals = factor.shape
        padded = self._count + -self._count % WIDTH
        self._gaussians = np.empty((size, self._normals + 1, padded))
        self._gaussians[:, :-1, : self._count] = factor.transpose(1, 2, 0)
        self._gaussians[:, -1, : self._count] = mean.T
        self._gaussians[..., self._count :] = self._gaussians[..., :1]
        self._plans: Array | None = None

    def take(self, samples: Array) -> "Integrals":
        return Integrals(self._integrand, self._mean[samples], self._factor[samples])

    def alone(self) -> Array:
        """ln of each variable's integral without the others, with shape (D, B)."""
        size, _, padded = self._gaussians.shape
        out = np.empty((size, padded))
        table = self._integrand.table
        integrate_alone(table, size, self._normals, padded, self._gaussians, out)
        return out[:, : self._count]

    def upper_limit(self) -> Array:
        """No integral exceeds that of one variable times the others' heights."""
        heights = self._integrand.heights
        return np.asarray((self.alone() - heights[:, None]).min(axis=0) + heights.sum())

    def at_most(self, sample: int) -> float:
        """A closer limit than `upper_limit`, which takes far longer."""
        integrand, gaussian = (
            self._integrand,
            (self._mean[sample], self._factor[sample]),
        )
        joint = log_mass_at_most(integrand.pieces, *gaussian) + integrand.heights.sum()
        return float(min(joint, self.take(np.array([sample])).upper_limit()[0]))

    def at_least(self, sample: int, inside: Array) -> float:
        """A lower limit, from a point at which the integrand is high."""
        gaussian = self._mean[sample], self._factor[sample]
        return log_integral_at_least(self._integrand.pieces, *gaussian, inside)

    def _new_plans(self, *, approximates: bool) -> Array:
        size, _, padded = self._gaussians.shape
        work = np.empty(WIDTH * (size + 1) * (self._normals + WORK_VECTORS))
        plans = np.empty((padded // WIDTH, IntegralPlan.rows(size), WIDTH))
        is_few = self._count <= REGISTER_LANES and size > _LARGEST_IN_CACHE
        (plan_few_integrals if is_few else plan_integrals)(
            *(self._integrand.table, MOMENT_RULE, MOST_SWEEPS, size, self._normals),
            *(padded, self._gaussians, work, plans, int(approximates)),
        )
        return plans

    def _planned(self) -> Array:
        if self._plans is None:
            self._plans = self._new_plans(approximates=False)
        return self._plans

    def _totals(self, plans: Array) -> Array:
        """The last rows of the plans, with an entry for each sample."""
        rows = plans[:, -IntegralPlan.TOTALS :].swapaxes(0, 1)
        return rows.reshape(IntegralPlan.TOTALS, -1)[:, : self._count]

    def is_settled(self) -> Array:
        if self._integrand.size == 1:
            return np.ones(self._count, bool)
        return np.asarray(self._totals(self._planned())[1] > 0)

    def approximate(self) -> Array:
        """ln of the integrals without points, which is rough but smooth."""
        if self._integrand.size == 1:
            return np.asarray(self.alone()[0])
        found, is_settled = self._totals(self._new_plans(approximates=True))[:2]
        return self._limited(found.copy(), is_settled > 0)

    def _follow(
        self,
        samples: Array,
        points: int,
        shifts: Array | None = None,
        values: Array | None = None,
    ) -> tuple[Array, Array]:
        """The weights of some samples' points, and each sample's row of sums."""
        check_stop()
        table, size = self._integrand.table, self._integrand.size
        weights, sums = np.empty((len(samples), points)), np.empty((len(samples), 3))
        follow_plans(
            *(table, size, self._planned(), samples.astype(np.int64), len(samples)),
            *(_shares(size, points), points, 0 if shifts is None else shifts),
            *(self._integrand.caution, np.empty(WIDTH * (size + 2 * len(table)))),
            *(weights, sums, 0 if values is None else values),
        )
        return weights, sums

    @staticmethod
    def _groups(points: Array) -> Iterator[tuple[Array, int]]:
        """Places that have the same number of points, a few at a time."""
        for count in _powers_in(points):
            places = np.flatnonzero(points == count)
            step = max(1, _WEIGHTS_AT_ONCE // count)
            for start in range(0, len(places), step):
                yield places[start : start + step], count

    def estimate(
        self, points: Array, shifts: Array | None = None
    ) -> tuple[Array, Array]:
        """ln of the integrals on so many points each, and the weights' scatter.

        A sample with no points is left out. Random shifts of the points, a row for
        each sample, leave no bias.
        """
        found, scatter = np.full((2, self._count), np.nan)
        for places, count in self._groups(points):
            own = None if shifts is None else shifts[places]
            unit, total, squares = self._follow(places, count, own)[1].T
            with np.errstate(all="ignore"):
                found[places] = unit + np.log(total / count)
                scatter[places] = np.sqrt(np.abs(count * squares / total**2 - 1))
        return found, scatter

    def _points_for(self, scatter: Array, tolerance: float, fewest: int) -> Array:
        """The power of two at which the error should be within the tolerance.

        The error falls as 1/n along one variable, and ever closer to 1/√n along more.
        With no weight at all, a narrow support may yet be found by more points.
        """
        if tolerance == np.inf:
            return np.full(self._count, FEWEST_POINTS)
        size = self._integrand.size
        rate = 0.5 + 0.5 / np.sqrt(max(size - 1, 1))
        scatter = np.where(np.isnan(scatter), 1.0, scatter)
        edges, rarity = self._totals(self._planned())[2:]
        # One point in scatter² carries weight, and each edge costs a share of one.
        edges = edges + _EDGES_OF_PEAK * scatter**2
        needed = np.fmax(
            np.fmax((scatter / tolerance) ** (1 / rate), _HITS * rarity),
            edges * (_ERROR_OF_EDGE / tolerance),
        )
        most = self._integrand.most_points
        powers = np.ceil(np.log2(np.clip(needed, fewest, most)))
        return np.asarray(1 << powers.astype(int))

    def _limited(self, found: Array, is_settled: Array) -> Array:
        """With an upper limit for any sample whose plan has not settled.

        A sampler then finds that it does not matter, or is drawn to it and reports it.
        """
        for sample in np.flatnonzero(~is_settled).tolist():
            found[sample] = self.at_most(sample)
        return found

    def unbiased(self, noise: float) -> Array:
        """ln of estimates whose errors are independent from sample to sample.

        A sampler averages those out, as in Andrieu & Roberts (2009, Ann. Statist. 37,
        697), so they may be far larger than an error that all samples share.
        """
        scatter = self.estimate(np.full(self._count, FEWEST_POINTS))[1]
        points = self._points_for(scatter, noise, FEWEST_UNBIASED)
        is_settled = self.is_settled()
        found = self.estimate(points * is_settled, _shifts_from(self._mean))[0]
        return self._limited(found, is_settled)

    def refine(
        self, tolerance: float, offsets: Array | float = 0.0, margin: float = np.inf
    ) -> Refined:
        """Add points until each sample's error should be within the tolerance.

        A sample takes no more once its result plus its offset is more than the margin
        below the best.
        """
        points, is_settled = np.full(self._count, FEWEST_POINTS), self.is_settled()
        found, scatter = self.estimate(points)
        found = self._limited(found, is_settled)
        while True:
            needed = self._points_for(scatter, tolerance, self._integrand.fewest_points)
            needed = np.minimum(needed, _GROWTH * points)
            heights = found + offsets
            is_low = heights < heights.max(initial=-np.inf) - margin
            is_short = (needed > points) & ~is_low & is_settled
            if not is_short.any():
                is_noisy = scatter > LARGEST_ERROR * np.sqrt(
                    self._integrand.most_points
                )
                is_doubtful = (is_noisy | ~is_settled) & (found > -np.inf)
                return Refined(found, points, is_doubtful)
            points = np.where(is_short, needed, points)
            again = self.estimate(points * is_short)
            found, scatter = np.where(is_short, again, (found, scatter))

    def log_integral(
        self, tolerance: float, rng: np.random.Generator | None = None
    ) -> Array:
        """With a generator, the last points are shifted at random, for a check."""
        if self._integrand.size == 1:
            return np.asarray(self.alone()[0])
        found, points, is_doubtful = self.refine(tolerance)
        if rng is not None:
            shifts = rng.random(self._mean.shape)
            again = self.estimate(np.maximum(points, _CHECK_POINTS), shifts)[0]
            return np.where(self.is_settled() | (found == -np.inf), again, np.inf)
        if is_doubtful.any():
            warn(
                "The integral over the coefficients with bounds or other priors has "
                "not converged, so the likelihood may be far off. Use fewer or less "
                "similar columns, or a narrower prior.",
                SamplingWarning,
            )
        return found

    def draw(self, tolerance: float, repeats: int, rng: np.random.Generator) -> Array:
        """Draws with the shape (B, repeats, D), or NaN where there is no mass.

        Each is picked by weight from a set of points that is shifted at random. Its
        density is then right to about the square of the tolerance. A large set serves
        several repeats, each from its own part of the weight.
        """
        size = self._integrand.size
        points = self.refine(tolerance).points
        each = 1
        if repeats > 1:
            worth = points / (1 + self.estimate(points)[1] ** 2)
            each = int(np.clip(np.nan_to_num(worth.min()) / _WORTH_EACH, 1, repeats))
        sets = -(-repeats // each)
        out = np.empty((self._count * sets, each, size))
        for places, count in self._groups(np.repeat(points, sets)):
            values = np.empty((len(places), size, count))
            shifts = rng.random((len(places), size))
            weights = self._follow(places // sets, count, shifts, values)[0]
            sums = np.cumsum(weights, axis=1)
            shares = (np.arange(each) + rng.random((len(places), each))) / each
            picks = [
                row[:-1].searchsorted(own * row[-1], "right")
                for row, own in zip(sums, shares, strict=True)
            ]
            picked = values[np.arange(len(places))[:, None], :, picks]
            out[places] = np.where(sums[:, -1:, None] > 0, picked, np.nan)
        out = out.reshape(self._count, sets * each, size)
        return out if each == 1 else out[:, rng.permutation(sets * each)[:repeats]]

"""Any prior on a coefficient, as a Gaussian times a weight function in pieces.

The Gaussian comes from the prior itself, and is far wider than it. Unlike a flat prior,
it leaves a proper posterior where a column vanishes or repeats another.
"""

import math

import numpy as np
from scipy.special import logsumexp

from .._algebra.common import LOG_2PI, Array
from .._algebra.pieces import Pieces, fit_pieces, is_finest, log_masses
from .._compiler.integral.mean import Integrals, Integrand
from .._compiler.integral.weights import Weight
from .priors import Marginal

#: The bulk of a prior is all but this share at each end.
_OUTER_SHARE = 1e-6
#: The pieces are tested at the quantiles of these shares, the middle one the median.
_SHARES = np.concatenate([[_OUTER_SHARE], np.arange(1, 32) / 32, [1 - _OUTER_SHARE]])
#: The Gaussian is this many times as wide as the bulk, and so flat there to 10⁻⁶.
_WIDER = 1e3
#: An infinite tail is followed for this many of that Gaussian's deviations, or until ln
#: of the density has fallen by the second number. Then its last line goes on forever.
_REACH, _DEPTH = 128.0, 2e4
#: Along such a tail, each first piece ends this many times as far out as the last.
_GROWTH = 8.0
#: A pole is resolved to this share of the least gap between those quantiles.
_RESOLUTION = 1e-12
#: If ln of a density is taken after it has underflowed, its least value is in here.
_UNDERFLOW = -760.0, -690.0
#: The difference of two cumulative shares is rounding error below this.
_LEAST_SHARE = 1e-13
#: The pieces of a whole prior must hold a mass of one, to within this in ln.
_LARGEST_MISS = 0.01


class TabulatedPrior:
    """A prior between two limits, normalized there."""

    def __init__(self, prior: Marginal, low: float, high: float, name: str) -> None:
        self.prior = prior
        self.low, self.high = max(low, prior.low), min(high, prior.high)
        self._no_mass = (
            f"the prior on {name!r} has no mass within its bounds ({low}, {high})"
        )
        if not self.low < self.high:
            raise ValueError(self._no_mass)
        self._underflows, self._narrowest = False, 0.0
        if (gaussian := prior.gaussian()) is None:
            self._tabulate(name)
            return
        #: Those of the Gaussian.
        self.mean, self.std = gaussian
        box = Pieces.flat(self.low, self.high)
        moments = np.array([[self.mean]]), np.array([[[self.std]]])
        self._log_mass = Integrals(Integrand([Weight(box)]), *moments).alone()[0, 0]
        self.weight = Weight(box._replace(level=box.level - self._log_mass))

    def _log_density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.broadcast_to(self.prior.log_density(x), x.shape)
        return np.where(np.isnan(found), -np.inf, found)

    def _log_gaussian(self, x: Array) -> Array:
        squares = ((x - self.mean) / self.std) ** 2
        return -0.5 * (squares + LOG_2PI) - math.log(self.std)

    def _log_ratio(self, x: Array) -> Array:
        return np.asarray(self._log_density(x) - self._log_gaussian(x))

    def _log_mean_ratio(self, low: Array, high: Array) -> Array:
        share = self.prior.cumulative(high) - self.prior.cumulative(low)
        with np.errstate(all="ignore"):
            density = np.where(share > _LEAST_SHARE, share, 0.0) / (high - low)
            return np.asarray(np.log(density) - self._log_gaussian(low))

    def _tail(self, bulk: float, lowest: float) -> Array:
        """Edges along an infinite tail, in the direction that ``bulk`` has."""
        steps = math.ceil(math.log(_REACH * _WIDER, _GROWTH))
        edges = self.mean + bulk * _REACH * _WIDER / _GROWTH ** np.arange(steps)[::-1]
        found = self._log_density(edges)
        last = int(np.append(found[:-1] < lowest, True).argmax())
        return np.asarray(edges[: last + 1])

    def _tabulate(self, name: str) -> None:
        marks = self.prior.quantile(_SHARES)
        bulk, gaps = marks[-1] - marks[0], np.diff(marks)
        self.mean = float(np.clip(np.median(marks), self.low, self.high))
        self.std = float(_WIDER * bulk)
        self._narrowest = _RESOLUTION * gaps[gaps > 0].min()
        lowest = np.median(self._log_density(np.clip(marks, self.low, self.high)))
        lowest = np.nan_to_num(lowest, posinf=0, neginf=0) - _DEPTH
        left = [self.low] if self.low > -np.inf else self._tail(-bulk, lowest)
        right = [self.high] if self.high < np.inf else self._tail(bulk, lowest)
        # A density on the whole line, such as Laplace's, may have a kink at its median.
        middle = [self.mean] if self.prior.low == -np.inf else []
        edges = np.unique(np.concatenate([left, middle, right]))
        pieces = fit_pieces(
            self._log_ratio,
            self._log_mean_ratio,
            edges,
            marks=marks,
            narrowest=self._narrowest,
            lowest=lowest + math.log(self.std),
        )
        if not len(pieces.low):
            raise ValueError(self._no_mass)
        # On any piece that holds mass, the Gaussian is as good as its tangent.
        density = pieces._replace(
            level=pieces.level + self._log_gaussian(pieces.anchor),
            slope=pieces.slope - (pieces.anchor - self.mean) / self.std**2,
        )
        self._log_mass = float(logsumexp(log_masses(density)))
        self._underflows = bool(_UNDERFLOW[0] < density.level.min() < _UNDERFLOW[1])
        is_whole = (self.low, self.high) == (self.prior.low, self.prior.high)
        if is_whole and not abs(self._log_mass) < _LARGEST_MISS:
            raise ValueError(
                f"the prior on {name!r} cannot be used for a linear parameter: its "
                f"density was found to integrate to {math.exp(self._log_mass):.3g}. "
                "Use a smoother distribution."
            )
        if is_whole:
            self._log_mass = 0.0
        if pieces.low[0] == edges[0]:
            pieces.low[0] = self.low
        if pieces.high[-1] == edges[-1]:
            pieces.high[-1] = self.high
        self.weight = Weight(
            pieces._replace(level=pieces.level - self._log_mass),
            peak=int(density.level.argmax()),
            spread=float(gaps.min() * len(gaps)),
        )

    def error(self, draws: Array) -> float:
        """The root mean square error of ln of the weight function at those points."""
        if self._underflows and (self._log_density(draws) < _UNDERFLOW[1]).any():
            return math.inf  # The true posterior may lie where the density is lost.
        pieces = self.weight.pieces
        own = pieces.take(np.maximum(pieces.low.searchsorted(draws, "right") - 1, 0))
        # The finest pieces have the right mass, but need not follow a pole.
        draws = draws[~is_finest(own.low, own.high, self._narrowest)]
        misses = self._log_ratio(draws) - self._log_mass - pieces.log_value(draws)
        return math.sqrt(np.sum(misses**2) / len(own.low))

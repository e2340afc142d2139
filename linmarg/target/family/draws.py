"""Weighted draws of the coefficients, from a heavy-tailed density about their modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.common import Array
from .densities import FamilyTarget
from .modes import centred, find_modes, is_same, least_squares, subsets
from .newton import Modes, climb
from .rows import Batch

#: The density about a mode is Student's, with so many degrees of freedom more than it
#: has dimensions. This share of it is so many times as wide, for shoulders and ridges.
_EXTRA_DOF, _WIDE_SHARE, _WIDENING = 3, 0.15, 3.0
#: Laplace's masses are rough, so modes are drawn in proportion to this power of them.
_EVENING = 0.5
#: A thorough search climbs from so many starts, shared among its samples.
_SCOUT_STARTS, _FEWEST_STARTS = 1024, 128
#: The shares of those starts that are drawn from the prior, and given random signs.
_DRAWN_SHARE, _MIRRORED_SHARE = 0.15, 0.35
#: A mode is followed if it has this share of the mass, up to so many of them.
_NOTABLE, _MOST_CURVES = 1e-4, 16
#: So much mass may lie on modes that only one start has reached, or are not followed.
_MOST_DOUBTFUL = 0.01


class Scouted(NamedTuple):
    #: The curves of modes that the usual starts miss.
    curves: list[Array]
    problems: list[str]


def _from_subsets(
    target: FamilyTarget, batch: Batch, count: int, rng: np.random.Generator
) -> Modes:
    """The climbs of one sample from that many starts.

    Most go through a small set of rows. The rest are draws from the prior. A user's
    density may ignore the sign of the mean, so some of its sets get random signs.
    """
    found, layout = [], batch.layout
    is_known = all(part.family.is_built_in for part in layout.parts)
    for start in range(0, count, target.block_size):
        copies = batch.take(np.zeros(min(target.block_size, count - start), int))
        shares = subsets(batch, len(copies), rng)
        chance = rng.random((len(copies), 1))
        is_mirrored = (chance > 1 - _MIRRORED_SHARE) & (not is_known)
        signs = np.where(is_mirrored, rng.choice([-1, 1], shares.shape), 1)
        z, root = least_squares(copies, shares, signs * layout.y)
        is_drawn = (chance < _DRAWN_SHARE) & (copies.precision > 0)
        z = np.where(is_drawn, rng.standard_normal(z.shape), z)
        found.append(climb(copies, z, root))
    return Modes(*map(np.concatenate, zip(*found, strict=True)))


def scout(
    target: FamilyTarget,
    points: Array,
    rng: np.random.Generator,
    *,
    with_prior: bool = True,
) -> Scouted:
    """Search a few samples thoroughly for further modes of the coefficients."""
    curves: list[Array] = []
    if target.layout.is_concave:
        return Scouted(curves, [])
    count, doubtful = max(_SCOUT_STARTS // points.shape[1], _FEWEST_STARTS), 0.0
    for point in points.T:
        (batch,) = target.batches(point[:, None], with_prior=with_prior)
        known = find_modes(batch, curves)
        found = _from_subsets(target, batch, count, rng)
        masses = np.where(is_same(known, found.z).any(axis=0), -np.inf, found.log_mass)
        total = np.logaddexp.reduce(known.log_mass[:, 0])
        lost = -np.inf
        while masses.max() > total + math.log(_NOTABLE):
            best = masses.argmax()
            finders = is_same(Modes(*(field[best] for field in found)), found.z)
            total = np.logaddexp(total, masses[best])
            if finders.sum() < 2 or len(curves) == _MOST_CURVES:
                lost = np.logaddexp(lost, masses[best])
            if len(curves) < _MOST_CURVES:
                curves.append(batch.curves(found.z[[best]])[0, : target.layout.size])
            masses[finders] = -np.inf
        doubtful += math.exp(lost - total) / points.shape[1] if lost > -np.inf else 0.0
    problem = (
        "The coefficients have many modes, or modes that are hard to find, so some may "
        "be missing. Use a family with lighter tails, or narrower priors."
    )
    return Scouted(curves, [problem] if doubtful > _MOST_DOUBTFUL else [])


class Mixture:
    """For each sample of a batch, a density of z with a part about each mode."""

    def __init__(self, batch: Batch, curves: Sequence[Array]) -> None:
        found = find_modes(batch, curves)
        each = [centred(batch, Modes(*one)) for one in zip(*found, strict=True)]
        each = each[:1] + [modes for modes in each[1:] if modes.height.max() > -np.inf]
        self._modes = modes = Modes(*map(np.array, zip(*each, strict=True)))
        masses = np.fmax(modes.log_mass, -1e300)
        self._shares = special.softmax(_EVENING * masses, axis=0)
        self._inverse = np.linalg.inv(modes.root)
        self._log_volume = modes.log_volume
        #: The share of each sample's mass whose climb did not end on a peak.
        self.unsettled = (special.softmax(masses, axis=0) * ~modes.is_sound).sum(0)

    def draw(self, which: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A z for each of those samples, and ln of its density."""
        modes, shares = self._modes, self._shares[:, which]
        count, size = len(which), modes.z.shape[-1]
        dof = size + _EXTRA_DOF
        chosen = (rng.random(count) > shares.cumsum(axis=0)[:-1]).sum(axis=0)
        stretch = np.sqrt(dof / rng.chisquare(dof, count))
        stretch[rng.random(count) < _WIDE_SHARE] *= _WIDENING
        white = rng.standard_normal((count, size)) * stretch[:, None]
        z = modes.z[chosen, which]
        z = z + np.einsum("nij,nj->ni", modes.root[chosen, which], white)
        white = np.einsum(
            "mnij,mnj->mni", self._inverse[:, which], z - modes.z[:, which]
        )
        squares, power = (white**2).sum(axis=-1) / dof, (dof + size) / 2
        core = math.log1p(-_WIDE_SHARE) - power * np.log1p(squares)
        wide = math.log(_WIDE_SHARE) - size * math.log(_WIDENING)
        wide = wide - power * np.log1p(squares / _WIDENING**2)
        height = math.lgamma(power) - math.lgamma(dof / 2)
        height -= size / 2 * math.log(dof * math.pi)
        with np.errstate(divide="ignore"):
            parts = (
                np.log(shares) - self._log_volume[:, which] + np.logaddexp(core, wide)
            )
        return z, height + np.logaddexp.reduce(parts, axis=0)


def weigh(
    batch: Batch, mixture: Mixture, which: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For those samples: ln of the mean weight of some draws, and one of the draws.

    The mean is an unbiased estimate of the integral, up to the prior's normalization.
    The draw is picked by its weight, so the pair is an exact weighted sample.
    """
    batch = batch.take(which)
    total, kept = np.full(len(batch), -np.inf), np.zeros_like(batch.mean)
    for _ in range(draws):
        z, density = mixture.draw(which, rng)
        weight = batch.log_likelihood(batch.curves(z)) + batch.log_prior(z) - density
        total = np.logaddexp(total, weight)
        is_picked = weight > total + np.log1p(-rng.random(len(batch)))
        kept[is_picked] = z[is_picked]
    return total - math.log(draws), batch.coefficients(kept)

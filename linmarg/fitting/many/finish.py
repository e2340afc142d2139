"""From points near their optima to the last digits, the covariance and convergence.

The sums of a polish serve for many problems that are well conditioned. The others get
Newton's steps from the Jacobian itself. At a kink no such step is small, so there a
profile along each parameter must fail to find anything lower.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array, nonzero
from ..._algebra.sweep import swept
from ..local.curvature import Linearized, linearized
from ..local.polish import CONVERGED
from ..local.side_by_side import Optima
from .coefficients import Coefficients, descended
from .family_loss import FamilyLoss
from .function import StackFunction
from .kinks import has_kinks, hops
from .stack import Block

#: Up to so many curves all get the careful steps.
FEW = 32
#: The sums have lost too many digits where a variance is this many times what it would
#: be with the other parameters held.
_ILL_CONDITIONED = 1e8
#: Newton's steps end with one of fewer errors than this, or after so many.
LAST_STEP, _MOST_STEPS = 1e-10, 40
#: The shares of a step that are tried, until one leads downhill. After the first, the
#: linear parameters are solved for, since a curved valley bends away from any step.
_SHARES = np.append(1, 0.25 ** np.arange(5))
#: A rise in χ² of this share of a variance may be only rounding.
_ROUNDING = 2e-7
#: A profile is taken so many errors away, with so many steps, and up to so often.
_OFFSETS = np.append(0, np.outer([-1, 1], CONVERGED * 4.0 ** np.arange(4)))
_PROFILE_STEPS, _MOST_PROFILES = 12, 6
#: A slope is meaningless if it fails within this share of the parameter's error. The
#: scatter counts as at least the second share of the data for that test.
_NEARBY, _LEAST_NOISE = 1e-3, 1e-9
#: A Hessian's differences step by this share of an error with the others held.
_HESSIAN_STEP = 1e-3


class Fits(NamedTuple):
    """The last axis counts problems."""

    points: Array
    chi2: Array
    #: Whether nothing lower lies more than a small share of an error away.
    converged: Array
    #: (JᵀJ)⁻¹, and the parameters for which that means nothing.
    inverse: Array
    is_loose: Array
    #: Jᵀr, which shows a pull against a bound, and the norms of J's columns.
    pulls: Array
    scale: Array
    #: A root of the inverse, which has no rows unless the stack is of one curve.
    root: Array

    def take(self, index: Array | slice) -> "Fits":
        return Fits(*(array[..., index] for array in self))

    def put(self, index: Array | slice, other: "Fits") -> None:
        for array, new in zip(self, other, strict=True):
            array[..., index] = new


def _inverse_of(sums: Array, block: Block) -> tuple[Array, Array, Array]:
    """The swept sums, (JᵀJ)⁻¹, and whether that is well conditioned."""
    box, moving = block.box, list(block.box.moving)
    is_fixed = box.low == box.high
    free = swept(sums, moving, is_fixed if is_fixed.any() else None)
    inverse = -free[:-1, :-1]
    if still := [i for i in range(len(inverse)) if i not in moving]:
        inverse[still] = inverse[:, still] = 0
    inflation = np.einsum("iik,iik->ik", inverse, sums[:-1, :-1])
    is_sound = ((inflation > 0.5) & (inflation < _ILL_CONDITIONED)) | is_fixed
    return free, inverse, np.asarray(is_sound[moving].all(axis=0))


def _from_sums(optima: Optima, block: Block) -> Fits:
    """Those that are ill conditioned do not count as converged."""
    box, sums, points = block.box, optima.sums, optima.points
    free, inverse, is_sound = _inverse_of(sums, block)
    moving, last, pulls = list(box.moving), free[-1].copy(), sums[-1, :-1]
    if box.is_bounded:
        is_held = box.pressing(points, pulls)
        own = np.flatnonzero((is_held & (box.low < box.high))[moving].any(axis=0))
        last[:, own] = swept(sums[..., own], moving, is_held[:, own])[-1]
    step = np.zeros(points.shape)
    step[moving] = last[moving]
    fall = np.einsum("ik,ik->k", step, pulls)
    converged = is_sound & (fall <= CONVERGED**2 * block.scatter.variance(optima.chi2))
    ends = np.where(converged, box.clip(points + step), points)
    is_loose, root = np.zeros(points.shape, bool), inverse[:0]
    scale = np.sqrt(np.einsum("iik->ik", sums)[:-1])
    return Fits(ends, optima.chi2, converged, inverse, is_loose, pulls, scale, root)


def linearized_at(
    function: StackFunction, points: Array, block: Block, steps: Array | None = None
) -> tuple[Linearized, Array]:
    """With χ², which is infinite where f or its slopes are not finite."""
    axes = tuple(range(len(points)))
    columns, errors = function.slopes(points, block, axes, steps, is_rough=False)
    columns = function.misfits(columns, block)
    chi2 = function.loss.total(columns[:, -1], block)
    columns = function.loss.curved(columns, block)
    if not np.isfinite(total := columns.sum(axis=(1, 2)) + chi2).all():
        columns[~np.isfinite(total)], chi2[~np.isfinite(total)] = 0, np.inf
    return linearized(columns, errors, points, block.box), chi2


def _refined(
    function: StackFunction, points: Array, block: Block, last_step: float
) -> Fits:
    """Newton's steps add the digits that no fall in χ² would show."""
    steps, before = np.zeros(points.shape), np.full((2, block.count), np.inf)
    own, fits = np.arange(block.count), None
    for _ in range(_MOST_STEPS):
        near, chi2 = linearized_at(function, points, block, steps)
        # Terms that cancel may be far larger than the curve, and so is their rounding.
        terms = np.einsum("ik,ik->k", np.abs(points), near.scale) ** 2
        scatter = block.scatter._replace(size=block.scatter.size + terms)
        variance = scatter.variance(chi2) + 1e-300
        size = np.sqrt(near.fall / variance)
        converged = (size < CONVERGED) & (chi2 < np.inf)
        inverse = np.einsum("iak,jak->ijk", near.root, near.root)
        # The last step is not checked, and under a loss it might end where none can.
        is_last = (size < last_step) & function.loss.is_squares
        ends = block.box.clip(points + near.step * is_last)
        root = near.root if function.keeps_roots else near.root[:0]
        found = (
            ends,
            chi2,
            converged,
            inverse,
            near.is_loose,
            near.pulls,
            near.scale,
            root,
        )
        if fits is None:
            fits = Fits(*found)
        else:
            fits.put(own, Fits(*found))
        # Steps that have not shrunk in two turns are only rounding.
        trying = np.flatnonzero(
            (size >= last_step) & ~(converged & (size >= before[0]))
        )
        if len(trying) == 0 or function.calls.clock.is_late():
            break
        limit = chi2 + converged * (_ROUNDING * variance + scatter.rounding(chi2))
        points, has_moved = points.copy(), np.zeros(len(own), bool)
        for count, share in enumerate(_SHARES):
            part = block.take(trying)
            trials = part.box.clip((points + share * near.step)[:, trying])
            if count and function.linear and function.loss.is_squares:
                trials = Coefficients(function, part.box.moving).completed(
                    trials, part
                )[0]
            is_lower = (
                function.loss.total(function.residuals(trials, part), part)
                < limit[trying]
            )
            points[:, trying[is_lower]] = trials[:, is_lower]
            has_moved[trying[is_lower]] = True
            if not len(trying := trying[~is_lower]):
                break
        if not len(going := np.flatnonzero(has_moved)):
            break
        own, points, steps = own[going], points[:, going], steps[:, going]
        block, before = block.take(going), np.array([before[1], size])[:, going]
    assert fits is not None
    return fits


def _carefully(
    function: StackFunction, points: Array, block: Block, last_step: float
) -> Fits:
    pieces = list(function.pieces(block.count))
    if len(pieces) == 1:
        return _refined(function, points, block, last_step)
    parts = [_refined(function, points[:, p], block.take(p), last_step) for p in pieces]
    return Fits(*(np.concatenate(a, axis=-1) for a in zip(*parts, strict=True)))


def _errors(fits: Fits, variance: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("iik->ik", fits.inverse) * variance))


def _lowest_of_profiles(
    function: StackFunction, fits: Fits, block: Block, axes: list[int]
) -> Optima:
    """Each parameter in turn is held near its value, while the others are polished."""
    is_held = np.zeros((len(fits.points), len(axes), len(_OFFSETS), block.count), bool)
    is_held[axes, range(len(axes))] = True
    errors = _errors(fits, block.scatter.variance(fits.chi2))
    moves = is_held * _OFFSETS[:, None] * errors[:, None, None]
    starts = (fits.points[:, None, None] + moves).reshape(len(moves), -1)
    many = block.repeated(len(axes) * len(_OFFSETS))
    starts = many.box.clip(starts)
    many = many.pinned(starts, is_held.reshape(starts.shape))
    found = descended(function, starts, many, _PROFILE_STEPS)
    return found.best_of(len(axes) * len(_OFFSETS))


def _carry_on(
    function: StackFunction, fits: Fits, block: Block, last_step: float
) -> None:
    """Those that have not converged get more steps, and at a kink their profiles."""
    is_open = ~fits.converged & (fits.chi2 < np.inf) & ~fits.is_loose.any(axis=0)
    own = np.flatnonzero(is_open)
    axes = [i for i in block.box.moving if i not in function.linear]
    if len(own) == 0 or not axes:
        return
    some, sample = fits.take(own[:FEW]), block.take(own[:FEW])
    covariance = some.inverse * sample.scatter.variance(some.chi2)
    is_kinked = has_kinks(function, hops(some.points, covariance, axes), sample)
    for _ in range(_MOST_PROFILES if is_kinked else 1):
        part, before = block.take(own), fits.take(own)
        starts = before.points
        if is_kinked:
            lowest = _lowest_of_profiles(function, before, part, axes)
            starts = np.where(lowest.chi2 < before.chi2, lowest.points, starts)
        starts = Coefficients(function, part.box.moving).polished(starts, part).points
        after = _carefully(function, starts, part, last_step)
        least = CONVERGED**2 * part.scatter.variance(after.chi2)
        is_kept = after.chi2 < np.inf
        after.converged[is_kinked & is_kept & (before.chi2 - after.chi2 < least)] = True
        fits.put(own[is_kept], after.take(is_kept))
        if not len(
            own := own[is_kept & ~after.converged & ~after.is_loose.any(axis=0)]
        ):
            break


def curved_sums(function: StackFunction, found: Optima, block: Block) -> Array:
    """The sums that give the errors. For a family they are the Hessian of its density.

    That comes from differences of the gradient, unless a step leaves what is possible.
    """
    if not isinstance(function.loss, FamilyLoss):
        return found.sums
    size, sums = len(found.points), found.sums.copy()
    steps = np.nan_to_num(
        _HESSIAN_STEP / np.sqrt(np.einsum("iik->ik", sums)[:-1]), posinf=0
    )
    hessian, is_sound = np.zeros((size, size, block.count)), np.ones(block.count, bool)
    for axis, step in enumerate(steps):
        move = np.eye(size)[:, axis, None] * step
        ahead, behind = (
            function.sums(
                found.points + way, block, None, None, function.loss.cautious
            )[-1]
            for way in (move, -move)
        )
        hessian[axis] = (behind - ahead)[:-1] / nonzero(2 * step)
        is_sound &= np.isfinite((ahead + behind).sum(axis=0))
    sums[:-1, :-1, is_sound] = 0.5 * (hessian + hessian.swapaxes(0, 1))[..., is_sound]
    return sums


def _observe_curvature(function: StackFunction, fits: Fits, block: Block) -> None:
    """The weights of the steps give the errors only where the Hessian has no peak."""
    sums = function.sums(fits.points, block, None, None, function.loss.cautious)
    found = Optima.at(
        fits.points, curved_sums(function, Optima.at(fits.points, sums), block)
    )
    inverse, has_peak = _inverse_of(found.sums, block)[1:]
    has_peak &= ~fits.is_loose.any(axis=0)
    fits.inverse[..., has_peak] = inverse[..., has_peak]
    if function.keeps_roots and has_peak[0]:
        free = np.ix_(*[np.diag(inverse[..., 0]) > 0] * 2)
        fits.root[...] = 0
        fits.root[..., 0][free] = np.linalg.cholesky(inverse[..., 0][free])


def _mark_idle(function: StackFunction, fits: Fits, block: Block) -> None:
    """A slope can be tiny but not zero, as for the width of a peak of no height."""
    variance = block.scatter.variance(fits.chi2) + _LEAST_NOISE**2 * block.scatter.size
    moves = _NEARBY * _errors(fits, variance)
    moves[list(function.linear)] = 0
    axes, own = np.nonzero((moves > 0.1 * np.abs(fits.points)) & ~fits.is_loose)
    if len(own) == 0:
        return
    part, starts, each = block.take(own), fits.points[:, own], np.arange(len(own))
    shift = np.zeros(starts.shape)
    shift[axes, each] = moves[axes, own]
    room_above, room_below = part.box.high - starts, starts - part.box.low
    ends = part.box.clip(starts + np.where(room_above >= room_below, shift, -shift))
    change = function.residuals(ends, part) - function.residuals(starts, part)
    expected = np.abs(ends - starts)[axes, each] * fits.scale[axes, own]
    ratio = np.sqrt(np.einsum("ij,ij->i", change, change)) / expected
    # Under a loss the slopes are weighted, so they promise the change only roughly.
    most = 2 if function.loss.is_squares else 1 / _NEARBY
    is_idle = ~((ratio > 1 / most) & (ratio < most))
    fits.is_loose[axes[is_idle], own[is_idle]] = True


def finished(
    function: StackFunction,
    found: Optima | Array,
    block: Block,
    last_step: float = LAST_STEP,
) -> Fits:
    """``found`` has the ends of a polish, or only their points."""
    if isinstance(found, Optima) and block.count > FEW and function.loss.is_squares:
        fits = _from_sums(found, block)
        own = np.flatnonzero(~fits.converged & (fits.chi2 < np.inf))
        if len(own):
            at = found.points[:, own], block.take(own), CONVERGED / 10
            fits.put(own, _carefully(function, *at))
    else:
        points = found.points if isinstance(found, Optima) else found
        fits = _carefully(function, points, block, last_step)
    if not (fits.converged.all() or function.calls.clock.is_late()):
        _carry_on(function, fits, block, last_step)
    if isinstance(function.loss, FamilyLoss):
        _observe_curvature(function, fits, block)
    _mark_idle(function, fits, block)
    return fits

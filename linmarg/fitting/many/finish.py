"""From points near their optima to the last digits, the covariance and convergence.

The sums of a polish serve for many problems that are well conditioned. The others get
Newton's steps from the Jacobian itself. At a kink no such step is small, so there a
profile along each parameter must fail to find anything lower.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..local.curvature import LARGEST_ERROR, Linearized, linearized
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
#: A density has no peak along a direction with less than this share of its weight.
_LEAST_BEND = 1e-9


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


def _from_sums(optima: Optima, block: Block) -> Fits:
    """Those that are ill conditioned do not count as converged."""
    box, sums, points = block.box, optima.sums, optima.points
    moving, is_fixed = list(box.moving), box.low == box.high
    free = swept(sums, moving, is_fixed if is_fixed.any() else None)
    last, pulls = free[-1].copy(), sums[-1, :-1]
    if box.is_bounded:
        is_held = box.pressing(points, pulls)
        own = np.flatnonzero((is_held & ~is_fixed)[moving].any(axis=0))
        last[:, own] = swept(sums[..., own], moving, is_held[:, own])[-1]
    step, inverse = np.zeros(points.shape), -free[:-1, :-1]
    step[moving] = last[moving]
    if len(moving) < len(points):
        still = [i for i in range(len(points)) if i not in moving]
        inverse[still] = inverse[:, still] = 0
    squares = np.einsum("iik->ik", sums)[:-1]
    inflation = np.einsum("iik->ik", inverse) * squares
    is_sound = ((inflation > 0.5) & (inflation < _ILL_CONDITIONED)) | is_fixed
    fall = np.einsum("ik,ik->k", step, pulls)
    converged = fall <= CONVERGED**2 * block.scatter.variance(optima.chi2)
    converged &= is_sound[moving].all(axis=0)
    ends = np.where(converged, box.clip(points + step), points)
    is_loose, root = np.zeros(points.shape, bool), inverse[:0]
    scale = np.sqrt(squares)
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
    """The sums that give the errors. A family's rows count with their own curvatures."""
    if not isinstance(loss := function.loss, FamilyLoss):
        return found.sums
    sums, axes = np.zeros(found.sums.shape), tuple(range(len(found.points)))
    for piece in function.pieces(block.count):
        part = block.take(piece)
        columns = function.slopes(found.points[:, piece], part, axes)[0]
        slopes, bends = columns[:, :-1], loss.bends(function.misfits(columns, part)[:, -1], part)
        sums[:-1, :-1, piece] = (slopes * bends[:, None] @ slopes.swapaxes(1, 2)).T
    return sums


def _observe_curvature(
    function: StackFunction, loss: FamilyLoss, fits: Fits, block: Block
) -> None:
    """The errors come from the density's own curvature, wherever that has a peak."""
    columns = function.slopes(
        fits.points, block, tuple(range(len(fits.points))), is_rough=False
    )[0]
    columns = np.nan_to_num(function.misfits(columns, block), posinf=0, neginf=0)
    errors = np.full(fits.points.shape, LARGEST_ERROR)
    root = linearized(loss.curved(columns, block), errors, fits.points, block.box).root
    slopes = root.T @ columns[:, :-1]
    bends = np.nan_to_num(loss.bends(columns[:, -1], block), posinf=0, neginf=0)
    unused = np.eye(len(root)) * (np.abs(root).sum(axis=0).T[:, None] == 0)
    sizes, axes = np.linalg.eigh(
        slopes * bends[:, None] @ slopes.swapaxes(1, 2) + unused
    )
    has_peak = sizes.min(axis=1) > _LEAST_BEND
    root = (
        root.transpose(2, 0, 1) @ (axes / np.sqrt(np.abs(sizes))[:, None])
    ).transpose(1, 2, 0)
    fits.inverse[..., has_peak] = np.einsum("iak,jak->ijk", root, root)[..., has_peak]
    fits.root[..., has_peak] = root[: len(fits.root), :, has_peak]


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
        for piece in function.pieces(block.count):
            _observe_curvature(
                function, function.loss, fits.take(piece), block.take(piece)
            )
    _mark_idle(function, fits, block)
    return fits

"""The verdicts on many curves as arrays of the user's shape, with one warning."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from ..._algebra.common import Array
from ...results.best_fit import BestFits
from ..report.flags import CHANCE, FLAGS
from .doubts import doubts_of
from .run import Outcome
from .verdict import Verdicts

#: A count of flags is more than chance gives if chance reaches it this seldom.
_BEYOND_CHANCE = 0.01
_MEANINGS = {
    "chi2": "have a χ² that is far too large for the stated errors",
    "outliers": "have outliers",
    "structure": "have residuals that are correlated along x, as a wrong optimum or a "
    "wrong model leaves",
}


def values_and_covariances(
    verdicts: Verdicts, free: Array, fixed: Array
) -> tuple[Array, Array]:
    """With a row for each curve, and the fixed values in their places.

    A parameter that is undetermined has an infinite variance, and no covariances. The
    arrays of the verdicts are used up.
    """
    count, size = len(verdicts.chi2), len(fixed)
    covariance = np.multiply(verdicts.inverse, verdicts.variance, out=verdicts.inverse)
    if (is_loose := verdicts.is_loose).any():
        covariance[is_loose[:, None] | is_loose] = 0
        axes, curves = np.nonzero(is_loose)
        covariance[axes, axes, curves] = np.inf
    popt, pcov = verdicts.points.T, covariance.transpose(2, 0, 1)
    if len(free) < size:
        own, popt, pcov = (
            (popt, pcov),
            np.tile(fixed, (count, 1)),
            np.zeros((count, size, size)),
        )
        popt[:, free], pcov[:, free[:, None], free] = own
    if (is_lost := verdicts.chi2 == np.inf).any():
        popt[is_lost] = pcov[is_lost] = np.nan
    return popt, pcov


def _count(is_own: Array, text: str, shape: tuple[int, ...]) -> str:
    first = ", ".join(map(str, np.unravel_index(is_own.argmax(), shape)))
    counts = f"{is_own.sum():,} of the {is_own.size:,}"
    return f"{counts} curves {text}, the first at [{first}]."


def _of_failures(outcome: Outcome, shape: tuple[int, ...]) -> list[str]:
    verdicts = outcome.verdicts
    why_lost = (
        "were not reached in time, or have bad numbers, and get NaN"
        if outcome.is_cut_short
        else 'have bad numbers or too few points, and get NaN (nan_policy="omit" '
        "leaves out single points)"
    )
    failed, is_loose = ~verdicts.converged, verdicts.flag("undetermined")
    if not failed.any():
        return []
    lost, loose = (verdicts.chi2 == np.inf).sum(), (failed & is_loose).sum()
    counts = {
        why_lost: lost,
        "do not determine every parameter, and get infinite errors for those (if they "
        "should, give bounds or p0)": loose,
        "are dead, or did not reach an optimum": failed.sum() - lost - loose,
    }
    kinds = "; ".join(f"{count:,} {text}" for text, count in counts.items() if count)
    return [
        _count(failed, "are marked False in .best.converged", shape),
        f"Of those, {kinds}.",
    ]


def _sentences(outcome: Outcome, shape: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The problems, which are warned of, and the notes."""
    verdicts, notes = outcome.verdicts, list[str]()
    problems, converged = _of_failures(outcome, shape), verdicts.converged
    for text, is_own in doubts_of(outcome).items():
        if (is_own := is_own & (converged | outcome.is_cut_short)).any():
            meaning = f"are marked False in .best.reliable, as each fit {text}"
            problems.append(_count(is_own, meaning, shape))
    for name, meaning in _MEANINGS.items():
        if count := (is_own := verdicts.flag(name)).sum():
            is_rare = special.bdtrc(count - 1, len(is_own), CHANCE) < _BEYOND_CHANCE
            warns = is_rare and (name != "structure" or outcome.was_searched)
            sentence = _count(is_own, f'{meaning} (.best.flags["{name}"])', shape)
            (problems if warns else notes).append(sentence)
    if verdicts.is_piled.any():
        meaning = (
            'are piled against a bound (.best.flags["edge"]), which should be widened'
        )
        problems.append(_count(verdicts.is_piled, meaning, shape))
    elif verdicts.flag("edge").any():
        notes.append(
            _count(verdicts.flag("edge"), "have a parameter on a bound", shape)
        )
    if (is_own := verdicts.flag("undetermined") & converged).any():
        meaning = 'do not determine every parameter (.best.flags["undetermined"])'
        problems.append(_count(is_own, meaning, shape))
    return problems, notes


def best_fits(
    outcome: Outcome,
    popt: Array,
    pcov: Array,
    names: Sequence[str],
    facts: Mapping[str, object],
) -> BestFits:
    """``popt`` and ``pcov`` have the shape of the curves in their first axes."""
    verdicts, shape = outcome.verdicts, popt.shape[:-1]
    problems, notes = _sentences(outcome, shape)
    diagnostics = {
        "objective": "likelihood",
        "fit_problems": problems,
        "notes": notes,
        "reliable": (verdicts.reliable & (not outcome.is_cut_short)).reshape(shape),
        "flags": dict(zip(FLAGS, verdicts.flags.reshape(-1, *shape), strict=True)),
        "time_limited": outcome.is_cut_short,
    }
    return BestFits(
        {name: popt[..., i] for i, name in enumerate(names)},
        {name: np.sqrt(pcov[..., i, i]) for i, name in enumerate(names)},
        None,  # type: ignore[arg-type]
        np.where(verdicts.chi2 < np.inf, verdicts.chi2, np.nan).reshape(shape),  # type: ignore[arg-type]
        verdicts.dof.reshape(shape),  # type: ignore[arg-type]
        verdicts.converged.reshape(shape),  # type: ignore[arg-type]
        (),
        diagnostics | dict(facts),
    )

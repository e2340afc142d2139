"""The verdict on a stack of one as a `Fit`, with its sentences and its rivals."""

import math
from collections.abc import Mapping

import numpy as np

from ..._algebra.common import Array
from ..local.problem import Estimate
from ..report.findings import check_chi2, check_outliers, rows_named
from ..report.fit import RIVAL_DEPTH, Fit
from ..report.flags import FLAGS, SAME
from .doubts import doubts_of
from .family_loss import FamilyLoss
from .run import Outcome
from .setting import Setting
from .verdict import Verdicts

#: At most so many other optima are polished, to see whether they are rivals.
_MOST_RIVALS = 6


class OneResult:
    def __init__(
        self,
        setting: Setting,
        names: tuple[str, ...],
        fixed: Mapping[str, float],
        rows: Array,
    ) -> None:
        """``rows`` has the user's number for each row that counts."""
        self._setting, self._names, self._fixed = setting, names, dict(fixed)
        self._block, self._rows = setting.stack.read(range(1)), rows

    def _residuals(self, verdict: Verdicts) -> Array:
        with self._setting.function.calls.unhurried():
            return np.asarray(
                self._setting.function.residuals(verdict.points, self._block)[0]
            )

    def _problems(self, verdict: Verdicts) -> list[str]:
        problems, dof, setting = [], int(verdict.dof[0]), self._setting
        if not (verdict.flag("chi2") | verdict.flag("outliers"))[0]:
            return []
        deviates = setting.function.loss.deviates(
            self._residuals(verdict)[None], self._block
        )
        if verdict.flag("chi2")[0]:
            chi2 = setting.judge.tested_chi2(verdict.chi2, deviates)[0]
            is_family = isinstance(setting.function.loss, FamilyLoss)
            remedy = (
                "choose another family" if is_family else "leave out absolute_sigma"
            )
            problems += check_chi2(chi2, dof, dof, remedy)
        if verdict.flag("outliers")[0]:
            residuals = deviates[0] / math.sqrt(verdict.variance[0])
            rows = np.resize(self._rows, len(residuals))
            problems += check_outliers(
                residuals,
                dof,
                self._setting.judge.unknown_errors,
                lambda is_far: rows_named(np.unique(rows[is_far])),
            )
        return problems

    def _fit(self, verdict: Verdicts) -> Fit:
        variance, box = verdict.variance[0], self._block.box
        estimate = Estimate(
            self._names,
            verdict.points[:, 0],
            math.sqrt(variance) * verdict.root[..., 0],
            verdict.is_loose[:, 0],
            box.low[:, 0],
            box.high[:, 0],
            verdict.pulls[:, 0] / (variance or 1),
            self._fixed,
            float(self._setting.function.loss.chi2(verdict.chi2, verdict.counts)[0]),
            int(verdict.dof[0]),
            self._problems(verdict),
            dict(zip(FLAGS, verdict.flags[:, 0].tolist(), strict=True)),
        )
        return Fit(estimate, bool(verdict.converged[0]), [], {})

    def _rivals(self, outcome: Outcome) -> list[Fit]:
        best, rivals = outcome.verdicts, list[Fit]()
        variance = self._block.scatter.variance(best.chi2)[0]
        variance = variance if self._setting.judge.unknown_errors else 1.0
        points = np.hstack([found.points for found in outcome.seen])
        rises = np.hstack([found.chi2 for found in outcome.seen]) - best.chi2[0]
        known, tried = [(best.points, best.errors())], 0

        def is_known(point: Array, reach: float) -> bool:
            return any(
                (np.abs(point - other) <= reach * errors + 1e-9 * np.abs(other)).all()
                for other, errors in known
            )

        # Optima that are distinct come before the best one's relabellings.
        for i in np.argsort(
            np.where(rises < SAME**2 * variance, np.inf, rises), kind="stable"
        ):
            if tried == _MOST_RIVALS or self._setting.function.calls.clock.is_late():
                break
            if not rises[i] < 2 * RIVAL_DEPTH * variance or is_known(points[:, [i]], 1):
                continue
            found, tried = (
                self._setting.concluded(points[:, [i]], self._block),
                tried + 1,
            )
            if found.converged[0] and not is_known(found.points, SAME):
                known.append((found.points, found.errors()))
                change = self._residuals(found) - self._residuals(best)
                rivals.append(self._fit(found))
                rivals[-1].facts.update(
                    shortfall=float(
                        0.5 * (found.chi2[0] - best.chi2[0]) / (variance or 1)
                    ),
                    relabelling=bool(change @ change < SAME**2 * variance),
                )
        return sorted(rivals, key=lambda rival: rival.estimate.chi2)

    def fit(self, outcome: Outcome) -> Fit:
        fit = self._fit(outcome.verdicts)
        doubts = [text for text, is_own in doubts_of(outcome).items() if is_own[0]]
        fit.facts.update(
            doubts=[f"This fit {text}." for text in doubts],
            searched=outcome.was_searched,
            time_limited=outcome.is_cut_short,
        )
        return fit._replace(rivals=self._rivals(outcome) if outcome.seen else [])

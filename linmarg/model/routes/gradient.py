"""The gradient of ln p(y) at one sample, from the careful path's posterior.

By Fisher's identity it is the posterior mean of the gradient of ln p(y, θ). With the
residual r at the mean a, that against the design matrix is C⁻¹(r aᵀ - M A).
docs/mathematics.md gives the others.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ..._algebra.careful import Solution
from ..._algebra.common import EPS, Array, Numbers
from ..._algebra.compression import is_wide
from ..._algebra.problem import Data, Prior
from ..._input.functions import Function, Setting, Values, parameters_of
from ..structure.dataset import DataSet
from ..structure.structure import Structure
from .chain_rule import ChainRule
from .noise_routes import NoiseRoute, Spread
from .source import Source

#: Residuals serve if their rounding error is below this share of their size. Columns
#: that cancel, as powers of a Julian date do, leave more.
_LARGEST_ROUNDING = 1e-7


class _Sum:
    """The slopes at one sample. One is NaN if any use of its parameter is unknown."""

    def __init__(self, rules: dict[Hashable, ChainRule], values: Values) -> None:
        self._rules, self._values = rules, values
        self.slopes: dict[str, float] = dict.fromkeys(values, 0.0)

    def give_up(self, names: Sequence[str]) -> None:
        self.slopes |= dict.fromkeys(names, np.nan)

    def add_source(self, key: Hashable, weights: Sequence[Numbers]) -> None:
        rule = self._rules[key]
        found = rule.slopes(self._values, weights)
        if found is None:
            self.give_up(rule.parameters)
        for name, slope in (found or {}).items():
            self.slopes[name] += slope

    def add_setting(self, setting: Setting, weights: Array) -> None:
        """``weights`` has one for each value that the setting gives."""
        if isinstance(setting, str):
            self.slopes[setting] += float(weights.sum())
        elif isinstance(setting, Function) and setting.parameters:
            self.add_source((setting, len(weights)), [weights])


def _spread(part: Data, mean: Array, root: Array) -> Spread | None:
    """None if some rows are exact, or if too few digits are left."""
    if part.noise.singular:
        return None
    moments = np.column_stack([-mean, root])
    curves = part.design @ moments
    curves[:, 0] += part.target
    sizes = np.abs(part.design) @ np.abs(moments).sum(axis=1)
    white = part.noise.whiten(np.column_stack([curves, sizes]))
    squares = np.einsum("ij,ij->j", white, white)
    if not EPS**2 * squares[-1] < _LARGEST_ROUNDING**2 * (1 + squares[:-1].sum()):
        return None
    pulls = part.noise.whiten_transpose(white[:, :-1])
    return Spread(part.noise, pulls, float(squares[:-1].sum()))


class Gradient:
    def __init__(
        self,
        structure: Structure,
        noises: list[NoiseRoute],
        sources: dict[Hashable, Source],
    ) -> None:
        self._structure, self._noises = structure, noises
        self._rules = {key: ChainRule(source) for key, source in sources.items()}

    def _add_columns(
        self, total: _Sum, dataset: DataSet, pulls: Array, mean: Array, root: Array
    ) -> None:
        start = 0
        for term in dataset.basis.terms:
            own = slice(start, start := start + len(term.names))
            if term.parameters:
                weights = np.column_stack([mean[own], -root[own]]) @ pulls.T
                total.add_source((dataset, term), list(weights))
        if dataset.mean_parameters:
            total.add_source((dataset, "mean"), [pulls[:, 0]])

    def _add_prior(
        self,
        total: _Sum,
        prior: Prior,
        solution: Solution,
        data: list[Data],
        spreads: list[Spread | None],
    ) -> None:
        bound = self._structure.prior
        total.give_up(parameters_of(*(setting for _, _, setting in bound.matrices)))
        if not bound.varying:
            return
        # From the data's side: Mᵀ C⁻¹ [r, M √A], and the diagonal of Mᵀ C⁻¹ M.
        root = solution.covariance.matrix()
        pulls, information = (
            np.zeros((len(root), 1 + root.shape[1])),
            np.zeros(len(root)),
        )
        for part, spread in zip(data, spreads, strict=True):
            pulls[part.columns] += part.design.T @ spread.pulls if spread else np.nan
            information[part.columns] += (part.noise.whiten(part.design) ** 2).sum(0)
        std, offsets = prior.std, solution.mean - prior.mean
        left = (root * root).sum(axis=1) / std**2
        # Each form cancels where the other does not.
        is_measured = left < 0.5
        by_data = std * ((pulls * pulls).sum(axis=1) - information)
        by_prior = ((offsets / std) ** 2 + left - 1) / std
        slopes = {
            "mean": np.where(is_measured, offsets / std**2, pulls[:, 0]),
            "std": np.where(is_measured, by_prior, by_data),
        }
        for what, index, setting in bound.varying:
            total.add_setting(setting, slopes[what][index])

    def at(
        self, values: Values, data: list[Data], prior: Prior, solution: Solution
    ) -> dict[str, float]:
        """The slope against each parameter, which is not finite if it is not known."""
        structure, total = self._structure, _Sum(self._rules, values)
        if is_wide(structure.rows, len(structure.names)):
            return dict.fromkeys(values, np.nan)
        whole_root, spreads = solution.covariance.matrix(), []
        with np.errstate(all="ignore"):
            for dataset, noise, part in zip(
                structure.datasets, self._noises, data, strict=True
            ):
                mean, root = solution.mean[part.columns], whole_root[part.columns]
                spreads.append(spread := _spread(part, mean, root))
                if spread is None:
                    total.give_up(
                        [*dataset.basis.parameters, *dataset.likelihood.parameters]
                    )
                elif dataset.size:
                    self._add_columns(total, dataset, spread.pulls, mean, root)
                    self._add_noise(total, dataset, noise, values, spread)
            self._add_prior(total, prior, solution, data, spreads)
        return total.slopes

    def _add_noise(
        self,
        total: _Sum,
        dataset: DataSet,
        route: NoiseRoute,
        values: Values,
        spread: Spread,
    ) -> None:
        noise = dataset.noise
        found = route.slopes(values, spread) if noise.parameters else None
        if found is None:
            total.give_up(noise.parameters)
            return
        for level, by_row in (noise.scale, found.scale), (noise.jitter, found.jitter):
            sums = (
                [np.sum(by_row)]
                if level.of_row is None
                else np.bincount(level.of_row, by_row, len(level.settings))
            )
            for setting, weight in zip(level.settings, sums, strict=True):
                total.add_setting(setting, np.array([weight]))
        if found.source is not None:
            total.add_source((dataset, "noise"), [found.source])

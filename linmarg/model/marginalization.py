"""The refactored product: a posterior and an evidence."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NoReturn

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.evidence import Evidence, expected
from .._algebra.problem import Data, Prior, PriorBlock
from .._runtime.errors import ImproperPriorError
from ..gaussian import Gaussian, from_factor
from .routes.careful import require_consistent, solve
from .structure.structure import improper_message

__all__ = [
    "Marginalization",
    "marginalize_all",
    "marginalize_in_turn",
    "require_consistent",
    "solve",
]


class _Improper(Evidence):
    """The evidence under a flat prior has, at most, a density."""

    def __init__(self, data: list[Data], prior: Prior, refusal: str | None) -> None:
        super().__init__(data, prior)
        self._refusal = refusal

    def _refuse(self, *args: object, **options: object) -> NoReturn:
        raise ImproperPriorError(
            self._refusal
            or "under an infinitely wide prior the evidence has infinite variance: "
            "only its logpdf is defined"
        )

    color = std = dense = solve = _refuse

    def log_density(self, points: Array, mean: Array) -> Array:
        return self._refuse() if self._refusal else super().log_density(points, mean)


@attrs.frozen(repr=False, eq=False, slots=False)
class Marginalization:
    """What ``marginalize`` returns. It unpacks as ``posterior, evidence``."""

    _data: list[Data]
    _prior: Prior
    _log_evidence: float
    _posterior: Callable[[], Gaussian]
    _refusal: str | None
    _mean: Numbers = 0.0

    @cached_property
    def posterior(self) -> Gaussian:
        """N(θ | a, A), over the linear parameters."""
        return self._posterior()

    @cached_property
    def _evidence(self) -> Gaussian:
        data, prior = self._data, self._prior
        flat = prior.flat.any()
        factor = (
            _Improper(data, prior, self._refusal) if flat else Evidence(data, prior)
        )
        return from_factor(expected(data, prior.mean) + self._mean, factor)

    def _require_evidence(self) -> None:
        if self._refusal:
            raise ImproperPriorError(self._refusal)

    @property
    def evidence(self) -> Gaussian:
        """N(y | b, B), over the rows that are not missing, data set after data set."""
        self._require_evidence()
        return self._evidence

    @property
    def log_evidence(self) -> float:
        """ln N(y | b, B) at the data: the log marginal likelihood."""
        self._require_evidence()
        return self._log_evidence

    def __iter__(self) -> Iterator[Gaussian]:
        return iter((self.posterior, self._evidence))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "posterior": self.posterior, "_posterior": None}

    def __repr__(self) -> str:
        if self._log_evidence == -np.inf:
            return "Marginalization(log_evidence=-inf)"
        value = "undefined" if self._refusal else f"{self._log_evidence:.10g}"
        return f"Marginalization(posterior={self.posterior!r}, log_evidence={value})"


def _refusal(names: Sequence[str], refused: Array) -> str | None:
    return improper_message(names, np.flatnonzero(refused)) if refused.any() else None


def marginalize_all(
    data: list[Data],
    prior: Prior,
    names: tuple[str, ...],
    may_be_flat: Array,
    means: list[Array],
    where: str,
) -> Marginalization:
    solution = solve(data, prior, names, where)

    def posterior() -> Gaussian:
        require_consistent(solution, where)
        return from_factor(solution.mean, solution.covariance, names)

    refusal = _refusal(names, prior.flat & ~may_be_flat)
    return Marginalization(
        data, prior, solution.log_evidence, posterior, refusal, np.concatenate(means)
    )


def _relabel(part: Data, index: Array) -> Data:
    return attrs.evolve(part, columns=index.searchsorted(part.columns))


def _with_blocks(columns: Array, prior: Prior) -> Array:
    """The coefficients given, and any that the prior ties to them."""
    tied = [b.index for b in prior.blocks if np.isin(b.index, columns).any()]
    return np.unique(np.concatenate([columns, *tied]))


def marginalize_in_turn(
    data: list[Data],
    prior: Prior,
    names: tuple[str, ...],
    may_be_flat: Array,
    means: list[Array],
    where: str,
) -> list[Marginalization]:
    """Each step carries on only the coefficients that a later data set uses."""
    last_use = np.zeros(len(names), int)
    for step, part in enumerate(data):
        last_use[part.columns] = step

    def posterior_after(count: int) -> Callable[[], Gaussian]:
        def posterior() -> Gaussian:
            seen = [np.flatnonzero(~prior.flat), *(p.columns for p in data[:count])]
            index = _with_blocks(np.concatenate(seen), prior)
            local_names = tuple(names[i] for i in index)
            parts = [_relabel(part, index) for part in data[:count]]
            found = require_consistent(
                solve(parts, prior.take(index), local_names, where), where
            )
            return from_factor(found.mean, found.covariance, local_names)

        return posterior

    results, possible = [], True
    current = Prior(prior.mean.copy(), prior.std.copy(), prior.blocks)
    for step, part in enumerate(data):
        index = _with_blocks(part.columns, current)
        local_names = [names[i] for i in index]
        local = current.take(index)
        parts = [_relabel(part, index)]
        found = solve(parts, local, local_names, f" after data set {step}{where}")
        possible = possible and found.consistent
        value = found.log_evidence if possible else -np.inf
        refusal = _refusal(local_names, local.flat & ~may_be_flat[index])
        results.append(
            Marginalization(
                parts, local, value, posterior_after(step + 1), refusal, means[step]
            )
        )
        blocks = [block for block in current.blocks if block.index[0] not in index]
        later = np.flatnonzero(last_use[index] > step)
        if len(later):
            root = found.covariance.take(later).root()
            blocks.append(PriorBlock.proper(index[later], root))
        current.mean[index], current.std[index] = found.mean, 0
        current = attrs.evolve(current, blocks=tuple(blocks))
    return results

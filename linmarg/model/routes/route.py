"""What every way to evaluate batches offers: evidences, moments and draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._compiler.reduction.records import Request
from ..._input.functions import Values
from ..structure.structure import Structure
from .audit import Audit
from .source import Source

__all__ = ["EXACT", "ROUGH", "SEARCH", "Moments", "Request", "Route"]

#: The estimated error in ln p(y) up to which the kernels vouch for a sample: for users,
#: and for sweeps of the prior, where only 10⁸ samples could show the difference.
EXACT, ROUGH = Request(2e-7), Request(1e-4, 1e-8)
#: A search for the best fit only ranks points, and skips those that it cannot rank.
SEARCH = Request(0.0, 1e-6, at_best=1)


class Moments(NamedTuple):
    """ln p(y) of each sample, and some coefficients as mean + factor @ normals.

    ``mean`` and ``factor`` have a row for each curve of each sample, sample by sample.
    """

    log_evidence: Array
    mean: Array
    factor: Array


@attrs.frozen(eq=False, slots=False)
class Route(ABC):
    """Values are finite, and have shape (count, 1) in a batch."""

    structure: Structure
    sources: list[Source]
    #: If a user's code is compiled, what checks that, and what makes the route to take
    #: once a check has failed.
    audit: Audit | None = attrs.field(default=None, kw_only=True)
    in_numpy: Callable[[], Route] | None = attrs.field(default=None, kw_only=True)

    def _replacement(self, values: Values, count: int) -> Route | None:
        if self.audit is None or self.audit.passes(values, count, count * self.cost):
            return None
        return self.in_numpy and self.in_numpy()

    def prepared_for(self, examples: Values, count: int) -> Route:
        """The route with any tables that pay for that many samples like these."""
        return self

    @property
    def calls_users_code(self) -> bool:
        """Whether NumPy has it make columns, at a cost that cannot be known."""
        traced = self.audit.sources if self.audit else []
        return any(
            source.runs_users_code and source.makes_columns and source not in traced
            for source in self.sources
        )

    @property
    def tile(self) -> int:
        """So many samples take no longer than one."""
        return 1

    @property
    @abstractmethod
    def cost(self) -> float:
        """About how many nanoseconds a sample takes. It is the same on any machine."""

    @property
    @abstractmethod
    def serves_searches(self) -> bool:
        """Whether it takes the request `SEARCH`."""

    @abstractmethod
    def one(self, values: Values) -> float:
        """ln p(y) at scalar values, given in the order of the parameters."""

    @abstractmethod
    def many(self, values: Values, count: int, request: Request = EXACT) -> Array:
        """ln p(y) of each sample."""

    @abstractmethod
    def moments(
        self, values: Values, count: int, index: Array, request: Request = EXACT
    ) -> Moments:
        """Those of the coefficients ``index``, for one block of samples."""

    @abstractmethod
    def rough_roots(self, values: Values, count: int, index: Array) -> Array:
        """For each sample, a root of the covariance of some coefficients of a curve."""

    @abstractmethod
    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """A draw of the coefficients for each sample, with shape (K, count, *stack)."""

"""Do once, for a model, all the algebra that no parameter changes.

A coefficient is *fixed* if no parameter changes its column or its prior. The fixed
columns are made orthonormal and taken off y here, in extended precision. That saves
their work in each sample, and removes the cancellation that a large offset would cause.
A *follower* is a coefficient with an unchanging column but a varying prior: its column
follows y through that projection.
"""

import attrs
import numpy as np

from ..._algebra import extended
from ..._algebra.careful import log_normalization
from ..._algebra.common import LOG_2PI, Array
from ..._algebra.compression import Compression, compress, is_wide
from ..._algebra.covariance import Diagonal
from ..._algebra.factorization import LARGEST_LOSS, Factorization, weighted_chunks
from ..._algebra.problem import Data, Prior, PriorBlock, stack_columns
from ..._algebra.system import Rows, System, undetermined
from .description import DataDescription, PriorDescription
from .records import NO_SLOT

#: With more coefficients than this that only one data set uses, each data set gets its
#: own group. Those that need no sums of their own are cheaper, so more are allowed.
_MOST_PRIVATE, _MOST_PRIVATE_UNITS = 8, 64


@attrs.frozen(eq=False)
class PlannedGroup:
    """Data sets that are reduced together, and their orthonormal columns.

    The arrays have a row for each column: first the ``private`` ones, then those shared
    with other groups, the followers and y.
    """

    members: list[DataDescription]
    private: int
    in_data: Array
    in_prior: Array


@attrs.frozen(eq=False)
class FixedCoefficients:
    """Turns the unknowns of the orthonormal columns back into coefficients."""

    #: Which of the model's coefficients these are.
    index: Array
    _system: System
    _factors: Factorization
    _compression: Compression | None

    @property
    def unknowns(self) -> int:
        return len(self._factors.pivots)

    @property
    def is_compressed(self) -> bool:
        """Whether some of them have more freedom than the unknowns account for."""
        return self._compression is not None

    def restore(
        self, unknowns: Array, followers: Array, rng: np.random.Generator
    ) -> Array:
        """The coefficients. Each array has a column for each sample."""
        projected = self._factors.projected_targets()
        values = unknowns + projected[:, -1:]
        if len(followers):
            values -= projected[:, :-1] @ followers
        variables = self._factors.back_substitute(values)
        found = self._system.coefficients(variables, offsets=True)
        if (compression := self._compression) is None:
            return found
        normals = rng.standard_normal((len(compression.rest), found.shape[1]))
        found = compression.expand(found) + compression.mean[:, None]
        found[compression.rest] += compression.std * compression.unseen(normals)
        return found


@attrs.frozen(eq=False)
class Plan:
    groups: list[PlannedGroup]
    #: The prior rows of the orthonormal columns that groups share, and of y.
    shared_prior: Array
    prior: PriorDescription
    #: Which coefficients have a column that the kernels fill for each sample.
    is_filled: Array
    followers: Array
    fixed: FixedCoefficients
    #: The part of ln p(y) that is the same for all samples.
    log_normalization: float


def _prior_as_data(block: PriorBlock, mean: Array) -> DataDescription:
    """A correlated prior is more rows of data, under a flat prior."""
    rows = np.linalg.solve(block.root, np.eye(len(block.index)))[~block.flat]
    log_det = 2 * float(np.linalg.slogdet(block.root)[1])
    target = rows @ mean[block.index]
    return DataDescription(target, np.ones(len(rows)), block.index, rows, log_det)


def _needs_separate_groups(data: list[DataDescription], varies: Array) -> bool:
    columns = [np.concatenate([part.columns, part.varying]) for part in data]
    private = np.bincount(np.concatenate(columns), minlength=len(varies)) == 1
    limit = _MOST_PRIVATE if any(part.noise for part in data) else _MOST_PRIVATE_UNITS
    too_many = private.sum() > limit or (private & varies).sum() > _MOST_PRIVATE
    return len(data) > 1 and bool(too_many)


def _only_columns(part: DataDescription, wanted: Array) -> Data:
    """The columns that a mask picks, numbered by their place among those it picks."""
    mask = wanted[part.columns]
    picked = slice(None) if mask.all() else mask
    residue = part.residue
    return Data(
        (np.cumsum(wanted) - 1)[part.columns[picked]],
        part.design[:, picked],
        part.target,
        Diagonal(part.std),
        None if residue is None else lambda: residue[:, picked],
    )


def _merged(system: System, following: Array) -> Rows:
    """All data sets as one, with the followers' columns as targets before y."""
    rows = system.rows
    columns = np.flatnonzero(system.active)

    def stacked(matrices: list[Array]) -> Array:
        parts = [(r.columns, matrix) for r, matrix in zip(rows, matrices, strict=True)]
        return stack_columns(parts, columns, len(system.active))

    residue = None
    if any(r.residue is not None for r in rows):
        residue = stacked(
            [0 * r.matrix if r.residue is None else r.residue for r in rows]
        )
    return Rows(
        columns,
        stacked([r.matrix for r in rows]),
        np.hstack([following, np.concatenate([r.target for r in rows])]),
        np.concatenate([r.weight for r in rows]),
        residue,
    )


def _planned_group(
    factors: Factorization, number: int, rows: Rows, members: list[DataDescription]
) -> PlannedGroup:
    leaf = factors.leaves[number]
    root = factors.root

    def orthonormal(chunk: Array) -> Array:
        extended.project(leaf.upper, leaf.pivots, chunk)
        lifted = factors.lift(leaf, chunk)
        extended.project(root.upper, root.pivots, lifted)
        return np.vstack([chunk[0, :, : leaf.pivots].T, lifted[0].T])

    in_prior = orthonormal(factors.prior_rows(leaf.columns, leaf.pivots))
    in_data = np.empty((len(in_prior), len(rows.weight)))
    start = 0
    for chunk in weighted_chunks(rows, factors.orders[number], planes=2):
        in_data[:, start : start + chunk.shape[1]] = orthonormal(chunk)
        start += chunk.shape[1]
    return PlannedGroup(members, leaf.pivots, in_data, in_prior)


def make_plan(data: list[DataDescription], prior: PriorDescription) -> Plan | None:
    """The plan for a model, or None if it is of a kind that needs more care."""
    size = len(prior.constant.mean)
    data = list(data)
    varies = np.zeros(size, bool)
    for part in data:
        varies[part.varying] = True
    is_fixed = ~varies & (prior.mean_slots == NO_SLOT) & (prior.std_slots == NO_SLOT)
    mean = prior.constant.mean.copy()
    std = prior.constant.std.copy()
    blocks = []
    for block in prior.constant.blocks:
        if is_fixed[block.index].all():
            blocks.append(block)
            continue
        is_singular = block.root.shape[0] != block.root.shape[1]
        if is_singular or (prior.mean_slots[block.index] != NO_SLOT).any():
            return None
        data.append(_prior_as_data(block, mean))
        mean[block.index], std[block.index] = 0, np.inf
    prior = attrs.evolve(prior, constant=Prior(mean, std, tuple(blocks)))
    if is_wide(sum(len(part.target) for part in data), int((~is_fixed).sum())):
        return None

    fixed_prior = prior.constant.take(np.flatnonzero(is_fixed))
    fixed_data = [_only_columns(part, is_fixed) for part in data]
    if compression := compress(fixed_data, fixed_prior):
        fixed_data, fixed_prior = compression.data, compression.prior
    system = System(fixed_data, fixed_prior, residues=True)
    separate = _needs_separate_groups(data, varies)
    follows = np.zeros(size, bool) if separate else ~is_fixed & ~varies
    followers = np.flatnonzero(follows)
    rows = system.rows
    if not separate and (len(rows) > 1 or len(followers)):
        designs = [(part.columns, part.design) for part in data]
        rows = [_merged(system, stack_columns(designs, followers, size))]
    problem = rows, system.active, system.stiffness, system.centre
    if fixed_prior.flat.any():
        is_sound = (
            not fixed_prior.blocks and Factorization(*problem).error()[0] < LARGEST_LOSS
        )
        if not is_sound and len(undetermined(fixed_data, fixed_prior)):
            return None
    factors = Factorization(*problem, extended=True)

    groups = [
        _planned_group(factors, number, part, [data[number]] if separate else data)
        for number, part in enumerate(rows)
    ]
    shared_prior = factors.prior_rows(factors.root.columns, factors.root.pivots)
    extended.project(factors.root.upper, factors.root.pivots, shared_prior)
    flat = int((~is_fixed & np.isinf(std) & (prior.std_slots == NO_SLOT)).sum())
    whitening = sum(part.log_det for part in data)
    constant = log_normalization(system, factors) + 0.5 * (flat * LOG_2PI - whitening)
    system.rows = []  # Only its map from variables to coefficients is needed now.
    fixed = FixedCoefficients(np.flatnonzero(is_fixed), system, factors, compression)
    is_filled = ~is_fixed & ~follows
    return Plan(groups, shared_prior[0].T, prior, is_filled, followers, fixed, constant)

"""Prepare a model for the compiled reduction, once.

Columns that no parameter changes, under a prior that none changes, are made
orthonormal and taken off y here, in extended precision. That saves their work in
each sample, and removes the cancellation that a large offset would cause.
"""

from typing import Any

import numpy as np

from .._algebra import extended
from .._algebra.careful import log_normalization
from .._algebra.common import LOG_2PI, Array
from .._algebra.compression import compress, is_wide
from .._algebra.covariance import Diagonal
from .._algebra.factorization import Factorization, weighted_chunks
from .._algebra.problem import Block, Data, Prior, stack_columns
from .._algebra.system import Rows, System, undetermined
from .program import Leaf, Program
from .records import NONE
from .segments import Segment


def _prior_as_data(block: Block, mean: Array) -> Segment:
    """A correlated prior is more rows of data, under a flat prior."""
    rows = np.linalg.solve(block.root, np.eye(len(block.index)))[~block.flat]
    log_det = 2 * float(np.linalg.slogdet(block.root)[1])
    target = rows @ mean[block.index]
    return Segment(target, np.ones(len(rows)), block.index, rows, log_det)


def _leaves_wanted(segments: list[Segment], moving: Array) -> bool:
    """Whether so many columns are private that each data set needs its own front."""
    columns = [np.concatenate([s.columns, s.moving]) for s in segments]
    private = np.bincount(np.concatenate(columns), minlength=len(moving)) == 1
    weighted = any(segment.variance for segment in segments)
    return len(segments) > 1 and bool(
        private.sum() > (8 if weighted else 64) or (private & moving).sum() > 8
    )


def _fixed_part(segment: Segment, wanted: Array) -> Data:
    """The columns that a mask picks, numbered by their place among those it picks."""
    picked: Any = wanted[segment.columns]
    picked = slice(None) if picked.all() else picked
    residue = segment.residue
    return Data(
        (np.cumsum(wanted) - 1)[segment.columns[picked]],
        segment.design[:, picked],
        segment.target,
        Diagonal(segment.std),
        None if residue is None else lambda: residue[:, picked],
    )


def _orthonormal(factors: Factorization, number: int, chunks: Any, count: int) -> Array:
    """Rows of one leaf in the orthonormal basis: private, shared, then targets."""
    leaf, root = factors.leaves[number], factors.root
    out = np.empty((leaf.pivots + root.upper.shape[2], count))
    start = 0
    for chunk in chunks:
        stop = start + chunk.shape[1]
        extended.project(leaf.upper, leaf.pivots, chunk)
        lifted = factors.lift(leaf, chunk)
        extended.project(root.upper, root.pivots, lifted)
        out[: leaf.pivots, start:stop] = chunk[0, :, : leaf.pivots].T
        out[leaf.pivots :, start:stop] = lifted[0].T
        start = stop
    return out


def make_program(
    segments: list[Segment],
    prior: Prior,
    mean_inputs: Array,
    std_inputs: Array,
    inputs: int,
) -> Program | None:
    """The program for a model, or None if it is of a kind that needs more care.

    ``mean_inputs`` and ``std_inputs`` give, for each coefficient, the input that
    replaces that of ``prior``, or NONE.
    """
    size = len(prior.mean)
    moving = np.zeros(size, bool)
    for segment in segments:
        moving[segment.moving] = True
    live = moving | (mean_inputs != NONE) | (std_inputs != NONE)
    segments, mean, std = list(segments), prior.mean.copy(), prior.std.copy()
    for block in prior.blocks:
        if live[block.index].any():
            square = block.root.shape[0] == block.root.shape[1]
            if not square or (mean_inputs[block.index] != NONE).any():
                return None
            segments.append(_prior_as_data(block, prior.mean))
            mean[block.index], std[block.index] = 0, np.inf
            live[block.index] = moving[block.index]
    blocks = tuple(block for block in prior.blocks if not std[block.index].any())
    prior = Prior(mean, std, blocks)
    if is_wide(sum(len(s.target) for s in segments), int(live.sum())):
        return None

    # The problem in the fixed columns alone.
    held = prior.take(np.flatnonzero(~live))
    data = [_fixed_part(segment, ~live) for segment in segments]
    if wide := compress(data, held):
        data, held = wide.data, wide.prior
    system = System(data, held, residues=True)
    separate = _leaves_wanted(segments, moving)
    rows = system.rows
    # Columns whose prior alone varies follow y through the projection.
    followers = np.flatnonzero(live & ~moving & (not separate))
    if not separate and (len(rows) > 1 or len(followers)):
        rows = [_merge(rows, segments, followers, size, system.active)]
    problem = rows, system.active, system.stiffness, system.centre
    if held.flat.any():
        suspect = held.blocks or not Factorization(*problem).error()[0] < 1e10
        if suspect and len(undetermined(data, held)):
            return None
    factors = Factorization(*problem, extended=True)

    root = factors.root
    leaves = []
    for number, front in enumerate(factors.leaves):
        chunks = weighted_chunks(rows[number], factors.orders[number], 2)
        shared = _orthonormal(factors, number, chunks, len(rows[number].weight))
        prior_rows = factors.prior_rows(front.columns, front.pivots)
        hidden = _orthonormal(factors, number, [prior_rows], prior_rows.shape[1])
        members = [segments[number]] if separate else segments
        leaves.append(Leaf(members, shared, hidden, front.pivots))
    root_rows = factors.prior_rows(root.columns, root.pivots)
    extended.project(root.upper, root.pivots, root_rows)

    flat = int((live & np.isinf(std) & (std_inputs == NONE)).sum())
    constant = log_normalization(system, factors) + 0.5 * (
        flat * LOG_2PI - sum(segment.log_det for segment in segments)
    )
    program = Program(inputs, constant, prior, mean_inputs, std_inputs)
    program.build(leaves, root_rows[0].T, live, followers)
    return program


def _merge(
    rows: list[Rows],
    segments: list[Segment],
    followers: Array,
    size: int,
    active: Array,
) -> Rows:
    """All data sets as one, with the followers as targets before y."""
    columns = np.flatnonzero(active)

    def stacked(matrices: list[Array]) -> Array:
        parts = [(r.columns, matrix) for r, matrix in zip(rows, matrices, strict=True)]
        return stack_columns(parts, columns, len(active))

    following = stack_columns(
        [(s.columns, s.design) for s in segments], followers, size
    )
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

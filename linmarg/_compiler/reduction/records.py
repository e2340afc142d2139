"""The records through which a program describes a model to the kernels.

Python makes them of integers, and a kernel reads them back as its own `Integer` values.
A field marked * is the address of an array that the program keeps alive. A *slot* is
one number for each sample, such as a parameter, and is known by its index.
"""

from typing import NamedTuple

from ..._runtime.lanes import IntegerLike, RealLike

#: Slot 0 always holds zero. As a prior's std, NO_SLOT means that the prior is flat.
ZERO_SLOT, NO_SLOT = 0, -1


class Fill(NamedTuple):
    """One use of a filler."""

    code: IntegerLike  # * The filler.
    rows: IntegerLike  # * For each row, a weight and then the trace's constants.
    numbers: IntegerLike  # * The trace's other constants.
    parameters: IntegerLike  # * The slot of each parameter.
    tables: IntegerLike  # * The address of each piecewise polynomial or `Product`.
    outputs: IntegerLike  # * Where each column is to go.
    scratch: IntegerLike  # Where its part of the scratch area starts.
    size: IntegerLike  # How many rows there are in all.


class Formula(NamedTuple):
    """A filler whose rows are slots, as for a prior's std that is a function."""

    fill: IntegerLike  # * Its `Fill`.
    size: IntegerLike


class GivenColumn(NamedTuple):
    """A column that NumPy has made for the whole batch."""

    source: IntegerLike  # Where it starts in each sample's given values.
    weights: IntegerLike  # * What each row is multiplied by.
    place: IntegerLike  # Which of the group's varying columns it is.


class Segment(NamedTuple):
    """Rows that are filled together: one data set, or several that are alike."""

    rows: IntegerLike
    fixed: IntegerLike  # * The fixed columns and then the unit ones, one after another.
    fills: IntegerLike  # * Its `Fill` records.
    fill_count: IntegerLike
    copies: IntegerLike  # * Its `GivenColumn` records.
    copy_count: IntegerLike
    #: * For each row, the slots of scale² and jitter². Zero if the noise is fixed.
    noise_slots: IntegerLike
    #: * For each row, a and b: the whitened variance is a scale² + b jitter².
    noise_terms: IntegerLike
    #: * The kernel that whitens for a Gaussian process, or zero. The fixed columns then
    #: differ between samples too, and are put after the varying ones.
    whitener: IntegerLike
    whitener_scratch: IntegerLike  # Where its part of the scratch area starts.


class Group(NamedTuple):
    """Segments whose private coefficients are integrated out together.

    What is left of each group is added to the last, the root. A group's matrix has
    ``order`` columns: first the ``pivots``, then those left for the root, and last y.
    """

    order: IntegerLike
    pivots: IntegerLike
    varying: IntegerLike  # How many columns differ between samples.
    fixed: IntegerLike  # How many do not, y included.
    #: More fixed columns, outside the matrix. They are orthonormal, and orthogonal to
    #: the other fixed ones, so they are integrated out by a simple projection.
    units: IntegerLike
    has_varying_noise: IntegerLike
    chunk: IntegerLike  # How many rows are filled at a time.
    segments: IntegerLike  # * Its `Segment` records.
    segment_count: IntegerLike
    gram: IntegerLike  # * The part of its Gram matrix that no sample changes.
    triangle: IntegerLike  # * R of its fixed prior rows, with the unit columns first.
    position: (
        IntegerLike  # * Where each varying, then each fixed column is in the matrix.
    )
    prior_means: IntegerLike  # * The slot of each pivot's prior mean.
    prior_stds: IntegerLike  # * The slot of its std.
    #: * For each pivot, the squared length at which its column would be as a column of
    #: ones. It is zero for those that need no test against `SUSPECT_SIZES`.
    unit_sizes: IntegerLike
    in_root: IntegerLike  # * Where the columns after the pivots are in the root.
    unknowns: IntegerLike  # * The row of the draws for each unit, then each column.
    conditionals: IntegerLike  # Where in that area its conditional distributions go.
    first_sum: IntegerLike  # Where its part of `Request.sums` starts.


class Areas(NamedTuple):
    """Where each part of a kernel's working memory starts, in vectors."""

    slots: IntegerLike
    scratch: IntegerLike
    weights: IntegerLike
    columns: IntegerLike
    sums: IntegerLike
    matrix: IntegerLike
    root: IntegerLike
    conditionals: IntegerLike


class Header(NamedTuple):
    """A whole program."""

    groups: IntegerLike  # * Its `Group` records, the root last.
    group_count: IntegerLike
    constants: IntegerLike  # * The first value of every slot.
    slot_count: IntegerLike
    inputs: IntegerLike  # * The slots that are read from the batch.
    input_count: IntegerLike
    formulas: IntegerLike  # * Its `Formula` records.
    formula_count: IntegerLike
    squares: IntegerLike  # * Pairs of slots: a scale or a jitter, and its square.
    square_count: IntegerLike
    given_size: IntegerLike  # How many values NumPy gives for each sample.
    log_normalization: IntegerLike  # The slot of the constant part of ln p(y).
    sum_error: IntegerLike  # The slot of the relative rounding error of a sum.
    areas: IntegerLike  # * Its `Areas` record.


class Request(NamedTuple):
    """What one call of a kernel is to work out. These are its last arguments."""

    #: A result is vouched for if its error is below this, plus the next share of
    #: itself.
    tolerance: RealLike
    relative_tolerance: RealLike = 2e-10
    #: In place of ln p(y), give ln of the joint density at the best coefficients, less
    #: a constant. If the noise and the prior do not vary, that is -χ²/2.
    at_best: IntegerLike = 0
    #: * Rows of numbers for each sample, padded to whole tiles, or zero. Without
    #: ``combinations`` they are a standard normal for each unknown, and become a draw.
    rows: IntegerLike = 0
    #: How many linear combinations of the unknowns ``rows`` holds. Each has a row for
    #: each of ``unknowns``, with its weight, and then one with its constant. Those
    #: become its weight on each standard normal of a draw, and its mean.
    combinations: IntegerLike = 0
    unknowns: IntegerLike = 0
    #: * Sums that stand in for all rows of data, or zero. They are padded like
    #: ``rows``. The first is ln det of the varying noise. Then each group has a square
    #: matrix over its varying, fixed and unit columns, and one more row with their
    #: squared sizes.
    sums: IntegerLike = 0
    #: Their error, as a share of the product of two columns' sizes.
    sums_error: RealLike = 0.0

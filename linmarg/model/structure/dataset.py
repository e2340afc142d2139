"""One data set inside a model: its kept rows, its whole basis, and its noise."""

from functools import partial
from typing import Any

import numpy as np

from ..._algebra.common import Array, Numbers
from ..._algebra.problem import Data
from ..._input.arrays import join_parts, stack_parts
from ..._input.functions import Function, Values, parameters_of, require_at, value_of
from ..._input.tables import X, length, take
from ...bases.binding import BoundBasis
from ...likelihood import Likelihood, family_of, noise_of


def family_refusal(what: str) -> TypeError:
    return TypeError(
        f"{what} cannot be combined with a Likelihood that has a family. Such data are "
        "fitted by the methods sample, optimize and log_prob of MarginalPosterior."
    )


class DataSet:
    """``columns`` has the model's index for each coefficient of the basis.

    Everything here is real. Complex data have two rows for each row of ``x``: first all
    the real parts, and then all the imaginary parts.
    """

    def __init__(
        self, likelihood: Likelihood, basis: BoundBasis, columns: Array
    ) -> None:
        self.likelihood, self.basis, self.columns = likelihood, basis, columns
        self.noise = noise_of(likelihood)
        self.family = family_of(likelihood)
        self.is_complex = np.iscomplexobj(likelihood.y)
        measured = ~likelihood.missing
        self.kept = np.tile(measured, 1 + self.is_complex)
        #: The likelihood's row from which each row here comes.
        self.row_numbers = np.flatnonzero(self.kept) % len(measured)
        self.x = take(likelihood.x, measured)
        self.y = self.as_rows(take(likelihood.y, measured), "y")
        self.size = len(self.y)
        self.mean_parameters = parameters_of(likelihood.mean)
        #: The kept y, less a mean that no parameter changes.
        self.fixed_target = self.y
        if likelihood.mean is not None and not self.mean_parameters:
            self.fixed_target = self.y - self.mean({})

    def as_rows(self, values: Any, what: str, axis: int = -1) -> Any:
        """Values that run over x along an axis, as real rows."""
        if self.is_complex:
            return stack_parts(values, length(self.x), axis)
        if np.iscomplexobj(values):
            raise TypeError(
                f"{what} is complex, but y is real. Return the real part, or give the "
                "Likelihood a complex y."
            )
        return values

    def as_y(self, rows: Array) -> Array:
        """Values for the rows here, laid out as y is, with NaN where it is missing."""
        padded = np.full(len(self.kept), np.nan)
        padded[self.kept] = rows
        return join_parts(padded) if self.is_complex else padded

    def mean(self, values: Values) -> Numbers:
        """The likelihood's mean, for each row here."""
        rows: Numbers = self.as_rows(self.mean_at(values), "the mean")
        return rows

    def mean_at(self, values: Values, x: X | None = None) -> Numbers:
        """The likelihood's mean at x, or at the kept x. It may be complex."""
        mean = self.likelihood.mean
        if isinstance(mean, np.ndarray):
            if x is not None:
                raise ValueError(
                    "the likelihood's mean is an array, which has no value at a new x. "
                    "Pass it as a function of x, or ask for a component."
                )
            return mean[~self.likelihood.missing]
        if not isinstance(mean, Function):
            return 0.0 if mean is None else value_of(mean, values)
        x = self.x if x is None else x
        found = mean(values, length(x), x)
        require_at(np.isfinite(found), found, "the mean", "finite, and not NaN", values)
        return found

    def design(self, values: Values, count: int | None = None) -> Array:
        matrix = self.basis.matrix(self.x, values, count)
        rows: Array = self.as_rows(matrix, "a column of the basis", -2)
        return rows

    def residue(self, values: Values) -> Array | None:
        """What rounding took off the design matrix, if any term can tell."""
        found = self.basis.residue(self.x, values)
        return None if found is None else self.as_rows(found, "the residue", -2)

    def target(self, values: Values) -> Array:
        """The kept y, less the mean."""
        return (
            np.asarray(self.y - self.mean(values))
            if self.mean_parameters
            else self.fixed_target
        )

    def at(self, values: Values) -> Data:
        if self.family is not None:
            raise family_refusal("the exact Gaussian algebra")
        noise = self.noise.at(values)
        residue = partial(self.residue, values)
        return Data(
            self.columns, self.design(values), self.target(values), noise, residue
        )

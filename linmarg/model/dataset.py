"""One data set inside a model: its kept rows, its whole basis, and its noise."""

from functools import partial

import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.problem import Data
from .._input.functions import Function, Values, parameters_of, require_at, value_of
from .._input.tables import X, length, take
from ..bases.binding import BoundBasis
from ..kernels import is_kernel
from ..likelihood import Likelihood, noise_of


class DataSet:
    """``columns`` has the model's index for each coefficient of the basis."""

    def __init__(
        self, likelihood: Likelihood, basis: BoundBasis, columns: Array
    ) -> None:
        self.likelihood, self.basis, self.columns = likelihood, basis, columns
        self.noise = noise_of(likelihood)
        self.kept = ~likelihood.missing
        self.x = take(likelihood.x, self.kept)
        self.y = take(likelihood.y, self.kept)
        self.size = len(self.y)
        self.mean_parameters = parameters_of(likelihood.mean)
        #: The kept y, less a mean that no parameter changes.
        self.fixed_target = self.y
        if likelihood.mean is not None and not self.mean_parameters:
            self.fixed_target = self.y - self.mean({})

    @property
    def filters_in_lanes(self) -> bool:
        """Whether compiled code is to factor a Gaussian process for each sample."""
        noise = self.noise
        is_native = noise.process is not None and is_kernel(noise.process.kernel)
        varies = noise.changes_shape or self.basis.parameters or self.mean_parameters
        return bool(is_native and varies and self.size and noise.scale.of_row is None)

    @property
    def turns_to_axes(self) -> bool:
        """Whether a jitter varies on a dense matrix, which is then diagonalized."""
        noise = self.noise
        is_even = noise.scale.of_row is None and noise.jitter.of_row is None
        return bool(noise.is_dense and noise.changes_shape and is_even and self.size)

    def mean(self, values: Values, x: X | None = None) -> Numbers:
        """The likelihood's mean at x, or at the kept rows."""
        mean = self.likelihood.mean
        if isinstance(mean, np.ndarray):
            if x is not None:
                raise ValueError(
                    "the likelihood's mean is an array, which has no value at a new x. "
                    "Pass it as a function of x, or ask for a component."
                )
            return mean[self.kept]
        if not isinstance(mean, Function):
            return 0.0 if mean is None else value_of(mean, values)
        x = self.x if x is None else x
        found = mean(values, length(x), x)
        require_at(np.isfinite(found), found, "the mean", "finite, and not NaN", values)
        return found

    def design(self, values: Values, count: int | None = None) -> Array:
        return self.basis.matrix(self.x, values, count)

    def target(self, values: Values) -> Array:
        """The kept y, less the mean."""
        return (
            np.asarray(self.y - self.mean(values))
            if self.mean_parameters
            else self.fixed_target
        )

    def at(self, values: Values) -> Data:
        noise = self.noise.at(values)
        residue = partial(self.basis.residue, self.x, values)
        return Data(
            self.columns, self.design(values), self.target(values), noise, residue
        )

"""The noise of one data set, with its scale and jitter, on the rows that are kept."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.covariance import NotPositiveError, Whitener
from .._algebra.dense_process import DenselyObserved
from .._algebra.state_space import Observed
from .._algebra.structured import scaled
from .._input.arrays import not_positive, unique
from .._input.functions import Values
from .._input.messages import describe
from .._input.tables import X
from ..kernels import Kernel, states_of
from .base import Noise, factor_noise, is_built_in
from .levels import Groups, Level, LevelSetting
from .matrices import DenseNoise, DiagonalNoise
from .processes import ProcessNoise, observe


class BoundNoise:
    """The covariance scale² C + jitter² I, factored only once if it can be."""

    def __init__(
        self,
        noise: Noise,
        x: X,
        kept: Array,
        scale: LevelSetting,
        jitter: LevelSetting,
        groups: Groups | None,
    ) -> None:
        self._noise, self._x, self._kept, self.groups = noise, x, kept, groups
        self.scale = Level("scale", scale, 1.0, groups)
        self.jitter = Level("jitter", jitter, 0.0, groups)
        self.parameters = unique(
            [*self.jitter.parameters, *self.scale.parameters, *noise.parameters]
        )
        form = noise if is_built_in(noise) else None
        self.is_independent = isinstance(form, DiagonalNoise)
        #: The noise, if it is a Gaussian process.
        self.process = form if isinstance(form, ProcessNoise) else None
        kernel = self.process.kernel if self.process else None
        has_dense_kernel = isinstance(kernel, Kernel) and not states_of(kernel)
        #: Whether C is one full matrix, whatever the parameters are.
        self.is_dense = isinstance(form, DenseNoise) or (
            has_dense_kernel and not noise.parameters
        )
        only_scales = self.jitter.is_zero and self.scale.of_row is None
        mixes = self.jitter.parameters or (self.scale.parameters and not only_scales)
        #: Whether parameters change it by more than an overall scale.
        self.changes_shape = bool(mixes or noise.parameters)
        self._fixed: Whitener | None = None
        if jitter is not None and not noise.parameters:
            self.bare()  # A jitter must not hide a negative eigenvalue.
        if not self.changes_shape:
            self.fixed()

    def _factor(self, scale: Numbers, jitter: Numbers, values: Values) -> Whitener:
        try:
            return factor_noise(self._noise, self._x, self._kept, scale, jitter, values)
        except NotPositiveError:
            raise not_positive(f"the noise cov{describe(values)}") from None

    def bare(self) -> Whitener:
        """C alone, if it has no parameters."""
        return self._factor(1.0, 0.0, {})

    def fixed(self) -> Whitener:
        """Noise that does not change its shape, without any scale that varies."""
        if self._fixed is None:
            scale = 1.0 if self.scale.parameters else self.scale.at_one({})
            self._fixed = self._factor(scale, self.jitter.at_one({}), {})
        return self._fixed

    def at(self, values: Values) -> Whitener:
        if not self.parameters:
            return self.fixed()
        scale = self.scale.at_one(values)
        if self.changes_shape:
            return self._factor(scale, self.jitter.at_one(values), values)
        return scaled(self.fixed(), float(scale))

    def observed(self, values: Values) -> Observed | DenselyObserved:
        """Its process at one sample, in a form that can predict at any time."""
        assert self.process is not None
        levels = self.scale.at_one(values), self.jitter.at_one(values)
        return observe(
            self.process, self._x, self._kept, *levels, values, with_new_times=True
        )

    def errors(self) -> Array:
        """The errors of the rows as given, without a process, a scale or a jitter."""
        if self.process is None:
            return self.bare().std()
        return np.broadcast_to(self.process.sigma, self._kept.shape)[self._kept]

    @cached_property
    def principal_axes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a dense C, which a jitter only shifts."""
        if isinstance(self._noise, DenseNoise):
            cov = self._noise.cov[np.ix_(self._kept, self._kept)]
        else:
            assert self.process is not None
            cov = observe(self.process, self._x, self._kept, 1.0, 0.0, {}).dense()
        variances, axes = np.linalg.eigh(cov)
        return np.maximum(variances, 0), axes

    def __getstate__(self) -> dict[str, object]:
        # The factor of a user's noise holds a closure.
        return vars(self) if is_built_in(self._noise) else vars(self) | {"_fixed": None}

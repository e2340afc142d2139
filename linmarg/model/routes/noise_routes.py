"""How batches take the noise of a data set. `noise_route` decides that once."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._algebra.common import Array, Numbers
from ..._algebra.covariance import Whitener
from ..._algebra.structured import RotatedIdentity
from ..._compiler.graph.trace import Trace
from ..._compiler.reduction.description import VaryingNoise
from ..._compiler.reduction.records import ZERO_SLOT
from ..._input.functions import Function, Values, parameters_of, sample_of
from ..._runtime.threads import check_stop
from ...kernels import (
    components_at,
    covariance_at,
    is_kernel,
    runs_users_code,
    states_of,
)
from ...noise.levels import Level
from ...noise.processes import ProcessNoise, times_of
from ..structure.dataset import DataSet
from .source import Source

#: Beyond this many rows, a matrix for each lane takes too much memory, and a product
#: with a full matrix is slower than whitening structured noise in NumPy.
_MOST_DENSE_ROWS = 1024
#: Eigenvalues are good to rounding of the largest. With a variance below this share of
#: that, a sample is left to the careful path.
_SMALLEST_SHARE = 1e-7


class SlotFinder(Protocol):
    """Where a program keeps what the noise reads."""

    def level_slots(self, level: Level, rows: int) -> Array: ...

    def noise_slot(self, dataset: DataSet) -> int:
        """That of the one number which the data set's `NoiseRoute.source` gives."""

    def noise_trace(self, dataset: DataSet) -> Trace | None: ...


class DescribedNoise(NamedTuple):
    """Reference errors, how they vary, and any whitening to apply first."""

    std: Array
    varying: VaryingNoise | None = None
    whitener: Whitener | None = None


class Spread(NamedTuple):
    """How the data lie about the posterior's curves. Z is [r, M √A]."""

    noise: Whitener
    #: C⁻¹ Z, and the trace of Zᵀ C⁻¹ Z.
    pulls: Array
    squares: float


class NoiseSlopes(NamedTuple):
    """Those of ln p(y) against each row's scale and jitter, and `NoiseRoute.source`."""

    scale: Array
    jitter: Array
    source: Array | None = None


class NoiseRoute:
    """Correlated noise that at most a scale changes: one matrix whitens all samples."""

    #: Whether a program is of no use unless `source` is traced.
    needs_trace = False
    #: Whether a program pays for one sample.
    serves_one = True
    #: Whether each row has a weight, which at most a scale changes.
    has_fixed_weights = False
    #: Whether a stack of samples in NumPy can hold rows without noise.
    has_exact_rows = False

    def __init__(self, dataset: DataSet) -> None:
        self._dataset, self._noise = dataset, dataset.noise

    @property
    def obstacle(self) -> str | None:
        """Why the kernels cannot take it."""
        is_singular = not self._noise.changes_shape and self._noise.fixed().singular
        return "some rows are exact" if is_singular else None

    @property
    def whitens_in_numpy(self) -> bool:
        """Whether the columns that vary must pass through NumPy to be whitened."""
        return not self._noise.is_dense and self._dataset.size > _MOST_DENSE_ROWS

    @property
    def is_factored_often(self) -> bool:
        """Whether NumPy has a matrix to factor for each sample."""
        return self._noise.changes_shape

    @property
    def order(self) -> Array | None:
        """The order in which a program takes the rows, if not that of the data."""
        return None

    def source(self) -> Source | None:
        """What a program needs of it for each sample, beyond a scale and a jitter."""
        return None

    def describe(self, slots: SlotFinder) -> DescribedNoise:
        whitener = self._noise.fixed()
        std = np.ones(self._dataset.size)
        return DescribedNoise(std, self._only_scaled(std, slots), whitener)

    def whiten(self, rows: Array, values: Values) -> tuple[Array, Array, Array]:
        """From each sample's [M | y]: its whitened rows, exact rows, and ln det C."""
        log_det = np.zeros(len(rows))
        for i in range(len(rows)):
            check_stop()
            factor = self._noise.at(sample_of(values, i))
            rows[i] = np.nan if factor.singular else factor.whiten(rows[i])
            log_det[i] = factor.log_det
        return rows, rows[:, :0], log_det

    def slopes(self, values: Values, spread: Spread) -> NoiseSlopes | None:
        """None if they must come from differences."""
        if self._noise.changes_shape:
            return None
        excess = np.array([spread.squares - self._dataset.size])
        return NoiseSlopes(excess / self._noise.scale.at_one(values), 0 * excess)

    def _of_variances(self, values: Values, excess: Array) -> NoiseSlopes:
        """From twice the slope against the independent variance of each row."""
        noise = self._noise
        scale, jitter = noise.scale.at_one(values), noise.jitter.at_one(values)
        return NoiseSlopes(excess * scale * self._errors**2, excess * jitter)

    @cached_property
    def _errors(self) -> Array:
        return self._noise.errors()

    def _only_scaled(self, std: Array, slots: SlotFinder) -> VaryingNoise | None:
        if not self._noise.scale.parameters:
            return None
        scale = slots.level_slots(self._noise.scale, len(std))
        return VaryingNoise(std, scale, np.full(len(std), ZERO_SLOT))

    def _levels(self, slots: SlotFinder) -> tuple[Array, Array]:
        """The slots of each row's scale and jitter."""
        noise, rows = self._noise, self._dataset.size
        return slots.level_slots(noise.scale, rows), slots.level_slots(
            noise.jitter, rows
        )

    def _typical_error(self) -> float:
        """The unit in which rows are measured, where their own errors cannot serve."""
        largest_y = np.abs(self._dataset.fixed_target).max(initial=0.0)
        return float(self._errors.max(initial=0.0) or largest_y or 1.0)


class _Refactored(NoiseRoute):
    """Correlated noise that only NumPy can factor, and must for each sample."""

    obstacle = "parameters change correlated noise by more than a scale"


class _Independent(NoiseRoute):
    whitens_in_numpy = False
    is_factored_often = False

    def __init__(self, dataset: DataSet) -> None:
        super().__init__(dataset)
        self._is_exact = (self._errors == 0) & self._noise.jitter.is_zero
        self.has_exact_rows = bool(self._is_exact.any())
        self.has_fixed_weights = not self._noise.changes_shape

    def describe(self, slots: SlotFinder) -> DescribedNoise:
        if self.has_fixed_weights:
            std = self._noise.fixed().std()
            return DescribedNoise(std, self._only_scaled(std, slots))
        std = np.where(self._errors > 0, self._errors, self._typical_error())
        return DescribedNoise(std, VaryingNoise(self._errors, *self._levels(slots)))

    def whiten(self, rows: Array, values: Values) -> tuple[Array, Array, Array]:
        noise, is_exact = self._noise, self._is_exact
        std = np.hypot(noise.scale.at(values) * self._errors, noise.jitter.at(values))
        std = std[..., ~is_exact]
        white = rows[:, ~is_exact] / std[..., None]
        return white, rows[:, is_exact], 2 * np.log(std).sum(axis=-1)

    def slopes(self, values: Values, spread: Spread) -> NoiseSlopes:
        squares = np.einsum("ij,ij->i", spread.pulls, spread.pulls)
        return self._of_variances(values, squares - spread.noise.std() ** -2.0)


class _Diagonalized(NoiseRoute):
    """A jitter on a dense matrix, along whose axes the noise is independent."""

    def source(self) -> Source:
        settings = self._noise.scale.settings + self._noise.jitter.settings
        is_users = any(isinstance(setting, Function) for setting in settings)
        return Source("the jitter", self._jitter, parameters_of(*settings), 1, is_users)

    def _jitter(self, values: Values) -> list[Numbers]:
        """It is NaN where it has too few digits."""
        variances = self._noise.principal_axes[0]
        scale = self._noise.scale.at(values)
        jitter = self._noise.jitter.at(values)
        shortfall = _SMALLEST_SHARE * variances.max() - variances.min()
        return [np.where(jitter**2 > scale**2 * shortfall, jitter, np.nan)]

    def describe(self, slots: SlotFinder) -> DescribedNoise:
        scale, jitter = self._levels(slots)
        jitter[:] = slots.noise_slot(self._dataset)
        variances, axes = self._noise.principal_axes
        varying = VaryingNoise(np.sqrt(variances), scale, jitter)
        std = np.full(self._dataset.size, self._typical_error())
        return DescribedNoise(std, varying, RotatedIdentity(axes))


class _Filtered(NoiseRoute):
    """A process that takes linear time, whose filter runs in each lane."""

    needs_trace = True
    whitens_in_numpy = False

    def __init__(self, dataset: DataSet, process: ProcessNoise) -> None:
        super().__init__(dataset)
        self._process, self._kernel = process, process.kernel

    @property
    def order(self) -> Array:
        return np.argsort(times_of(self._process, self._dataset.x), kind="stable")

    def _size(self) -> int:
        return self._dataset.size

    def _in_order(self, values: Values) -> tuple[Array, Numbers]:
        """The times in order, and the factor on every covariance."""
        factor = (self._noise.scale.at(values) / self._typical_error()) ** 2
        return np.sort(times_of(self._process, self._dataset.x)), factor

    def _columns(self, values: Values) -> list[Numbers]:
        """Φ and then p of each component, for the rows in order of time."""
        times, factor = self._in_order(values)
        gaps, columns = np.diff(times, prepend=times[0]), []
        for step, covariance in components_at(self._kernel, gaps, values):
            columns += [*step, *(entry * factor for entry in covariance)]
        return columns

    def source(self) -> Source:
        settings = [*self._noise.scale.settings, *self._process.parameters]
        is_users = runs_users_code(self._kernel)
        is_users |= any(isinstance(setting, Function) for setting in settings)
        names = parameters_of(*settings)
        return Source("the kernel", self._columns, names, self._size(), is_users)

    def describe(self, slots: SlotFinder) -> DescribedNoise:
        trace, states = slots.noise_trace(self._dataset), states_of(self._kernel)
        varying = VaryingNoise(self._errors, *self._levels(slots), trace, states)
        return DescribedNoise(
            np.full(self._dataset.size, self._typical_error()), varying
        )


class _FactoredInLanes(_Filtered):
    """A process with a dense kernel, whose matrix is factored in each lane."""

    serves_one = False

    def _size(self) -> int:
        rows = self._dataset.size
        return rows * (rows + 1) // 2

    def _columns(self, values: Values) -> list[Numbers]:
        """The matrix's lower triangle, row after row in order of time."""
        times, factor = self._in_order(values)
        later, earlier = np.tril_indices(len(times))
        lags = times[later] - times[earlier]
        return [covariance_at(self._kernel, lags, values) * factor]

    def slopes(self, values: Values, spread: Spread) -> NoiseSlopes:
        white = spread.noise.whiten(np.eye(self._dataset.size))
        excess = spread.pulls @ spread.pulls.T - white.T @ white
        slopes = self._of_variances(values, excess.diagonal())
        later, earlier = self.order[np.array(np.tril_indices(len(excess)))]
        # An entry below the diagonal stands for two.
        weights = excess[later, earlier] * np.where(later == earlier, 0.5, 1.0)
        return slopes._replace(source=weights * self._typical_error() ** 2)


def noise_route(dataset: DataSet) -> NoiseRoute:
    noise, process = dataset.noise, dataset.noise.process
    if noise.is_independent:
        return _Independent(dataset)
    has_one_scale = dataset.size > 0 and noise.scale.of_row is None
    has_one_jitter = noise.jitter.of_row is None
    if noise.is_dense and noise.changes_shape and has_one_scale and has_one_jitter:
        return _Diagonalized(dataset)
    if process is not None and is_kernel(process.kernel) and has_one_scale:
        columns_vary = bool(dataset.basis.parameters or dataset.mean_parameters)
        if states_of(process.kernel):
            if noise.changes_shape or columns_vary:
                return _Filtered(dataset, process)
        elif noise.changes_shape and dataset.size <= _MOST_DENSE_ROWS:
            return _FactoredInLanes(dataset, process)
    return _Refactored(dataset) if noise.changes_shape else NoiseRoute(dataset)

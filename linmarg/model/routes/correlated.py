"""What compiled code needs, for each sample, of correlated noise that varies."""

import numpy as np

from ..._algebra.common import Array, Numbers
from ..._input.functions import Values
from ...kernels import Kernel, components_at, covariance_at
from ...noise.processes import times_of
from ..structure.dataset import DataSet

#: Eigenvalues are good to rounding of the largest. With a variance below this share of
#: that, a sample is left to the careful path.
_SMALLEST_SHARE = 1e-7


def typical_error(dataset: DataSet, sigma: Array) -> float:
    """The unit in which the rows are measured, where their own errors cannot serve."""
    largest_y = np.abs(dataset.fixed_target).max(initial=0.0)
    return float(sigma.max(initial=0.0) or largest_y or 1.0)


def time_order(dataset: DataSet) -> Array:
    assert dataset.noise.process is not None
    return np.argsort(times_of(dataset.noise.process, dataset.x), kind="stable")


def _in_order(dataset: DataSet, values: Values) -> tuple[Kernel, Array, Numbers]:
    """The kernel, the times in order, and the factor on every covariance."""
    noise = dataset.noise
    assert noise.process is not None
    factor = (noise.scale.at(values) / typical_error(dataset, noise.errors())) ** 2
    return noise.process.kernel, np.sort(times_of(noise.process, dataset.x)), factor


def process_columns(dataset: DataSet, values: Values) -> list[Numbers]:
    """Φ and then p of each component, for the rows in order of time."""
    kernel, times, factor = _in_order(dataset, values)
    gaps, columns = np.diff(times, prepend=times[0]), []
    for step, covariance in components_at(kernel, gaps, values):
        columns += [*step, *(entry * factor for entry in covariance)]
    return columns


def lower_triangle(dataset: DataSet, values: Values) -> list[Numbers]:
    """That of a dense kernel's matrix, row after row in order of time."""
    kernel, times, factor = _in_order(dataset, values)
    later, earlier = np.tril_indices(len(times))
    return [covariance_at(kernel, times[later] - times[earlier], values) * factor]


def sound_jitter(dataset: DataSet, values: Values) -> list[Numbers]:
    """The jitter on a diagonalized matrix, or NaN where that has too few digits."""
    variances = dataset.noise.principal_axes[0]
    scale = dataset.noise.scale.at(values)
    jitter = dataset.noise.jitter.at(values)
    shortfall = _SMALLEST_SHARE * variances.max() - variances.min()
    return [np.where(jitter**2 > scale**2 * shortfall, jitter, np.nan)]

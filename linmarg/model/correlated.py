"""What compiled code needs, for each sample, of correlated noise that varies."""

import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.state_space import Component
from .._input.functions import Values
from ..kernels import components_of
from ..noise.processes import times_of
from .dataset import DataSet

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


def _components(dataset: DataSet, values: Values) -> list[Component]:
    process = dataset.noise.process
    assert process is not None
    times = np.sort(times_of(process, dataset.x))
    return components_of(process.kernel)(np.diff(times, prepend=times[0]), values)


def process_columns(dataset: DataSet, values: Values) -> list[Numbers]:
    """Φ and then p of each component, for the rows in order of time."""
    noise, columns = dataset.noise, []
    factor = (noise.scale.at(values) / typical_error(dataset, noise.errors())) ** 2
    for step, covariance in _components(dataset, values):
        columns += [*step, *(entry * factor for entry in covariance)]
    return columns


def sound_jitter(dataset: DataSet, values: Values) -> list[Numbers]:
    """The jitter on a diagonalized matrix, or NaN where that has too few digits."""
    variances = dataset.noise.principal_axes[0]
    scale = dataset.noise.scale.at(values)
    jitter = dataset.noise.jitter.at(values)
    shortfall = _SMALLEST_SHARE * variances.max() - variances.min()
    return [np.where(jitter**2 > scale**2 * shortfall, jitter, np.nan)]

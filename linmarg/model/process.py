"""The posterior of a data set's Gaussian process, at new times."""

import numpy as np

from .._algebra.careful import Solution
from .._algebra.common import Array
from .._algebra.covariance import Sum
from .._algebra.state_space import Conditioned
from .._input.functions import Values
from .._input.tables import column_names, read_x, require_finite
from ..gaussian import Gaussian, from_factor
from ..noise.processes import times_of
from .curves import Curve
from .dataset import DataSet
from .structure import Structure


def with_process(structure: Structure, key: int | str | None) -> int:
    """The position of the data set whose process is meant."""
    asked = structure.datasets if key is None else [structure.dataset(key)]
    having = [dataset for dataset in asked if dataset.noise.process]
    if not having:
        raise ValueError(
            "there is no process to predict: the noise is no CeleriteNoise"
        )
    if len(having) > 1:
        raise ValueError("several data sets have a process: choose one with dataset=")
    return structure.datasets.index(having[0])


def conditioned(dataset: DataSet, times: Array, values: Values) -> Conditioned:
    """Where each group has its own scale, this is the process before any scale."""
    scale = dataset.noise.scale
    factor = float(scale.at_one(values)) if scale.of_row is None else 1.0
    return Conditioned(dataset.noise.observed(values), times, factor)


def predict_process(
    dataset: DataSet, x: object, values: Values, fit: Solution, curve: Curve | None
) -> Gaussian:
    process, unit = dataset.noise.process, dataset.likelihood.x_unit
    assert process is not None
    if isinstance(unit, dict) and column_names(x) is None:
        x = {process.column: x}
    table = read_x(x, unit, keep_unit=False)[0]
    require_finite(table)
    given_curve = conditioned(dataset, times_of(process, table), values)
    rows = np.column_stack([dataset.design(values), dataset.target(values)])
    smoothed = given_curve.mean(rows)
    # The process follows what the curve leaves, so it is linear in the coefficients.
    slopes = np.zeros((len(smoothed), len(fit.mean)))
    mean = smoothed[:, -1]
    slopes[:, dataset.columns] = -smoothed[:, :-1]
    if curve is not None:
        slopes[:, curve.columns] += curve.design(table, values)
        mean = mean + curve.mean(table, values)
    covariance = Sum(given_curve, fit.covariance.transform(slopes))
    return from_factor(mean + slopes @ fit.mean, covariance)

"""The posterior of a data set's Gaussian process, at new times."""

import numpy as np

from .._algebra.careful import Solution
from .._algebra.common import Numbers
from .._algebra.covariance import SumOfCovariances
from .._algebra.dense_process import DenselyConditioned
from .._algebra.state_space import Conditioned
from .._input.arrays import require_known
from .._input.columns import label_text
from .._input.functions import Values
from .._input.tables import X, column_names, pick, read_x, require_finite
from ..gaussian import Gaussian, from_factor
from ..noise.processes import condition, times_of
from .curves import Curve
from .structure.dataset import DataSet
from .structure.structure import Structure


def with_process(structure: Structure, key: int | str | None) -> int:
    """The position of the data set whose process is meant."""
    asked = structure.datasets if key is None else [structure.dataset(key)]
    having = [dataset for dataset in asked if dataset.noise.process]
    if not having:
        raise ValueError("there is no process to predict: the noise is no ProcessNoise")
    if len(having) > 1:
        raise ValueError("several data sets have a process: choose one with dataset=")
    return structure.datasets.index(having[0])


def _scale_at(dataset: DataSet, x: X, values: Values) -> Numbers:
    """Where the groups' scales differ, a new row has that of its group."""
    noise, column = dataset.noise, dataset.likelihood.groups
    scales = np.ravel(noise.scale.at_one(values))
    if len(set(scales)) < 2:
        return scales[0] if len(scales) else 1.0
    assert noise.groups is not None
    if column not in (column_names(x) or ()):
        raise ValueError(
            f"each group scales the process, so x needs the column {column!r}"
        )
    labels = map(noise.groups.labels.__getitem__, noise.groups.of_row)
    by_label = dict(zip(labels, scales, strict=True))
    asked = [label_text(label) for label in pick(x, column)]
    require_known(asked, by_label, "group")
    return np.array([by_label[label] for label in asked])


def conditioned(
    dataset: DataSet, x: X, values: Values, term: int | None = None
) -> Conditioned | DenselyConditioned:
    """The process at x, given the curve."""
    process = dataset.noise.process
    assert process is not None
    times = times_of(process, x)
    scale = np.broadcast_to(_scale_at(dataset, x, values), times.shape)
    observed = dataset.noise.observed(values)
    return condition(process, observed, values, times, scale, term)


def predict_process(
    dataset: DataSet,
    x: object,
    values: Values,
    fit: Solution,
    curve: Curve | None,
    term: int | None,
) -> Gaussian:
    process, unit = dataset.noise.process, dataset.likelihood.x_unit
    assert process is not None
    if isinstance(unit, dict) and column_names(x) is None:
        x = {process.column: x}
    table = read_x(x, unit, keep_unit=False)[0]
    require_finite(table)
    given_curve = conditioned(dataset, table, values, term)
    rows = np.column_stack([dataset.design(values), dataset.target(values)])
    smoothed = given_curve.mean(rows)
    # The process follows what the curve leaves, so it is linear in the coefficients.
    slopes = np.zeros((len(smoothed), len(fit.mean)))
    mean = smoothed[:, -1]
    slopes[:, dataset.columns] = -smoothed[:, :-1]
    if curve is not None:
        slopes[:, curve.columns] += curve.design(table, values)
        mean = mean + curve.mean(table, values)
        curve.warn_if_changed(table, values)
    covariance = SumOfCovariances(given_curve, fit.covariance.transform(slopes))
    return from_factor(mean + slopes @ fit.mean, covariance)

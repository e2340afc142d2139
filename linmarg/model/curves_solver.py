"""What a model of many curves gives at one sample: its posterior and predictions."""

import math
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._algebra.evidence import leave_one_out
from .._algebra.problem import Data, Prior
from .._algebra.shared_design import ByCurve
from .._input.arrays import as_array, join_parts, stack_parts
from .._input.functions import Values, read_values
from .._input.messages import listing
from .._input.tables import X, length
from .._input.units import Unit
from .._runtime.errors import ParameterError
from .._runtime.memory import require_room
from ..gaussian import CurvesGaussian, Gaussian, from_factor
from .curves import Curve
from .marginalization import Marginalization
from .routes.gradient import Gradient
from .solver import Solver, simulated
from .structure.many_curves import ManyCurves, Problems, Solved
from .structure.structure import Structure, improper_message


def solved_at(curves: ManyCurves, values: Values) -> tuple[Problems, Solved]:
    """The arrays of the second have no axis for the samples."""
    with np.errstate(all="ignore"):
        problems = curves.at({k: np.full((1, 1), value) for k, value in values.items()})
        return problems, Solved(*(array[0] for array in problems.solve()))


def _as_one_problem(
    structure: Structure, curves: ManyCurves, values: Values
) -> tuple[list[Data], Prior]:
    """With a data set for each curve, and the coefficients in their flat order."""
    count, prior = curves.count, structure.prior.at(values)
    data = [
        Data(part.columns * count + i, part.design, part.target, part.noise)
        for i, part in enumerate(curves.data(values, range(count)))
    ]
    blocks = (
        type(block)(block.index * count + i, block.root, block.flat)
        for block in prior.blocks
        for i in range(count)
    )
    return data, Prior(prior.mean.repeat(count), prior.std.repeat(count), tuple(blocks))


def _for_each_curve(value: object, name: str, curves: ManyCurves, unit: Unit) -> Array:
    """The values of a coefficient, with the shape (samples, curves)."""
    array = as_array(value, name, unit)
    if array.ndim and array.shape[-len(curves.shape) :] != curves.shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but must end in that of the curves, "
            f"{curves.shape}"
        )
    return (
        array.reshape(-1, curves.count)
        if array.ndim
        else np.full((1, curves.count), array)
    )


def _laid_out_as_y(curves: ManyCurves, rows: Array) -> Array:
    """Values for the rows of each curve, with NaN wherever y is missing."""
    dataset = curves.dataset
    padded = np.full((curves.count, len(dataset.kept)), np.nan)
    padded[:, dataset.kept] = np.where(curves.is_kept, rows, np.nan)
    padded = join_parts(padded) if dataset.is_complex else padded
    return padded.reshape(*curves.shape, -1)


def _from_pieces(curves: ManyCurves, pieces: list[Array]) -> Array:
    """The same, from the values for the kept rows of each curve."""
    rows = np.zeros(curves.y.shape)
    rows[curves.is_kept] = np.concatenate(pieces)
    return _laid_out_as_y(curves, rows)


class CurvesSolver(Solver):
    def __init__(self, structure: Structure, curves: ManyCurves) -> None:
        super().__init__(structure, (curves.likelihood,))
        self._curves = curves

    def marginalize(self, values: Values) -> Marginalization:
        structure, curves = self._structure, self._curves
        found = solved_at(curves, values)[1]
        size = len(structure.names)
        own = found.root.swapaxes(0, 1).reshape(-1, size)
        factor = ByCurve(np.tile(np.arange(curves.count), size), own)
        posterior = from_factor(found.mean.T.ravel(), factor, curves.flat_names)
        data, prior = _as_one_problem(structure, curves, values)
        refused = np.flatnonzero(
            prior.flat[:: curves.count] & ~structure.prior.may_be_flat
        )
        refusal = improper_message(structure.names, refused) if len(refused) else None
        mean = np.broadcast_to(curves.dataset.mean(values), curves.y.shape)[
            curves.is_kept
        ]
        log_evidence = float(found.log_evidence.sum())
        return Marginalization(
            data, prior, log_evidence, lambda: posterior, refusal, mean
        )

    def marginalize_in_turn(self, values: Values) -> list[Marginalization]:
        return [self.marginalize(values)]

    def known_slopes(
        self, values: Values, gradient: Gradient
    ) -> tuple[float, dict[str, float]]:
        """None: a batch of differences shares its work among the curves."""
        return float(solved_at(self._curves, values)[1].log_evidence.sum()), {}

    def predict(self, curve: Curve, x: X, values: Values) -> Gaussian:
        curves = self._curves
        found, points = solved_at(curves, values)[1], length(x)
        design, rest = curve.design(x, values), curve.mean(x, values)
        if curve.is_complex:
            design, rest = stack_parts(design, points, 0), stack_parts(rest, points)
        mean = found.mean[:, curve.columns] @ design.T + rest
        own = (design @ found.root[:, curve.columns]).reshape(mean.size, -1)
        factor = ByCurve(np.arange(curves.count).repeat(len(design)), own)
        flat = from_factor(mean.ravel(), factor)
        return CurvesGaussian.of(flat, (*curves.shape, points), curve.is_complex)

    def curves_of_samples(self, curve: Curve, x: X, given: dict[str, Any]) -> Array:
        structure, curves = self._structure, self._curves
        units, nonlinear = structure.units, dict(given)
        if missing := [name for name in curve.names if name not in given]:
            raise ParameterError(
                f"missing a value for the parameter {listing(missing)}"
            )
        linear = [
            _for_each_curve(nonlinear.pop(k), k, curves, units.get(k))
            for k in curve.names
        ]
        values, shape = read_values(nonlinear, curve.parameters, units)
        count, points = max(math.prod(shape), *map(len, linear)), length(x)
        require_room(count * curves.count * points, f"{count:,} sets of curves")
        batch = {
            k: np.broadcast_to(np.reshape(v, (-1, 1)), (count, 1))
            for k, v in values.items()
        }
        coefficients = np.stack(np.broadcast_arrays(*linear), axis=-1)
        found = coefficients @ curve.design(x, batch, count).swapaxes(1, 2)
        found = found + np.broadcast_to(curve.mean(x, batch), (count, points))[:, None]
        return np.asarray(found.reshape(count, *curves.shape, points))

    def residuals(self, values: Values) -> list[Array]:
        problems, found = solved_at(self._curves, values)
        return [_laid_out_as_y(self._curves, problems.residuals(found.mean))]

    def leave_one_out(self, values: Values) -> list[tuple[Array, ...]]:
        curves = self._curves
        every, prior = np.arange(curves.count), self._structure.prior.at(values)
        pairs = zip(
            curves.data(values, every), curves.careful(values, every), strict=True
        )
        pieces = [leave_one_out([part], prior, solution) for part, solution in pairs]
        return [tuple(_from_pieces(curves, list(p)) for p in zip(*pieces, strict=True))]

    def simulate(
        self, values: Values, given: dict[str, Any], rng: np.random.Generator
    ) -> list[Array]:
        curves, units = self._curves, self._structure.units
        prior = self._structure.prior.at(values)
        each = {
            k: _for_each_curve(v, k, curves, units.get(k)) for k, v in given.items()
        }
        pieces = []
        for i, part in enumerate(curves.data(values, range(curves.count))):
            theta = self._drawn(prior, {k: v[0, i] for k, v in each.items()}, rng)
            mean = curves.y[i, curves.is_kept[i]] - part.target
            pieces.append(simulated(part, theta, mean, rng))
        return [_from_pieces(curves, pieces)]

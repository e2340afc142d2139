"""What a model of data sets gives at one sample, all by the careful path."""

import math
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._algebra.evidence import leave_one_out
from .._algebra.problem import split_rows
from .._input.arrays import as_number, stack_parts
from .._input.functions import Values, read_values
from .._input.messages import describe
from .._input.tables import X, length
from .._runtime.memory import require_room
from ..gaussian import ComplexGaussian, Gaussian, from_factor
from .curves import Curve
from .marginalization import Marginalization, marginalize_all, marginalize_in_turn
from .routes.gradient import Gradient
from .solver import Solver, simulated
from .structure.structure import Structure


class DataSetSolver(Solver):
    def __init__(self, structure: Structure) -> None:
        super().__init__(structure, tuple(d.likelihood for d in structure.datasets))

    def _problem(self, values: Values) -> tuple[Any, ...]:
        structure = self._structure
        data, prior = self._at(values)
        means = [
            np.broadcast_to(dataset.mean(values), len(part.target))
            for dataset, part in zip(structure.datasets, data, strict=True)
        ]
        flat = structure.prior.may_be_flat
        return data, prior, self.names, flat, means, describe(values)

    def _padded(self, pieces: list[Array]) -> list[Array]:
        """Values for the kept rows of each data set, with NaN in the others."""
        pairs = zip(self._structure.datasets, pieces, strict=True)
        return [dataset.as_y(piece) for dataset, piece in pairs]

    def marginalize(self, values: Values) -> Marginalization:
        return marginalize_all(*self._problem(values))

    def marginalize_in_turn(self, values: Values) -> list[Marginalization]:
        return marginalize_in_turn(*self._problem(values))

    def known_slopes(
        self, values: Values, gradient: Gradient
    ) -> tuple[float, dict[str, float]]:
        data, prior, solution = self.fit(values)
        self._structure.require_evidence(prior.flat)
        slopes = gradient.at(values, data, prior, solution)
        return solution.log_evidence, {
            k: v for k, v in slopes.items() if math.isfinite(v)
        }

    def predict(self, curve: Curve, x: X, values: Values) -> Gaussian:
        solution = self.fit(values)[2]
        operator = np.zeros(
            (length(x), len(self.names)), complex if curve.is_complex else float
        )
        operator[:, curve.columns] = curve.design(x, values)
        mean = operator @ solution.mean + curve.mean(x, values)
        if not curve.is_complex:
            return from_factor(mean, solution.covariance.transform(operator))
        factor = solution.covariance.transform(stack_parts(operator, len(mean), 0))
        return ComplexGaussian.of(from_factor(stack_parts(mean, len(mean)), factor))

    def curves_of_samples(self, curve: Curve, x: X, given: dict[str, Any]) -> Array:
        needed = curve.names + curve.parameters
        values, shape = read_values(given, needed, self._structure.units)
        count = math.prod(shape)
        require_room(count * length(x), f"{count:,} curves of {length(x):,} points")
        curves = np.zeros((count, length(x)), complex if curve.is_complex else float)
        step = max(1, 2**20 // max(1, length(x) * len(needed)))
        for start in range(0, count, step):
            rows = slice(start, start + step)
            block = {k: np.reshape(v, (-1, 1))[rows] for k, v in values.items()}
            design = curve.design(x, block, len(curves[rows]))
            for i, name in enumerate(curve.names):
                curves[rows] += design[..., i] * block[name]
            curves[rows] += curve.mean(x, block)
        return curves

    def residuals(self, values: Values) -> list[Array]:
        data, _, solution = self.fit(values)
        pieces = [np.full(len(part.target), np.nan) for part in data]
        for part, piece in zip(data, pieces, strict=True):
            residual = part.target - part.design @ solution.mean[part.columns]
            piece[part.noise.noisy_rows] = part.noise.whiten(residual[:, None])[:, 0]
        return self._padded(pieces)

    def leave_one_out(self, values: Values) -> list[tuple[Array, ...]]:
        data, prior, solution = self.fit(values)
        parts = (split_rows(data, p) for p in leave_one_out(data, prior, solution))
        return list(zip(*map(self._padded, parts), strict=True))

    def simulate(
        self, values: Values, given: dict[str, Any], rng: np.random.Generator
    ) -> list[Array]:
        structure = self._structure
        prior = structure.prior.at(values)
        chosen = {k: as_number(v, k, structure.units.get(k)) for k, v in given.items()}
        theta = self._drawn(prior, chosen, rng)
        return self._padded(
            [
                simulated(dataset.at(values), theta, dataset.mean(values), rng)
                for dataset in structure.datasets
            ]
        )

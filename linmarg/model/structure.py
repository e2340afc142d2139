"""A model's parts, bound to each other: which columns each data set has, in order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array
from .._algebra.problem import Data, Prior
from .._input.arrays import require_known, unique
from .._input.functions import Values, parameters_of
from .._input.messages import listing
from .._input.tables import common_unit
from .._input.units import Unit, combine, span
from .._runtime.errors import ImproperPriorError
from ..bases.base import Basis, names_of
from ..likelihood import Likelihood
from ..prior import GaussianPrior
from .bound_prior import BoundPrior

#: Keywords of the model's methods, which a parameter therefore cannot be called.
RESERVED = ("component", "dataset", "rng")


@attrs.frozen(eq=False)
class DataSet:
    """A likelihood, its whole basis, and where that basis's names are in the model."""

    likelihood: Likelihood
    basis: Basis | None
    columns: Array

    def design(self, values: Values, count: int | None = None) -> Array:
        x = self.likelihood._kept_x
        if self.basis is None:
            return np.zeros(
                (*([count] if count else []), len(self.likelihood._target), 0)
            )
        return self.basis._matrix(x, values, count)

    def target(self, values: Values) -> Array:
        """The kept y, less the mean."""
        likelihood = self.likelihood
        if not parameters_of(likelihood.mean):
            return likelihood._target
        return np.asarray(likelihood._target - likelihood._mean_at(values))

    def at(self, values: Values) -> Data:
        noise, basis = self.likelihood._noise_at(values), self.basis
        x = self.likelihood._kept_x
        residue = None if basis is None else partial(basis._residue, x, values)
        return Data(
            self.columns, self.design(values), self.target(values), noise, residue
        )


def _in_common_units(likelihoods: Sequence[Likelihood]) -> list[Likelihood]:
    """Each in the units of the first data set to which it converts."""
    x_units = list({str(own.x_unit): own.x_unit for own in likelihoods}.values())
    y_units = list({str(own.y_unit): own.y_unit for own in likelihoods}.values())
    return [
        own._converted(
            common_unit(x_units, own.x_unit), common_unit(y_units, own.y_unit)
        )
        for own in likelihoods
    ]


def _shared_unit(units: list[Unit], columns: set[Any]) -> Unit:
    """The one unit of the x that a shared basis reads in all data sets."""
    if all(isinstance(unit, dict) for unit in units):
        return {
            name: _shared_unit([unit.get(name) for unit in units], set())
            if name in columns
            else own
            for name, own in units[0].items()
        }
    known = {str(unit): unit for unit in units if unit is not None}
    if len(known) > 1:
        raise ValueError(
            f"the data sets share a basis, but their x are in {listing(known)}, which "
            "do not convert to each other"
        )
    return next(iter(known.values()), None)


def _bind(basis: Basis | None, likelihoods: list[Likelihood]) -> Basis | None:
    if basis is None:
        return None
    unit = _shared_unit([own.x_unit for own in likelihoods], basis._reads())
    bound = basis._bind([own._kept_x for own in likelihoods], unit)
    vars(bound)["_x_unit"] = unit
    return bound


class Structure:
    """Everything about a model that no parameter's value changes."""

    def __init__(
        self, basis: Basis | None, prior: GaussianPrior, given: Sequence[Likelihood]
    ) -> None:
        likelihoods = _in_common_units(given)
        self.basis = _bind(basis, likelihoods)
        place: dict[str, int] = {}
        self.units: dict[str, Unit] = {}
        self.datasets: list[DataSet] = []
        for likelihood in likelihoods:
            parts = [self.basis, _bind(likelihood.basis, [likelihood])]
            whole = sum(part for part in parts if part is not None) or None
            names = () if whole is None else names_of(whole)
            columns = [place.setdefault(name, len(place)) for name in names]
            self.datasets.append(DataSet(likelihood, whole, np.array(columns, int)))
            self._note_units(likelihood, whole)
        if not place:
            raise ValueError("the model has no linear parameters: give it a basis")
        self.names = tuple(place)
        self.parameters = unique(
            [
                *(() if self.basis is None else self.basis.parameters),
                *(name for own in likelihoods for name in own.parameters),
                *prior.parameters,
            ]
        )
        if both := [name for name in self.parameters if name in place]:
            raise ValueError(f"{listing(both)} is both a linear and a nonlinear name")
        if taken := [name for name in self.names + self.parameters if name in RESERVED]:
            raise ValueError(f"{listing(taken)} is a keyword of the model: rename it")
        self.prior = BoundPrior(prior, self.names, self.units)
        for what, index, setting in self.prior.varying:
            unit = self.units.get(self.names[index[0]])
            if isinstance(setting, str) and len(index) == 1 and unit is not None:
                self.units.setdefault(setting, span(unit) if what == "std" else unit)

    def _note_units(self, likelihood: Likelihood, basis: Basis | None) -> None:
        x_unit, y_unit = likelihood.x_unit, likelihood.y_unit
        found = {} if basis is None else basis._parameter_units(x_unit)
        for setting, unit in (
            (likelihood.jitter, span(y_unit)),
            (likelihood.mean, y_unit),
        ):
            if isinstance(setting, str):
                found[setting] = unit
        if basis is not None and y_unit is not None:
            for name, unit in zip(
                names_of(basis), basis._column_units(x_unit), strict=True
            ):
                found[name] = combine(span(y_unit), unit, int(str(unit) != ""))
        for name, unit in found.items():
            if unit is not None:
                self.units.setdefault(name, unit)

    def at(self, values: Values) -> tuple[list[Data], Prior]:
        return [dataset.at(values) for dataset in self.datasets], self.prior.at(values)

    def require_evidence(self, flat: Array) -> None:
        """Refuse a flat prior that the user has not given a density."""
        refused = np.flatnonzero(flat & ~self.prior.may_be_flat)
        if len(refused):
            raise ImproperPriorError(improper_message(self.names, refused))

    def dataset(self, key: int | str) -> DataSet:
        """A data set, by its position or its name."""
        if isinstance(key, str):
            named = {own.likelihood.name or "": own for own in self.datasets}
            require_known([key], [name for name in named if name], "dataset")
            return named[key]
        if not -len(self.datasets) <= key < len(self.datasets):
            raise ValueError(f"dataset is {key}, but there are {len(self.datasets)}")
        return self.datasets[key]


def improper_message(names: Sequence[str], flat: Array) -> str:
    return (
        f"the prior on {listing(names[i] for i in flat)} is infinitely wide, so the "
        "evidence is not defined. Give it a finite std, or pass improper_evidence=True "
        "to GaussianPrior for a flat density of one."
    )

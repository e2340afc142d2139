"""A model's parts, bound to each other: which columns each data set has, in order."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..._algebra.common import Array
from ..._algebra.problem import Data, Prior
from ..._input.arrays import require_known, unique
from ..._input.functions import Values, read_values
from ..._input.messages import listing
from ..._input.tables import common_unit, take
from ..._input.units import Unit, span
from ..._runtime.errors import ImproperPriorError
from ...bases.base import Basis
from ...bases.binding import BoundBasis, columns_read, settle
from ...bases.families import merged
from ...likelihood import Likelihood, converted, one_curve
from ...prior import GaussianPrior
from .bound_prior import BoundPrior
from .dataset import DataSet, family_refusal
from .many_curves import ManyCurves
from .prior_parts import with_full_names
from .unit_checks import units_of_names

#: Keywords of the model's methods, which a parameter therefore cannot be called.
RESERVED = ("component", "dataset", "rng")


def _in_common_units(likelihoods: Sequence[Likelihood]) -> list[Likelihood]:
    """Each in the units of the first data set to which it converts."""
    x_units = list({str(data.x_unit): data.x_unit for data in likelihoods}.values())
    y_units = list({str(data.y_unit): data.y_unit for data in likelihoods}.values())
    return [
        converted(
            data, common_unit(x_units, data.x_unit), common_unit(y_units, data.y_unit)
        )
        for data in likelihoods
    ]


def _shared_unit(units: list[Unit], columns: set[Hashable]) -> Unit:
    """The one unit of the x that a shared basis reads in all data sets."""
    if all(isinstance(unit, dict) for unit in units):
        return {
            name: _shared_unit([unit.get(name) for unit in units], set())
            if name in columns
            else unit_of_first
            for name, unit_of_first in units[0].items()
        }
    known = {str(unit): unit for unit in units if unit is not None}
    if len(known) > 1:
        raise ValueError(
            f"the data sets share a basis, but their x are in {listing(known)}, which "
            "do not convert to each other"
        )
    return next(iter(known.values()), None)


def _settled(
    basis: Basis | None, likelihoods: list[Likelihood]
) -> tuple[Basis | None, Unit]:
    """The basis as those data sets use it, and the unit of the x that it reads."""
    if basis is None:
        return None, None
    unit = _shared_unit([data.x_unit for data in likelihoods], columns_read(basis))
    return settle(
        basis, [take(data.x, ~data.missing) for data in likelihoods], unit
    ), unit


class Structure:
    """Everything about a model that no parameter's value changes."""

    def __init__(
        self, basis: Basis | None, prior: GaussianPrior, given: Sequence[Likelihood]
    ) -> None:
        many = [data for data in given if data.y.ndim > 1]
        if many and len(given) > 1:
            raise ValueError(
                "a Likelihood of many curves cannot be combined with other data sets. "
                "Put all the curves in one y, and mask the rows that some lack."
            )
        likelihoods = _in_common_units([one_curve(*many)] if many else given)
        #: The basis that all data sets share: as a user sees it, and as terms.
        self.basis, self.shared_x_unit = _settled(basis, likelihoods)
        self.shared = BoundBasis.of(self.basis)
        place: dict[str, int] = {}
        self.datasets: list[DataSet] = []
        for likelihood in likelihoods:
            private = BoundBasis.of(_settled(likelihood.basis, [likelihood])[0])
            whole = BoundBasis.joined(self.shared, private)
            columns = [place.setdefault(name, len(place)) for name in whole.names]
            self.datasets.append(DataSet(likelihood, whole, np.array(columns, int)))
        #: Whether any data set has noise that is not Gaussian.
        self.has_family = any(data.family is not None for data in likelihoods)
        self.units = units_of_names(self.datasets)
        #: The rows that are kept, in all data sets.
        self.rows = sum(dataset.size for dataset in self.datasets)
        if not place:
            raise ValueError("the model has no linear parameters: give it a basis")
        self.names = tuple(place)
        #: The repeated bases, and the prior with an entry for each of their copies.
        self.families = merged(f for d in self.datasets for f in d.basis.families)
        self.prior_in_full = prior = with_full_names(prior, self.families, self.names)
        self.parameters = unique(
            [
                *self.shared.parameters,
                *(name for data in likelihoods for name in data.parameters),
                *prior.parameters,
            ]
        )
        if both := [name for name in self.parameters if name in place]:
            raise ValueError(f"{listing(both)} is both a linear and a nonlinear name")
        if taken := [name for name in self.names + self.parameters if name in RESERVED]:
            raise ValueError(f"{listing(taken)} is a keyword of the model: rename it")
        self._require_no_plain_parameter()
        self.prior = BoundPrior(prior, self.names, self.units)
        for what, index, setting in self.prior.varying:
            unit = self.units.get(self.names[index[0]])
            if isinstance(setting, str) and len(index) == 1 and unit is not None:
                self.units.setdefault(setting, span(unit) if what == "std" else unit)
        #: Many curves, for which the one data set only stands in.
        self.curves: ManyCurves | None = None
        #: The axes of y that count its curves. One curve is a stack of one, with none.
        self.stack_shape: tuple[int, ...] = given[0].y.shape[:-1]
        self.curve_count = math.prod(self.stack_shape)
        if many:
            self._require_one_order()
            self.curves = ManyCurves(many[0], self.datasets[0], self.prior, self.names)
            self.rows = int(self.curves.is_kept.sum())

    def _require_no_plain_parameter(self) -> None:
        """It would be a further parameter, which belongs to no copy."""
        plain = {name for family in self.families for name in family.nonlinear}
        plain -= {name for d in self.datasets for name in d.basis.parameters}
        if stray := [name for name in self.parameters if name in plain]:
            raise ValueError(
                f"each copy has its own {listing(stray)}, so the prior or the "
                "likelihood must say which it means. Use a full name, or share it, or "
                "give the prior's entry under the plain name of a coefficient."
            )

    def _require_one_order(self) -> None:
        for family in self.families:
            if family.order_by in family.linear:
                raise ValueError(
                    f"order_by={family.order_by!r} cannot be combined with a y of many "
                    "curves, since each curve has its own. Order the copies by "
                    f"a nonlinear parameter: {listing(family.nonlinear)}."
                )

    def require_gaussian(self, what: str) -> None:
        if self.has_family:
            raise family_refusal(what)

    def one_sample(self, parameters: Mapping[str, object]) -> Values:
        """A user's values for the nonlinear parameters, checked."""
        values, shape = read_values(parameters, self.parameters, self.units)
        if shape:
            raise ValueError(
                f"this method takes one value of each parameter, not shape {shape}. "
                "log_marginal_likelihood and curves take arrays."
            )
        return values

    @property
    def has_varying_noise(self) -> bool:
        return any(dataset.noise.parameters for dataset in self.datasets)

    def fingerprint(self) -> str:
        """The number of kept y, and a digest that ignores their order and grouping."""
        parts, curves = [dataset.y for dataset in self.datasets], self.curves
        y = np.sort(curves.y[curves.is_kept] if curves else np.concatenate(parts)) + 0.0
        return f"{len(y)}:{hashlib.sha256(y.astype('<f8').tobytes()).hexdigest()[:16]}"

    def at(self, values: Values) -> tuple[list[Data], Prior]:
        if self.curves is not None:
            raise TypeError("this cannot be combined with a y of many curves")
        return [dataset.at(values) for dataset in self.datasets], self.prior.at(values)

    def each_curve(self, values: Values) -> list[list[Data]]:
        """The data of each curve in the stack, as the careful path takes them."""
        if self.curves is None:
            return [[dataset.at(values) for dataset in self.datasets]]
        return [[part] for part in self.curves.data(values, range(self.curve_count))]

    def one_curve(self, values: Values, number: int) -> list[Data]:
        """One entry of `each_curve`."""
        if self.curves is None:
            return [dataset.at(values) for dataset in self.datasets]
        return list(self.curves.data(values, range(number, number + 1)))

    def require_evidence(self, flat: Array) -> None:
        """Refuse a flat prior that the user has not given a density."""
        refused = np.flatnonzero(flat & ~self.prior.may_be_flat)
        if len(refused):
            raise ImproperPriorError(improper_message(self.names, refused))

    def dataset(self, key: int | str) -> DataSet:
        """A data set, by its position or its name."""
        if isinstance(key, str):
            named = {
                dataset.likelihood.name or "": dataset for dataset in self.datasets
            }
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

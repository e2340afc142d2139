"""The unit of each name in a model, and a check that no name has two."""

from collections.abc import Sequence

from ..._input.units import Unit, combine, is_same, span
from ..._runtime.errors import InputWarning, warn
from ...kernels import settings_of
from ...noise.processes import units_of
from .dataset import DataSet


def _units_in(dataset: DataSet) -> dict[str, Unit]:
    likelihood, basis = dataset.likelihood, dataset.basis
    x_unit, y_unit = likelihood.x_unit, likelihood.y_unit
    found = basis.parameter_units(x_unit)
    settings = [(jitter, span(y_unit)) for jitter in dataset.noise.jitter.settings]
    if process := dataset.noise.process:
        by_name = units_of(process, x_unit, y_unit)
        settings += [(s, by_name.get(name)) for name, s in settings_of(process.kernel)]
    for setting, unit in [*settings, (likelihood.mean, y_unit)]:
        if isinstance(setting, str):
            found[setting] = unit
    if y_unit is not None:
        for name, unit in zip(basis.names, basis.column_units(x_unit), strict=True):
            found[name] = combine(span(y_unit), unit, power=0 if str(unit) == "" else 1)
    return {name: unit for name, unit in found.items() if unit is not None}


def _unused_in(dataset: DataSet) -> set[str]:
    """The coefficients whose columns are zero, such as other instruments' offsets."""
    return {
        name
        for term in dataset.basis.terms
        if not term.parameters
        for name, column in zip(term.names, term.columns(dataset.x, {}), strict=True)
        if not column.any()
    }


def units_of_names(datasets: Sequence[DataSet]) -> dict[str, Unit]:
    """The units that follow from those of x and y."""
    y_units = {
        str(d.likelihood.y_unit) for d in datasets if d.likelihood.y_unit is not None
    }
    units: dict[str, Unit] = {}
    measured_in: dict[str, Unit] = {}
    for dataset in datasets:
        unused = _unused_in(dataset) if len(y_units) > 1 else set()
        for name, unit in _units_in(dataset).items():
            if name in unused or is_same(units.setdefault(name, unit), unit):
                continue
            problem = (
                f"{name!r} is in '{units[name]}' in one data "
                f"set, and '{unit}' in another"
            )
            if name in dataset.basis.names:
                raise ValueError(
                    f"{problem}. Convert the data, or give each its own name."
                )
            warn(f"{problem}. One number is used for both.", InputWarning)
        y_unit = dataset.likelihood.y_unit
        for name in (
            set(dataset.basis.names) - unused - set(units) if y_unit is not None else ()
        ):
            if not is_same(measured_in.setdefault(name, y_unit), y_unit):
                warn(
                    f"data sets in '{measured_in[name]}' and in '{y_unit}' share the "
                    f"coefficient {name!r}, so its columns must convert between them.",
                    InputWarning,
                )
    return units

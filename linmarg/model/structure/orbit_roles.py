"""Which of a model's names play which part in its orbits.

Samples keep this in their diagnostics, so that the orbit helpers need guess no name.
"""

from typing import TypedDict

from ..._input.functions import Function, parameters_of
from ...bases.builtin import BuiltInTerm
from ...bases.keplerian import Keplerian, LinearKeplerian, ThieleInnes
from .structure import Structure


class Orbit(TypedDict):
    #: The coefficients. An orbit with an omega has one, which is K.
    names: list[str]
    #: Its period, eccentricity, omega, phase and t_ref: a name, a number, or None for a
    #: function.
    settings: dict[str, str | float | None]
    time_unit: str | None
    #: Those of its parameters that something other than an orbit's setting also reads.
    entangled: list[str]


def orbits_of(structure: Structure) -> list[Orbit]:
    elsewhere = set(
        parameters_of(*(setting for _, _, setting in structure.prior.varying))
    )
    found: dict[tuple[str, ...], Orbit] = {}
    for dataset in structure.datasets:
        elsewhere |= {*dataset.mean_parameters, *dataset.noise.parameters}
        for term in dataset.basis.terms:
            if not isinstance(term, BuiltInTerm) or not isinstance(
                term.basis, Keplerian | LinearKeplerian | ThieleInnes
            ):
                elsewhere |= set(term.parameters)
                continue
            settings = term.settings()
            functions = [v for v in settings.values() if isinstance(v, Function)]
            elsewhere |= set(map(term.view.name, parameters_of(*functions)))
            unit = term.settings_unit(dataset.likelihood.x_unit)
            found[term.names] = Orbit(
                names=list(term.names),
                settings={
                    k: v if isinstance(v, str | float) else None
                    for k, v in settings.items()
                },
                time_unit=None if unit is None else str(unit),
                entangled=list(term.parameters),
            )
    for orbit in found.values():
        orbit["entangled"] = [name for name in orbit["entangled"] if name in elsewhere]
    return list(found.values())

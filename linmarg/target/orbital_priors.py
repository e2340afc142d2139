"""Parameters of an orbit's prior that the orbit itself does not have."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from .._input.functions import Function
from .._runtime.errors import InputWarning, warn
from ..model.structure.orbit_roles import orbits_of
from ..model.structure.structure import Structure
from .priors import is_distribution


@runtime_checkable
class OrbitalPrior(Protocol):
    """A function in a prior whose arguments are meant to be its orbit's settings."""

    #: The name that it expects for each setting.
    roles: dict[str, str]


def held_where_orbit_fixes(
    structure: Structure, priors: Mapping[str, object]
) -> dict[str, object]:
    """The priors, with each such parameter held at the value that the orbit fixes."""
    priors = dict(priors)
    for _, index, setting in structure.prior.varying:
        if not isinstance(setting, Function) or not isinstance(
            setting.function, OrbitalPrior
        ):
            continue
        amplitude = structure.names[index[0]]
        for orbit in (
            orbit for orbit in orbits_of(structure) if amplitude in orbit["names"]
        ):
            for role, name in setting.function.roles.items():
                actual = orbit["settings"][role]
                if actual == name or not is_distribution(priors.get(name)):
                    continue
                problem = f"the prior on {amplitude!r} takes its {role} from {name!r}"
                if not isinstance(actual, float):
                    raise ValueError(
                        f"{problem}, but that orbit's {role} is "
                        f"{actual or 'a function'!r}. Make the names agree, with "
                        "suffix= or .rename()."
                    )
                warn(
                    f"{problem}, which the orbit fixes. It is held at {actual}.",
                    InputWarning,
                )
                priors[name] = actual
    return priors

"""A constraint on the nonlinear parameters, and a further factor of the likelihood."""

import math
from collections.abc import Callable, Collection

import numpy as np

from .._algebra.common import Array
from .._input.arrays import require_known
from .._input.functions import Function, Values, require_at
from .._input.seeds import stream

#: The prior's share that meets a constraint is counted in chunks of this many draws,
#: until that many have met it (an error of 0.3% in Z), or that many chunks are spent.
_CHUNK, _ENOUGH, _MOST_CHUNKS = 2**16, 10**5, 256
#: With fewer than this, ln Z would be off by more than 0.03.
_FEWEST = 1000


def read_function(
    function: object, what: str, parameters: Collection[str]
) -> Function | None:
    if function is None:
        return None
    if not callable(function):
        raise TypeError(
            f"{what} must be a function of nonlinear parameters, not {function!r}"
        )
    wrapped = Function(function, what)
    require_known(wrapped.parameters, parameters, f"nonlinear parameter in {what}:")
    return wrapped


def _for_each_sample(function: Function, values: Values, count: int) -> Array:
    return np.broadcast_to(function(values, 1) if count else 0.0, (count, 1))


def is_met(constraint: Function, values: Values, count: int) -> Array:
    found = _for_each_sample(constraint, values, count)
    require_at(
        (found == 0) | (found == 1), found, "the constraint", "True or False", values
    )
    return np.asarray(found[:, 0] == 1)


def log_factor_at(function: Function, values: Values, count: int) -> Array:
    found = _for_each_sample(function, values, count)
    require_at(found < np.inf, found, "log_factor", "finite or -inf", values)
    return found[:, 0]


def log_share_meeting(
    constraint: Function, draw: Callable[[np.random.Generator, int], Values]
) -> float:
    """ln of the share of the prior that meets the constraint, from fixed draws."""
    rng, met, chunks = stream(0), 0, 0
    while met < _ENOUGH and chunks < _MOST_CHUNKS:
        met += int(is_met(constraint, draw(rng, _CHUNK), _CHUNK).sum())
        chunks += 1
    if met < _FEWEST:
        raise ValueError(
            f"{met or 'none'} of {chunks * _CHUNK:,} draws from the priors satisfy the "
            "constraint. Check its sense, or narrow the priors to where it can hold."
        )
    return math.log(met / (chunks * _CHUNK))

"""Notice when the joint posterior misleads about the width of a linear prior.

Its density rises without limit as such a width shrinks and the coefficients follow it,
so its peak can lie far from where the probability is.
"""

from contextlib import suppress

import numpy as np

from ..._algebra.common import Array
from ..._input.functions import parameters_of
from ..._input.messages import listing
from ..._input.seeds import stream
from ...model.linear_gaussian import structure_of
from ...target.densities import Target
from ..local.problem import UNDEFINED

#: The marginal density may be this much higher elsewhere, in ln: two deviations' worth.
_MOST_GAIN = 2.0
#: It is tried at so many draws from the prior, and at these multiples of the optimum.
_DRAWS, _MULTIPLES = 32, np.geomspace(1.02, 2, 8)
#: A width has collapsed if it is below this share of every one of those draws.
_COLLAPSED = 1e-6


def _misleads(target: Target, point: Array, axis: int) -> bool:
    draws = target.space.priors[axis].draw(stream(0), _DRAWS)
    tried = np.concatenate([[point[axis]], draws, point[axis] * _MULTIPLES])
    points = np.repeat(point[:, None], len(tried), axis=1)
    points[axis] = tried
    if abs(point[axis]) < _COLLAPSED * np.abs(draws).min():
        return True
    with suppress(*UNDEFINED), np.errstate(all="ignore"):  # A flat prior has none.
        heights = target.log_prob(points)
        return bool(heights.max() > heights[0] + _MOST_GAIN)
    return False


def doubts_of_widths(target: Target, point: Array) -> list[str]:
    """For an optimum of the joint posterior."""
    prior = structure_of(target.model).prior
    parts = prior.varying + prior.matrices
    widths = parameters_of(*(setting for what, _, setting in parts if what != "mean"))
    doubted = [
        name
        for axis, name in enumerate(target.names)
        if name in widths and _misleads(target, point, axis)
    ]
    if not doubted:
        return []
    return [
        f"The joint peak is misleading for {listing(doubted)}, since the density rises "
        'as the width of a linear prior shrinks. Use optimize("marginal"), or sample.'
    ]

"""Split a function f(x, *parameters) into columns and a part with no coefficient."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from .._algebra.common import Numbers
from .._compiler.tracing.linearity import ONE, Affine

#: The function at some x, given the value of each parameter by name.
Call: TypeAlias = Callable[[Mapping[str, Any]], Any]
Parts: TypeAlias = Mapping[str | None, Numbers]
Examples: TypeAlias = Sequence[Mapping[str, float]]

#: Linearity must hold to this share of the values, when it is tested with numbers.
_TOLERANCE = 1e-9
#: The coefficients at which it is tested. They have both signs and several sizes.
_TRIALS = 0.7, -1.9, 23.0, -0.011, 410.0


@attrs.frozen
class Split:
    linear: tuple[str, ...] = ()
    #: Whether stand-ins can be followed through the function. If not, it is called once
    #: for each column.
    is_followed: bool = True

    def parts(
        self, call: Call, values: Mapping[str, object]
    ) -> dict[str | None, Numbers]:
        """The column of each linear parameter, and under None whatever is left."""
        if self.is_followed:
            found = call({**values, **{k: Affine({k: ONE}) for k in self.linear}})
            return found.parts if isinstance(found, Affine) else {None: found}
        zeros = {**values, **dict.fromkeys(self.linear, np.float64(0))}
        rest = 1.0 * np.asarray(call(zeros))
        columns: dict[str | None, Numbers] = {
            k: np.asarray(call(zeros | {k: ONE})) - rest for k in self.linear
        }
        return columns | {None: rest}

    def holds_at(
        self, call: Call, values: Mapping[str, float], parts: Parts | None = None
    ) -> bool:
        """Whether the parts add up to a plain call, wherever that is finite."""
        with np.errstate(all="ignore"):
            terms = [
                np.asarray(part, complex) * (1.0 if k is None else values[k])
                for k, part in (parts or self.parts(call, values)).items()
            ]
            expected = np.asarray(call(values))
            counts = np.isfinite(expected)
            size = np.max(
                sum(map(np.abs, terms)) + 0 * abs(expected), initial=0, where=counts
            )
            return bool(
                np.all(np.abs(sum(terms) - expected) <= _TOLERANCE * size, where=counts)
            )


def _is_linear(split: Split, call: Call, examples: Examples) -> bool:
    """Numbers are tried as they are in each example, and with other coefficients."""
    if not split.is_followed:
        trials = [
            {**example, **dict(zip(split.linear, itertools.cycle(np.roll(_TRIALS, i))))}
            for i, example in enumerate(itertools.islice(itertools.cycle(examples), 5))
        ]
        below_all = _TRIALS[1] * max(map(abs, examples[0].values()))
        opposed = {**examples[0], **dict.fromkeys(split.linear, below_all)}
        examples = [*trials, opposed, *examples]
    # One with no effect at 0 and 1, such as a far centre, only seems linear.
    idle = set(() if split.is_followed else split.linear)
    try:
        for example in examples[: 1 if split.is_followed else None]:
            with np.errstate(all="ignore"):
                parts = split.parts(call, example)
                idle = {name for name in idle if not np.any(np.abs(parts[name]) > 0)}
            if not split.holds_at(call, example, parts):
                return False
        return not idle
    except Exception:  # It cannot take a stand-in, or refuses such a value.
        return False


def _bends(call: Call, name: str, example: Mapping[str, float]) -> bool:
    """Whether f is plainly nonlinear near the example, which spares it wild values."""
    try:
        with np.errstate(all="ignore"):
            first, middle, last = (
                1.0 * np.asarray(call({**example, name: example[name] * factor}))
                for factor in (1.0, 0.95, 0.9)
            )
            return bool(
                np.abs(first - 2 * middle + last).max()
                > _TOLERANCE * np.abs(middle).max()
            )
    except Exception:  # The full test meets it again.
        return False


def find_linear(
    call: Call, names: Sequence[str], examples: Examples, unbounded: set[str]
) -> Split:
    """The largest set of the names that is jointly linear.

    Among the choices, it first leaves out as few as it can of the ``unbounded`` ones,
    which have neither a range nor a start.
    """

    def attempt(linear: Sequence[str]) -> Split | None:
        if _is_linear(split := Split(tuple(linear)), call, examples):
            return split
        if len(linear) == 1 and _bends(call, linear[0], examples[0]):
            return None
        split = Split(tuple(linear), is_followed=False)
        return split if _is_linear(split, call, examples) else None

    found = {name: attempt([name]) for name in names}
    singles = [name for name in names if found[name]]
    if together := (found[singles[0]] if len(singles) == 1 else attempt(singles)):
        return together
    # Of a product such as a * b, the one that comes first in this order stays linear.
    clashes = [
        set(pair) for pair in itertools.combinations(singles, 2) if not attempt(pair)
    ]
    singles.sort(key=lambda k: (k not in unbounded, sum(k in pair for pair in clashes)))
    best = Split()
    for name in singles:
        best = attempt([k for k in names if k == name or k in best.linear]) or best
    return best

"""Split a function f(x, *parameters) into columns and a part with no coefficient."""

import itertools
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Numbers
from .._compiler.linearity import ONE, Affine, NotLinearError
from .._runtime.pickling import dumps

#: Linearity must hold to this share of the values, when it is tested with numbers.
_TOLERANCE = 1e-9
#: The coefficients at which it is tested. They have both signs and several sizes.
_TRIALS = np.array([0.7, -1.9, 23.0, -0.011, 410.0])


@attrs.frozen(eq=False)
class Split:
    function: Callable[..., Any]
    names: tuple[str, ...]
    linear: tuple[str, ...]
    #: Whether stand-ins can be followed through the function. If not, it is called once
    #: for each column.
    is_traced: bool

    def call(self, x: object, values: Mapping[str, object]) -> Any:
        return self.function(x, *(values[name] for name in self.names))

    def parts(
        self, x: object, values: Mapping[str, object]
    ) -> dict[str | None, Numbers]:
        """The column of each linear parameter, and under None whatever is left."""
        if self.is_traced:
            found = self.call(
                x, {**values, **{k: Affine({k: ONE}) for k in self.linear}}
            )
            return found.parts if isinstance(found, Affine) else {None: found}
        zeros = {**values, **dict.fromkeys(self.linear, np.float64(0))}
        rest = np.array(self.call(x, zeros), float)
        columns: dict[str | None, Numbers] = {
            k: self.call(x, zeros | {k: ONE}) - rest for k in self.linear
        }
        return columns | {None: rest}

    def holds_at(self, x: object, values: Mapping[str, float]) -> bool:
        """Whether the parts add up to the function."""
        with np.errstate(all="ignore"):
            terms = [
                part * (1.0 if k is None else values[k])
                for k, part in self.parts(x, values).items()
            ]
            expected = np.asarray(self.call(x, values), float)
            size = sum(map(np.abs, terms))
            return bool(
                (np.abs(sum(terms) - expected) <= _TOLERANCE * np.max(size)).all()
            )

    def __reduce__(self) -> tuple[Callable[[bytes], "Split"], tuple[bytes]]:
        return _restored, (dumps(attrs.astuple(self, recurse=False)),)


def _restored(state: bytes) -> Split:
    return Split(*pickle.loads(state))


def _follows(split: Split, x: object, example: Mapping[str, float]) -> bool | None:
    """Whether stand-ins come out linear, or None if they cannot be followed at all."""
    try:
        with np.errstate(all="ignore"):
            parts = split.parts(x, example)
    except NotLinearError:
        return False
    except Exception:
        return None
    return (
        True
        if all(np.asarray(part).dtype != object for part in parts.values())
        else None
    )


def _is_linear_in_numbers(
    split: Split, x: object, examples: Sequence[Mapping[str, float]]
) -> bool:
    try:
        return all(
            split.holds_at(
                x,
                {
                    **example,
                    **dict(zip(split.linear, itertools.cycle(np.roll(_TRIALS, -i)))),
                },
            )
            for example in examples
            for i in range(len(_TRIALS))
        )
    except Exception:  # The function refuses such a value, so it is not linear there.
        return False


def find_linear(
    function: Callable[..., Any],
    names: tuple[str, ...],
    x: object,
    examples: Sequence[Mapping[str, float]],
    needy: set[str],
    candidates: Sequence[str],
) -> Split:
    """The largest set of the candidates that is jointly linear.

    Among the choices, it first leaves out as few as it can of the ``needy`` ones, which
    have neither a range nor a start.
    """

    def attempt(linear: Sequence[str]) -> Split | None:
        split = Split(function, names, tuple(linear), is_traced=True)
        follows = _follows(split, x, examples[0])
        if follows is not None:
            return split if follows else None
        split = attrs.evolve(split, is_traced=False)
        return split if _is_linear_in_numbers(split, x, examples) else None

    singles = [name for name in candidates if attempt([name])]
    if together := attempt(singles):
        return together
    clashes = [
        set(pair) for pair in itertools.combinations(singles, 2) if not attempt(pair)
    ]
    choices = [set(singles)]
    for clash in clashes:
        choices = [
            kept
            for c in choices
            for kept in (
                [c - {n} for n in sorted(clash, key=names.index, reverse=True)]
                if clash <= c
                else [c]
            )
        ]
        choices = list({frozenset(choice): choice for choice in choices}.values())
    for choice in sorted(
        choices, key=lambda choice: (len(needy - choice), -len(choice))
    ):
        if split := attempt([name for name in names if name in choice]):
            return split
    return Split(function, names, (), is_traced=True)

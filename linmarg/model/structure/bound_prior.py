"""A prior laid out over the coefficients of one model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._algebra.problem import Prior, PriorBlock
from ..._input.alignment import names_on, order_of
from ..._input.arrays import require_known
from ..._input.functions import Function, Setting, Values, require_at, value_of
from ..._input.messages import describe, listing
from ..._input.units import Unit, span
from ...prior import Entries, GaussianPrior, allowed, as_block, as_entry, parts_of


@runtime_checkable
class HasUnitsOfItsOwn(Protocol):
    """One of linmarg's functions of parameters, whose constants have units."""

    def in_units(
        self, coefficient: Unit, parameters: dict[str, Unit]
    ) -> Callable[..., object]:
        """The same function for a model with those units."""


class BoundPrior:
    """A prior in the order of one model's coefficients.

    ``varying`` lists the settings that depend on parameters, each as "mean" or "std",
    the coefficients that it sets, and the setting. ``constant`` has the rest.
    """

    def __init__(
        self, prior: GaussianPrior, names: tuple[str, ...], units: dict[str, Unit]
    ) -> None:
        self._names, self._units = names, units
        self._place = {name: i for i, name in enumerate(names)}
        covered = prior.names or names
        require_known(covered, self._place, "linear parameter in the prior:")
        if missing := sorted(set(names) - set(covered), key=self._place.__getitem__):
            raise ValueError(f"the prior says nothing of {listing(missing)}: add a std")
        self.varying: list[tuple[str, Array, Setting]] = []
        self.matrices: list[tuple[str, Array, Function]] = []
        self.may_be_flat = np.zeros(len(names), bool)
        mean = np.zeros(len(names))
        std = np.zeros(len(names))
        blocks = []
        for part in parts_of(prior):
            index = np.array([self._place[name] for name in part.names or names], int)
            self.may_be_flat[index] = part.improper_evidence
            self._spread(part.mean, "mean", index, mean)
            index = self._by_label(index, part.labels, part.kind)
            if part.matrix is None:
                self._spread(part.std, "std", index, std)
            elif isinstance(part.matrix, Function):
                self.matrices.append((part.kind, index, part.matrix))
            else:
                blocks.append(self._placed(part.matrix, part.kind, index))
        self.constant = Prior(mean, std, tuple(blocks))
        #: Which coefficients have a std of zero, whatever the parameters are.
        self.frozen = std == 0
        for kind, index, _ in self.varying + self.matrices:
            self.frozen[index] &= kind == "mean"
        for block in blocks:
            self.frozen[block.index] = False

    def _by_label(
        self, index: Array, labels: tuple[str, ...] | None, kind: str
    ) -> Array:
        """The coefficients in the order of a matrix's labels."""
        names = [self._names[i] for i in index]
        ordered = np.empty_like(index)
        ordered[order_of(labels, names, f"the prior {kind}")] = index
        return ordered

    def _require_size(self, size: int, what: str, index: Array) -> None:
        if size != len(index):
            raise ValueError(
                f"the prior {what} has size {size}, but there are {len(index)} linear "
                f"parameters: {listing(self._names[i] for i in index)}"
            )

    def _placed(self, block: PriorBlock, kind: str, index: Array) -> PriorBlock:
        self._require_size(len(block.index), kind, index)
        return attrs.evolve(block, index=index)

    def _spread(self, entries: Entries, what: str, index: Array, out: Array) -> None:
        if isinstance(entries, str | Function):
            self.varying.append((what, index, entries))
            return
        names = [self._names[i] for i in index]
        if isinstance(entries, dict):
            require_known(entries, dict.fromkeys(names), f"name in the prior {what}:")
            if what == "std" and (missing := [n for n in names if n not in entries]):
                raise ValueError(f"the prior std says nothing of {listing(missing)}")
            entries = tuple(entries.get(name, 0.0) for name in names)
        elif not isinstance(entries, tuple):
            entries = (entries,) * len(index)
        self._require_size(len(entries), what, index)
        for i, name, entry in zip(index, names, entries, strict=True):
            if isinstance(entry, Function) and isinstance(
                entry.function, HasUnitsOfItsOwn
            ):
                entry = Function(
                    entry.function.in_units(self._units.get(name), self._units),
                    entry.what,
                )
            if isinstance(entry, str | Function):
                self.varying.append((what, np.array([i]), entry))
            elif isinstance(entry, float):
                out[i] = entry
            else:
                unit = self._units.get(name)
                unit = span(unit) if what == "std" else unit
                out[i] = as_entry(entry, f"{what} of {name!r}", unit)

    def moments(
        self, values: Values, shape: tuple[int, ...] = ()
    ) -> tuple[Array, Array]:
        """The mean and std, with shape (K,), or (B, K) for a batch."""
        found = {
            "mean": np.tile(self.constant.mean, (*shape, 1)),
            "std": np.tile(self.constant.std, (*shape, 1)),
        }
        for what, index, setting in self.varying:
            value = value_of(setting, values, len(index))
            good, demand = allowed(value, what)
            if not np.all(good):
                name = f"the prior {what} of {listing(self._names[i] for i in index)}"
                require_at(good, value, name, demand, values)
            found[what][..., index] = value
        return found["mean"], found["std"]

    def at(self, values: Values) -> Prior:
        blocks = list(self.constant.blocks)
        for kind, index, function in self.matrices:
            try:
                matrix = function.raw(values)
                ordered = self._by_label(index, names_on(matrix), kind)
                blocks.append(self._placed(as_block(matrix, kind), kind, ordered))
            except ValueError as error:
                raise ValueError(f"{error}{describe(values)}") from error
        return Prior(*self.moments(values), tuple(blocks))

"""Take coefficients out of a Gaussian prior, and hand its plain names to copies."""

import inspect
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array, nonzero
from ..._algebra.problem import PriorBlock
from ..._input.arrays import require_known, unique
from ..._input.functions import Function, Values, is_linmargs
from ..._input.messages import listing
from ...bases.families import Family, under_full_names
from ...prior import Entries, GaussianPrior, PriorPart, from_parts, parts_of

#: A correlation below this is rounding error, and ties nothing.
_UNTIED = 1e-12


class _SomeEntries:
    """A function with a value for each coefficient, of which only some are kept."""

    def __init__(self, function: Function, kept: Array) -> None:
        self._function, self._kept = function, kept
        self.__module__ = getattr(function.function, "__module__", "")  # Whose it is.
        self.vectorized = getattr(function.function, "vectorized", True)
        self.__signature__ = inspect.Signature(
            [
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY)
                for name in function.parameters
            ]
        )

    def __call__(self, **values: Any) -> Any:
        found = self._function.raw(values)
        found = found if hasattr(found, "shape") else np.asarray(found)
        return found[..., self._kept] if found.shape[-1:] == self._kept.shape else found


def _some_entries(entries: Entries, names: tuple[str, ...], kept: Array) -> Entries:
    if isinstance(entries, dict):
        return {
            k: v for k, v in entries.items() if k not in names or kept[names.index(k)]
        }
    if isinstance(entries, tuple):
        return tuple(entry for entry, keep in zip(entries, kept, strict=True) if keep)
    if isinstance(entries, Function):
        return Function(_SomeEntries(entries, kept), entries.what)
    return entries


def _are_tied(block: PriorBlock, rows: Array) -> bool:
    """Whether the prior ties any of these rows to any of the rest."""
    flat = np.linalg.qr(block.root[:, block.flat])[0]
    proper = block.root[:, ~block.flat]
    proper = proper / nonzero(np.linalg.norm(proper, axis=1, keepdims=True))
    ties = np.abs(proper[rows] @ proper.T) + np.abs(flat[rows] @ flat.T)
    return bool((ties[:, ~rows] > _UNTIED).any())


def _some_rows(block: PriorBlock, kept: Array) -> PriorBlock:
    """The block without some rows, which it does not tie to the others."""
    root = block.root[kept]
    used = root.any(axis=0)
    root, is_flat = root[:, used], block.flat[used]
    if is_flat.any():  # The flat density must still be one.
        sizes = np.abs(np.diag(np.linalg.qr(root[:, is_flat], mode="r")))
        root[:, is_flat] /= np.exp(np.log(sizes).mean())
    return PriorBlock(np.arange(len(root)), root, is_flat)


def without(
    part: PriorPart, names: tuple[str, ...], gone: set[str], refusal: str
) -> list[PriorPart]:
    """What is left of one independent part of a prior, which covers those names.

    ``refusal`` says what cannot be done to coefficients that are tied to the rest.
    """
    kept = np.array([name not in gone for name in names])
    if kept.all():
        return [attrs.evolve(part, names=names)]
    if not kept.any():
        return []
    matrix, labels = part.matrix, part.labels
    if matrix is not None:
        rows = np.array([name not in gone for name in labels or names])
        if isinstance(matrix, Function) or _are_tied(matrix, ~rows):
            raise ValueError(
                f"the Gaussian prior of {listing(n for n in names if n in gone)} "
                f"{refusal}, since its {part.kind} ties it to other coefficients. "
                "Give it a GaussianPrior of its own, and join that to the rest with *."
            )
        matrix = _some_rows(matrix, rows)
    return [
        attrs.evolve(
            part,
            mean=_some_entries(part.mean, names, kept),
            std=_some_entries(part.std, names, kept),
            matrix=matrix,
            names=tuple(name for name in names if name not in gone),
            labels=labels and tuple(name for name in labels if name not in gone),
        )
    ]


class _OfCopy(Function):
    """A function of plain names, which is given the values of one copy."""

    def __init__(self, inner: Function, copy: dict[str, str]) -> None:
        self._inner, self.function, self.what = inner, inner.function, inner.what
        self._sources = {name: copy.get(name, name) for name in inner.parameters}
        self.parameters = unique(self._sources.values())

    def _plain(self, values: Values) -> Values:
        return {plain: values[full] for plain, full in self._sources.items()}

    def raw(self, values: Values) -> Any:
        return self._inner.raw(self._plain(values))

    def __call__(self, values: Values, size: int, x: object = None) -> Array:
        return self._inner(self._plain(values), size, x)


def _for_copy(entries: Entries, copy: dict[str, str]) -> Entries:
    """Names, settings or collections of them, with the copy's full names."""
    if isinstance(entries, str):
        return copy.get(entries, entries)
    if isinstance(entries, tuple):
        return tuple(_for_copy(entry, copy) for entry in entries)
    if isinstance(entries, dict):
        return {copy.get(k, k): _for_copy(v, copy) for k, v in entries.items()}
    if not isinstance(entries, Function):
        return entries
    function: Any = entries.function
    if is_linmargs(function) and hasattr(function, "roles"):  # An orbit's prior.
        roles = _for_copy(function.roles, copy)
        return Function(attrs.evolve(function, roles=roles), entries.what)
    return _OfCopy(entries, copy)


def _split_among_copies(
    part: PriorPart, families: Sequence[Family], names: tuple[str, ...], named: set[str]
) -> list[PriorPart]:
    """``names`` are the model's, and ``named`` those that the prior itself lists."""
    own = part.names or ()
    plain = {name for family in families for name in family.linear if name in own}
    if not plain:
        return [part]
    refusal = "cannot be split among the copies"
    parts = without(part, own, plain - set(names), refusal)
    for copy in (copy for family in families for copy in family.copies):
        gone = {name for name in own if name not in copy or copy[name] in named}
        for left in without(part, own, gone, refusal):
            fields = "mean", "std", "matrix", "names", "labels"
            changes = {f: _for_copy(getattr(left, f), copy) for f in fields}
            parts.append(attrs.evolve(left, **changes))
    return parts


def with_full_names(
    prior: GaussianPrior, families: Sequence[Family], names: tuple[str, ...]
) -> GaussianPrior:
    """The prior of a model with those coefficients, with no plain name left in it."""
    if not families:
        return prior
    copies = [copy for family in families for copy in family.copies]
    copy_of = {full: copy for copy in copies for full in copy.values()}
    parts = []
    for part in parts_of(prior):
        pieces = _split_among_copies(part, families, names, set(prior.names or ()))
        if isinstance(part.mean, dict):
            means = under_full_names(part.mean, families, names)
            for name in means.keys() - part.mean.keys():
                means[name] = _for_copy(means[name], copy_of[name])
            covered = [name for piece in pieces for name in piece.names or names]
            exact = [name for name in part.mean if name in means]
            require_known(exact, covered, "name in the prior mean:")
            pieces = [
                attrs.evolve(p, mean={n: means.get(n, 0.0) for n in p.names or names})
                for p in pieces
            ]
        parts += pieces
    return from_parts(tuple(parts))

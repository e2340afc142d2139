"""Posterior samples, as plain data."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.common import Array
from .._input.alignment import require_values_aligned
from .._input.arrays import as_names, read_masked, read_only, require_known
from .._input.functions import signature_parameters
from .._input.messages import listing
from .._runtime.printing import printable
from . import export, storage
from .corner import draw_corner
from .modes import find_modes, is_blend
from .record import Facts, Modes, SampleRecord, flattened, require_distinct_flat_names
from .summary import Mode, Summary, by_term, fit_lines, interval, shortened


def _column(
    value: ArrayLike, name: str = "a column", may_have_curves: bool = False
) -> Array:
    column = read_masked(value, name)[0]
    if column.ndim != 1 and not (may_have_curves and column.ndim):
        raise ValueError(f"{name} must be 1-D, but has shape {column.shape}")
    return read_only(column)


def _columns(columns: Mapping[str, ArrayLike]) -> dict[str, Array]:
    require_values_aligned({name: columns[name] for name in as_names(columns)})
    return {
        name: _column(columns[name], f"column {name!r}", True)
        for name in as_names(columns)
    }


def _copied(diagnostics: dict[str, Any]) -> dict[str, Any]:
    return copy.deepcopy(diagnostics)


def _optional(kind: Any) -> Any:
    converter = attrs.converters.optional(kind)
    return attrs.field(default=None, converter=converter, kw_only=True)


def _held(kind: Any) -> Any:
    return attrs.field(factory=kind, converter=kind, kw_only=True)


@attrs.frozen(repr=False, eq=False, slots=False)
class Samples:
    """Equally weighted samples of all parameters, and what is known of their run.

    ``samples["P"]`` is a read-only column. A slice, a mask or an array of indices picks
    rows, and an integer gives one sample as a dict. ``Samples(columns)`` makes one from
    a mapping of arrays, and any of the attributes below may be passed by keyword. With
    many curves, the column of a linear parameter has the shape (samples, curves).
    The evidence belongs to the whole run, so a subset of the rows has none.
    """

    _columns: dict[str, Array] = attrs.field(converter=_columns)
    #: "rejection", "importance", "smc+importance", "emcee", "complete", or "laplace"
    #: for a sketch.
    method: str | None = _optional(str)
    #: ln Z, or None for a subset, and from a method that does not measure it.
    log_evidence: float | None = _optional(float)
    #: The standard error of ln Z.
    log_evidence_error: float | None = _optional(float)
    #: How many independent samples these are worth.
    effective_sample_size: float | None = _optional(float)
    #: Whether the run vouches for them. If not, ``diagnostics["problems"]`` says why.
    reliable: bool = attrs.field(default=True, converter=bool, kw_only=True)
    #: Figures from the run, by name.
    diagnostics: dict[str, Any] = attrs.field(
        factory=dict, converter=_copied, kw_only=True
    )
    #: Passing this as ``rng=`` repeats the run.
    seed: int | None = _optional(int)
    #: The marginal ln likelihood of each sample.
    log_likelihood: Array | None = _optional(_column)
    #: The ln prior density of each sample's nonlinear parameters.
    log_prior: Array | None = _optional(_column)
    #: The rows are this many chains of equal length, one after another.
    chains: int = attrs.field(default=1, converter=int, kw_only=True)
    #: The columns that are angles, each with the start of its range.
    angles: dict[str, float] = _held(dict)
    #: The columns that are best seen on a log scale.
    log_scaled: tuple[str, ...] = _held(tuple)
    #: The unit of each column whose unit is known.
    units: dict[str, str] = _held(dict)
    # Each row's mode and each mode's weight, if known better than the rows show.
    _known_modes: Modes | None = attrs.field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        lengths = {name: len(column) for name, column in self._per_row().items()}
        if not self._columns or len(set(lengths.values())) > 1:
            raise ValueError(f"Samples needs columns of one length, not {lengths}")
        require_distinct_flat_names(self._columns)
        if self.chains < 1 or len(self) % self.chains:
            raise ValueError(
                f"{len(self)} rows do not divide into {self.chains} chains"
            )

    def _per_row(self) -> dict[Any, Array]:
        extra = {
            ("log_likelihood",): self.log_likelihood,
            ("log_prior",): self.log_prior,
        }
        return {**self._columns, **{k: v for k, v in extra.items() if v is not None}}

    @property
    def names(self) -> tuple[str, ...]:
        """Every column: the linear parameters, the free nonlinear ones, the fixed."""
        return tuple(self._columns)

    @cached_property
    def _flat(self) -> dict[str, Array]:
        return flattened(self._columns)

    def keys(self) -> tuple[str, ...]:
        """The names, so that ``dict(samples)`` gives the columns.

        Returns
        -------
        tuple of str
        """
        return self.names

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            columns = self._columns if key in self._columns else self._flat
            if key not in columns:
                raise KeyError(f"no column {key!r}. There are: {listing(self.names)}")
            return columns[key]
        if isinstance(key, int | np.integer):
            return {
                k: v[key] if v.ndim > 1 else float(v[key])
                for k, v in self._columns.items()
            }
        rows = np.arange(len(self))[key]
        effective_size = self.effective_sample_size
        is_whole = np.array_equal(np.sort(rows), np.arange(len(self)))
        return attrs.evolve(
            self,
            log_evidence=self.log_evidence if is_whole else None,
            log_evidence_error=self.log_evidence_error if is_whole else None,
            columns={name: column[rows] for name, column in self._columns.items()},
            log_likelihood=None
            if self.log_likelihood is None
            else self.log_likelihood[rows],
            log_prior=None if self.log_prior is None else self.log_prior[rows],
            effective_sample_size=effective_size
            and effective_size * len(set(rows.tolist())) / len(self),
            chains=1,
        )

    def derive(self, /, **functions: Callable[..., ArrayLike]) -> Samples:
        """These samples with more columns, and all else that they know.

        Each function's arguments name columns, which may be ones derived just before.

        Returns
        -------
        Samples

        Raises
        ------
        ValueError
            If a name is taken, or a function returns the wrong shape.

        Examples
        --------
        >>> samples = Samples({"a": [1, 2], "b": [4, 4]})
        >>> samples.derive(ratio=lambda a, b: a / b)["ratio"]
        array([0.25, 0.5 ])
        """
        columns = dict(self)
        for name, function in functions.items():
            if name in columns:
                raise ValueError(
                    f"there is a column {name!r} already: choose another name"
                )
            arguments = signature_parameters(function)
            require_known(arguments, columns, f"column in the function for {name}:")
            given = {k: columns[k] for k in arguments}
            shapes = [(len(self),), *(value.shape for value in given.values())]
            shape = max(shapes, key=len)  # With many curves, all broadcast to theirs.
            for k, value in given.items():
                given[k] = value.reshape(value.shape + (1,) * (len(shape) - value.ndim))
            found = read_masked(function(**given), name)[0]
            if found.shape not in ((), *shapes):
                raise ValueError(
                    f"the function for {name} returned shape {found.shape}, but must "
                    f"return {shape}"
                )
            columns[name] = found if found.ndim else np.full(len(self), found)
        return with_modes(attrs.evolve(self, columns=columns), self._modes)

    def best(self) -> dict[str, Any]:
        """The sample with the largest marginal likelihood.

        Returns
        -------
        dict
            The value of each column.

        Raises
        ------
        ValueError
            If the samples have no ``log_likelihood``.
        """
        if self.log_likelihood is None or len(self) == 0:
            raise ValueError("these samples have no log_likelihood to rank them by")
        return dict(self[int(self.log_likelihood.argmax())])

    @cached_property
    def _modes(self) -> Modes:
        if self._known_modes is not None:
            return self._known_modes
        with np.errstate(all="ignore"):
            rows = {
                k: np.log(v) if k in self.log_scaled else v
                for k, v in self._columns.items()
                if v.ndim == 1
            }
        names = [name for name, row in rows.items() if np.isfinite(row).all()]
        labels = find_modes(
            np.array([rows[name] for name in names]).reshape(len(names), len(self)),
            np.array([name in self.angles for name in names], bool),
            np.array(
                [
                    name not in self.diagnostics.get("nonlinear", names)
                    for name in names
                ],
                bool,
            ),
        )
        return Modes(read_only(labels), np.bincount(labels) / max(len(self), 1))

    @property
    def mode_index(self) -> Array:
        """For each sample, the index in `modes` of the mode that it lies in."""
        return self._modes.index

    def _mode(self, index: int) -> Mode:
        members = self.mode_index == index
        found = {
            name: interval(column[members], self.angles.get(name))
            for name, column in self._flat.items()
        }
        median, low, high = (
            {k: float(v[i]) for k, v in found.items()} for i in range(3)
        )
        blended = any(
            is_blend(v[members]) for v in self._columns.values() if v.ndim == 1
        )
        weight = float(self._modes.weights[index])
        return Mode(weight, int(members.sum()), median, low, high, blended)

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        """The separate peaks of the posterior, heaviest first."""
        return tuple(map(self._mode, range(len(self._modes.weights))))

    def _heading(self) -> str:
        parts = [
            f"{len(self):,} samples" + (f" by {self.method}" if self.method else "")
        ]
        if self.log_evidence is not None:
            error = self.log_evidence_error
            parts.append(f"ln Z = {self.log_evidence:.3f}")
            parts[-1] += "" if error is None else f" ± {error:.3f}"
        if not self.reliable:
            return ", ".join([*parts, "NOT RELIABLE"])
        is_checked = self.method not in (None, "complete")
        return ", ".join(
            [*parts, "reliable" if is_checked else "convergence not checked"]
        )

    def summary(self) -> Summary:
        """Medians and 68% intervals, for each mode apart, and angles on the circle.

        Returns
        -------
        Summary
        """
        lines = [self._heading(), *self.diagnostics.get("problems", ())]
        linear = self.diagnostics.get("linear", 0)
        names, note = shortened(
            list(self._flat), [k for k in self.names[linear:] if k in self._flat]
        )
        names = by_term(names, self.diagnostics)
        return Summary(
            "\n".join(lines + fit_lines(self.diagnostics) + note), self.modes, names
        )

    def corner(self, names: Sequence[str] | None = None, **options: Any) -> Any:
        """A corner plot: see `linmarg.plot.corner`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_corner(record_of(self), names, **options)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file, all at once or not at all.

        Raises
        ------
        FileExistsError
            If the file exists, and is not to be overwritten.
        FileNotFoundError
            If the folder does not exist.
        """
        storage.save(record_of(self), self._modes, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Samples:
        """Read a file that `save` wrote.

        Returns
        -------
        Samples

        Raises
        ------
        ValueError
            If the file is damaged, is not linmarg's, or has a newer format.
        """
        return from_record(*storage.load(path))

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` of the columns, with the run's facts in ``.attrs``.

        Returns
        -------
        pandas.DataFrame

        Raises
        ------
        ModuleNotFoundError
            If pandas is not installed.
        """
        return export.to_pandas(record_of(self))

    def to_table(self) -> Any:
        """An `astropy.table.Table`, with units, and the run's facts in ``.meta``.

        Returns
        -------
        astropy.table.Table

        Raises
        ------
        ModuleNotFoundError
            If astropy is not installed.
        """
        return export.to_table(record_of(self))

    def to_arviz(self) -> Any:
        """ArviZ's container, with emcee's walkers as chains.

        That is an InferenceData in ArviZ 0.x, and an xarray DataTree in 1.x.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.

        Raises
        ------
        ModuleNotFoundError
            If ArviZ is not installed.
        ValueError
            If a column has a name that ArviZ keeps for itself.
        """
        return export.to_arviz(record_of(self))

    def __repr__(self) -> str:
        return printable(f"Samples(<{self._heading()}>, names=({listing(self.names)}))")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def record_of(samples: Samples) -> SampleRecord:
    facts = cast(
        Facts, {name: getattr(samples, name) for name in Facts.__annotations__}
    )
    return SampleRecord(dict(samples), facts, samples.log_likelihood, samples.log_prior)


def from_record(record: SampleRecord, modes: Modes) -> Samples:
    per_row = {"log_likelihood": record.log_likelihood, "log_prior": record.log_prior}
    return with_modes(Samples(record.columns, **record.facts, **per_row), modes)


def modes_of(samples: Samples) -> Modes:
    return samples._modes


def with_modes(samples: Samples, modes: Modes) -> Samples:
    """Give new samples modes that are known better than their own rows show."""
    vars(samples)["_known_modes"] = Modes(
        read_only(modes.index), read_only(modes.weights)
    )
    return samples


def with_seed(samples: Samples, seed: int) -> Samples:
    """Give new samples the seed of the call of which their run was a part."""
    vars(samples)["seed"] = seed
    return samples


def heaviest_mode(samples: Samples) -> Mode:
    """``samples.modes[0]``, without the work of describing the others."""
    return samples._mode(0)

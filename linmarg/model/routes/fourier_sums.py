"""The sums of sinusoids' normal equations from Fourier transforms, for long series.

With fixed weights, a product of two waves is a sum of two waves. So every sum that a
frequency changes is a transform of the weights, or of the weights times a fixed column.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra import double_double
from ..._algebra.common import Array, Numbers
from ..._compiler.elementary.trigonometry import LARGEST_PHASE
from ..._compiler.reduction import spectrum
from ..._compiler.reduction.layout import Summands
from ..._compiler.reduction.program import Program
from ..._input.functions import Values, take_samples
from ..._runtime.processor import WIDTH
from ...bases.periodic import Waves, waves_of
from ..structure.dataset import DataSet
from ..structure.structure import Structure

#: The tables may cover these shares of the samples, and leave the rest to direct sums.
_COVERAGES = 1.0, 0.99, 0.9
#: The band is chosen from at most this many samples, and the extremes of all.
_LOOKED_AT = 4096
#: The most complex numbers in all tables: 256 MB.
_MOST_ENTRIES = 2**24
#: About how many nanoseconds go to setting up, and to the rest of a sample's work.
_SETUP_COST, _SAMPLE_COST = 2e6, 60.0
#: With several sinusoids, each pair of waves takes about so many beyond its two sums.
_PAIR_COST = 60.0
#: The costs are rough, so transforms must promise to be this many times as quick.
_LEAST_GAIN = 1.5


_Band: TypeAlias = tuple[float, float]


class _Series(NamedTuple):
    """One data set's part in the sums of its group."""

    dataset: (
        DataSet | None
    )  # A correlated prior makes rows too, which are no data set's.
    summands: Summands
    #: Those of each sinusoid. They all have the same x.
    waves: list[Waves]
    #: Where cos 1, sin 1, cos 2, … of each in turn are among the sums.
    places: list[int]

    def counts(self) -> list[int]:
        """How many sums one sinusoid needs at each multiple of its frequency."""
        harmonics = self.waves[0].harmonics
        fixed = len(self.summands.fixed)
        return [
            fixed * (multiple <= harmonics) + self.needs_weights(multiple)
            for multiple in range(1, 2 * harmonics + 1)
        ]

    def constant_sums(self) -> Array:
        """Its part of the group's matrix that no frequency changes."""
        summands, first = self.summands, self.summands.varying
        places = [*summands.fixed_here, *range(first, first + len(summands.fixed))]
        columns = np.vstack([*summands.fixed_here.values(), summands.fixed])
        gram = np.zeros(2 * (first + len(summands.fixed),))
        gram[np.ix_(places, places)] = columns @ columns.T
        if not summands.part.noise:
            gram[first:, first:] = 0  # The program has those already.
        return np.vstack([gram, np.diag(gram)])

    def needs_weights(self, multiple: int) -> bool:
        return multiple > 1 or len(self.summands.places) > 2

    def band(self, examples: Values, coverage: float) -> _Band:
        """Of one sinusoid's frequency, or of all the harmonics of several."""
        ends: list[Array] = []
        for waves in self.waves:
            with np.errstate(all="ignore"):
                rates = np.ravel(waves.rate(examples)[0])
                own = np.quantile(rates, [0.0, coverage ** (1 / len(self.waves))])
            ends += [own, own * waves.harmonics] if len(self.waves) > 1 else [own]
        return (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 0.0)

    def weighted_rows(self) -> Array:
        """The weights times each fixed column, and last the weights alone."""
        weight = 1 / self.summands.part.std
        return np.vstack([self.summands.fixed * weight, weight**2])


class _Table(NamedTuple):
    """What sets the cost of one table."""

    band: _Band
    multiple: int
    sums: int
    #: How often a sample reads it.
    readings: int


class _OneSinusoid:
    """A table for each multiple of its frequency, which stays small in any band."""

    @staticmethod
    def tables(series: _Series, band: _Band) -> list[_Table]:
        return [_Table(band, *each, 1) for each in enumerate(series.counts(), 1)]

    def __init__(self, series: _Series, band: _Band) -> None:
        self._series, (self._waves,) = series, series.waves
        rows = series.weighted_rows()
        weights = [
            rows[:count] if multiple <= self._waves.harmonics else rows[-1:]
            for multiple, count in enumerate(series.counts(), 1)
        ]
        self._spectra = spectrum.Spectra(self._waves.x, weights, band)
        self._total = float((series.summands.part.std**-2).sum())
        self.error = self._spectra.error

    def add(self, values: Values, matrix: Array, weight: Array | float) -> None:
        _, summands, _, places = self._series
        found = self._spectra.at(self._waves.rate(values))
        for i, j, product in _wave_products(found, self._total):
            matrix[min(places[i], places[j]), max(places[i], places[j])] += (
                product * weight
            )
        for i, place in enumerate(places):
            matrix[place, summands.varying :] += (
                found[i // 2][: len(summands.fixed), i % 2] * weight
            )
            matrix[-1, place] += self._total * weight


class _SeveralSinusoids:
    """One table at the waves' frequencies, and one at their sums and differences."""

    @staticmethod
    def tables(series: _Series, band: _Band) -> list[_Table]:
        count, (low, high) = len(series.places) // 2, band
        of_pairs = min(2 * low, low - high), max(2 * high, high - low)
        return [
            _Table(band, 1, len(series.summands.fixed), count),
            _Table(of_pairs, 1, 1, count * (count + 1)),
        ]

    def __init__(self, series: _Series, band: _Band) -> None:
        self._series, rows, x = series, series.weighted_rows(), series.waves[0].x
        of_waves, of_pairs = self.tables(series, band)
        self._of_waves = spectrum.Spectra(x, [rows[:-1]], of_waves.band)
        self._of_pairs = spectrum.Spectra(x, [rows[-1:]], of_pairs.band)
        self._total = float(rows[-1].sum())
        self._pairs = np.triu_indices(len(series.places) // 2)
        self.error = max(self._of_waves.error, self._of_pairs.error)

    def _rates(self, values: Values, count: int) -> Array:
        """With the shape (high and low part, waves, samples)."""
        waves = self._series.waves
        first = np.empty((2, len(waves), count))
        for i, one in enumerate(waves):
            first[0, i], first[1, i] = one.rate(values)
        harmonics = [one.harmonics for one in waves]
        multiples = np.hstack([np.arange(1.0, most + 1) for most in harmonics])
        high, low = np.repeat(first, harmonics, axis=1)
        return np.array(double_double.times(multiples[:, None], (high, low)))

    def add(self, values: Values, matrix: Array, weight: Array | float) -> None:
        def read(spectra: spectrum.Spectra, high: Numbers, low: Numbers) -> Array:
            (found,) = spectra.at((np.ravel(high), np.ravel(low)))
            return np.asarray(found.reshape(-1, 2, *np.shape(high)) * weight)

        rates = self._rates(values, matrix.shape[-1])
        places, (i, j) = np.reshape(self._series.places, (-1, 2)).T, self._pairs
        with_fixed = read(self._of_waves, *rates)
        matrix[places, self._series.summands.varying :] += np.moveaxis(with_fixed, 0, 2)
        matrix[-1, places] += self._total * weight
        later, earlier = rates[:, j], rates[:, i]
        above, below = (
            0.5 * read(self._of_pairs, *double_double.plus(later, other))[0]
            for other in (earlier, -earlier)
        )
        cos, sin = places
        for first, second, products in (
            (cos[i], cos[j], below[0] + above[0]),
            (sin[i], sin[j], below[0] - above[0]),
            (cos[i], sin[j], above[1] + below[1]),
            # For a wave with itself, that is the line above again.
            (sin[i][i < j], cos[j][i < j], (above[1] - below[1])[i < j]),
        ):
            matrix[np.minimum(first, second), np.maximum(first, second)] += products


def _method(series: _Series) -> type[_OneSinusoid | _SeveralSinusoids]:
    return _SeveralSinusoids if len(series.waves) > 1 else _OneSinusoid


def _series(structure: Structure, program: Program) -> list[_Series] | None:
    """None unless all that varies is a scale, and sinusoids that share an origin."""
    found = []
    for summands, dataset in itertools.zip_longest(
        program.summands, structure.datasets
    ):
        varying = [t for t in dataset.basis.terms if t.parameters] if dataset else []
        waves = [w for t in varying if dataset and (w := waves_of(t, dataset.x))]
        if len(summands.places) != sum(2 * w.harmonics for w in waves):
            return None
        if not all(np.array_equal(w.x, waves[0].x) for w in waves[1:]):
            return None
        if dataset and dataset.is_complex:
            return None
        if summands.fixed_here and waves:
            return None
        columns = [structure.names.index(name) for t in varying for name in t.names]
        if sorted(columns) != sorted(summands.places):
            return None
        found.append(
            _Series(dataset, summands, waves, [summands.places[c] for c in columns])
        )
    return found if any(series.waves for series in found) else None


def _wave_products(
    spectra: list[Array], total: float
) -> Iterator[tuple[int, int, Array]]:
    """Σ w² a b for each pair of the columns cos 1, sin 1, cos 2, …"""
    for i, j in itertools.combinations_with_replacement(range(len(spectra)), 2):
        low, i_is_sin = divmod(i, 2)
        high, j_is_sin = divmod(j, 2)
        above = spectra[low + high + 1][-1]
        below = spectra[high - low - 1][-1] if high > low else (total, 0.0)
        if i_is_sin == j_is_sin:
            yield i, j, 0.5 * (below[0] - above[0] if i_is_sin else below[0] + above[0])
        else:
            yield i, j, 0.5 * (above[1] - below[1] if i_is_sin else above[1] + below[1])


class FourierSums:
    """Tables for one band of frequencies. A sample outside it gets NaN."""

    def __init__(
        self,
        series: list[_Series],
        bands: list[_Band],
        rows: int,
        cost: float,
    ) -> None:
        self._series, self.rows = series, rows
        #: About how many nanoseconds a sample takes.
        self.cost = cost
        self._tables = [
            _method(one)(one, band) if one.waves else None
            for one, band in zip(series, bands, strict=True)
        ]
        self._constants = [one.constant_sums() for one in series]
        self.error = max(tables.error for tables in self._tables if tables)

    def at(self, values: Values, count: int) -> Array:
        """The rows that `Request.sums` describes."""
        if count % WIDTH:
            values = take_samples(values, np.arange(count + -count % WIDTH) % count)
        sums = np.zeros((self.rows, count + -count % WIDTH))
        with np.errstate(all="ignore"):
            for number in range(len(self._series)):
                self._add(number, values, sums)
        return sums

    def _add(self, number: int, values: Values, sums: Array) -> None:
        dataset, summands, _, _ = self._series[number]
        matrix = summands.matrix_in(sums)
        weight: Array | float = 1.0
        if dataset is not None and summands.part.noise:
            variance = np.ravel(dataset.noise.scale.at(values)) ** 2
            weight = 1 / variance
            sums[0] += dataset.size * np.log(variance)
        if summands.part.noise or summands.fixed_here:
            matrix += self._constants[number][..., None] * weight
        if tables := self._tables[number]:
            tables.add(values, matrix, weight)


def _costs(series: list[_Series], bands: list[_Band]) -> tuple[float, float]:
    """Of the tables and of a sample. The first is infinite if they cannot be made."""
    setup, lookup, entries = _SETUP_COST, _SAMPLE_COST, 0.0
    for one, band in zip(series, bands, strict=True):
        for table in _method(one).tables(one, band) if one.waves else ():
            x, span = one.waves[0].x, one.waves[0].span
            points = spectrum.grid_points(span, table.band, table.multiple)
            of_table, of_reading = spectrum.costs(len(x), points, table.sums)
            setup = setup + of_table
            lookup = lookup + of_reading * table.readings
            entries += points * table.sums
            turns = table.multiple * max(map(abs, table.band)) * (abs(x[0]) + span)
            if not (entries < _MOST_ENTRIES and turns < LARGEST_PHASE):
                return np.inf, 0.0
        if len(one.waves) > 1:
            lookup += _PAIR_COST * math.comb(len(one.places) // 2 + 1, 2)
    return setup, lookup


def fourier_sums(
    structure: Structure, program: Program, examples: Values, count: int
) -> FourierSums | None:
    """Tables for that many samples like the examples, if they would save time.

    The rows must have fixed weights.
    """
    direct = program.cost
    if (direct - 3 * _SAMPLE_COST) * count < _LEAST_GAIN * _SETUP_COST:
        return None
    if (series := _series(structure, program)) is None:
        return None
    columns = [np.ravel(column) for column in examples.values()]
    spread = np.linspace(0, len(columns[0]) - 1, _LOOKED_AT).astype(int)
    ends = [end(column) for column in columns for end in (np.argmin, np.argmax)]
    examples = take_samples(examples, np.append(spread, ends))
    best, least = None, direct * count / _LEAST_GAIN
    for coverage in _COVERAGES:
        bands = [one.band(examples, coverage) for one in series]
        setup, lookup = _costs(series, bands)
        lookup += (1 - coverage) * direct
        if setup + lookup * count < least:
            best = (bands, program.sum_rows, lookup)
            least = setup + lookup * count
    return None if best is None else FourierSums(series, *best)

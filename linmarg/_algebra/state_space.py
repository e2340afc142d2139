"""Gaussian processes in time that a few numbers of state carry from row to row.

This is the semiseparable factorization of Foreman-Mackey et al. (2017), in the form of
a Kalman filter. Only the gaps between times enter it, so no phase grows with the date.
A row is h · state + noise. The state moves by a matrix Φ(Δ), and has the covariance p
with the process. So the kernel is k(Δ) = h · Φ(Δ) p.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .._runtime.memory import require_memory
from . import recurrences
from .common import Array, Numbers
from .covariance import Covariance, Whitener, factor_dense, rank_tolerance

#: At Q = ½ an oscillator's two rates meet. Parting them by this share changes no digit,
#: and spares that case a formula of its own.
_LEAST_SPLIT = 1e-30
#: Draws of a process get white noise of this share of its variance, since the filter
#: is unsteady with no noise at all.
_NUGGET = 1e-12


class Component(NamedTuple):
    """A part of the state, with one or two entries. The process has the first."""

    #: The entries of Φ, row after row, for each gap.
    step: list[Numbers]
    #: The entries of p.
    covariance: list[Numbers]


#: A kernel, as a function of the gaps between times.
Dynamics: TypeAlias = Callable[[Array], list[Component]]


def covariance_of(components: list[Component]) -> Numbers:
    """The kernel, at the gaps for which the components were made."""
    return sum(a * b for part in components for a, b in zip(*part, strict=False))


def oscillator(
    gaps: Array,
    variance: Numbers,
    frequency: Numbers,
    quality: Numbers,
    *,
    may_be_overdamped: bool = True,
) -> Component:
    """The state is the position, and the velocity over the undamped ``frequency``."""
    damping = frequency / (2 * quality)
    excess = (2 * quality - 1) * (2 * quality + 1)
    split = damping * np.maximum(np.sqrt(abs(excess)), _LEAST_SPLIT)

    oscillates = not may_be_overdamped or excess > 0
    phase = gaps * split

    def either(
        underdamped: Callable[[], Numbers], overdamped: Callable[[], Numbers]
    ) -> Numbers:
        if type(oscillates) in (bool, np.bool_):  # A tracer would pass isinstance.
            return underdamped() if oscillates else overdamped()
        return np.where(oscillates, underdamped(), overdamped())

    # Overdamped motion has cosh and sinh. Their growth is moved into the decay, against
    # overflow.
    rate = either(lambda: damping, lambda: frequency**2 / (damping + split))
    odd = either(lambda: np.sin(phase), lambda: -0.5 * np.expm1(-2 * phase))
    even = either(lambda: np.cos(phase), lambda: 1 - odd)
    decay = np.exp(gaps * -rate)
    even, odd = even * decay, odd * decay
    lag = odd * (damping / split)
    swing = odd * (frequency / split)
    return Component([even + lag, swing, -swing, even - lag], [variance, 0.0])


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


class Filter:
    """Rows in order of time. Each is ``scale`` times the process, plus noise.

    ``scale`` may instead have a column for each component. A row with infinite noise,
    or one that earlier rows fix, gets no weight.
    """

    def __init__(
        self, dynamics: Dynamics, times: Array, scale: Array, noise: Array
    ) -> None:
        components = dynamics(np.diff(times, append=times[-1]))
        rows = len(times)
        size = sum(len(part.covariance) for part in components)
        require_memory(rows, size * size)
        self._steps = np.zeros((rows, size, size))
        reads = np.zeros(size)
        counts = [len(part.covariance) for part in components]
        scale = scale[:, None] if scale.ndim == 1 else np.repeat(scale, counts, axis=1)
        covariance, start = np.zeros(size), 0
        for part in components:
            count = len(part.covariance)
            for place, entry in enumerate(part.step):
                i, j = divmod(place, count)
                self._steps[:, start + i, start + j] = entry
            covariance[start : start + count] = np.hstack(part.covariance)
            reads[start], start = 1, start + count
        self._reads = scale * reads
        #: The variance of each row, before any is known.
        self.variance = noise + (scale**2 * (reads * covariance)).sum(axis=1)
        floors = rank_tolerance(0) * self.variance
        self._gains, self.weights = recurrences.factor(
            self._steps, self._reads, scale * covariance, noise, floors
        )
        self._inward = _apply(self._steps, self._gains * self.weights[:, None])

    @cached_property
    def _corrected(self) -> Array:
        """The steps of the filter's own estimate of the state."""
        return np.asarray(self._steps - self._inward[..., None] * self._reads[:, None])

    def _backwards(
        self, sweep: Callable[..., Array], outward: Array, values: Array
    ) -> Array:
        arrays = self._corrected.swapaxes(1, 2), self._reads, outward, values
        return np.asarray(sweep(*(array[::-1] for array in arrays))[::-1])

    def forecast(self, values: Array) -> Array:
        """What the earlier rows predict for each row."""
        return recurrences.sweep(self._corrected, self._inward, self._reads, values)

    def forecast_transpose(self, values: Array) -> Array:
        return self._backwards(recurrences.sweep, self._inward, values)

    def color(self, normals: Array) -> Array:
        std = np.where(self.weights > 0, self.weights, np.inf) ** -0.5
        innovations = normals * std[:, None]
        carried = recurrences.sweep(self._steps, self._inward, self._reads, innovations)
        return np.asarray(innovations + carried)

    def smooth(self, values: Array) -> Array:
        """The mean of the process given all rows, at those rows that have no weight."""
        forecast = self.forecast(values)
        pulls = (values - forecast) * self.weights[:, None]
        outward = _apply(self._steps, self._gains)
        return np.asarray(forecast + self._backwards(recurrences.sweep, outward, pulls))

    def smoothed_variance(self) -> Array:
        """The variance that goes with `smooth`."""
        outward = _apply(self._steps, self._gains)
        learnt = self._backwards(recurrences.sweep_variances, outward, self.weights)
        return np.asarray(
            np.maximum((self._reads * self._gains).sum(axis=1) - learnt, 0)
        )


class Observed(NamedTuple):
    """A process, and the rows that see it, in any order. The arrays are as long."""

    dynamics: Dynamics
    times: Array
    scale: Array
    #: The variance of the independent errors.
    noise: Array

    def filter(self, order: Array) -> Filter:
        return Filter(
            self.dynamics, self.times[order], self.scale[order], self.noise[order]
        )

    def dense(self) -> Array:
        require_memory(len(self.times), 8 * len(self.times))
        kernel = covariance_of(self.dynamics(np.abs(self.times[:, None] - self.times)))
        kernel = kernel * np.outer(self.scale, self.scale)
        return np.asarray(kernel + np.diag(self.noise))


class Process(Whitener):
    """The covariance of the rows, factored in O(N)."""

    def __init__(self, observed: Observed) -> None:
        self.size = len(observed.times)
        self._order = np.argsort(observed.times, kind="stable")
        self._unsort = np.argsort(self._order)
        self._filter = observed.filter(self._order)
        self.is_definite = bool(self._filter.weights.all())
        self._weights = np.sqrt(self._filter.weights)[:, None]

    @cached_property
    def log_det(self) -> float:
        return -2 * float(np.log(self._weights).sum())

    def whiten(self, values: Array) -> Array:
        values = values[self._order]
        white = (values - self._filter.forecast(values)) * self._weights
        return np.asarray(white[self._unsort])

    def whiten_transpose(self, white: Array) -> Array:
        white = white[self._order] * self._weights
        values = white - self._filter.forecast_transpose(white)
        return np.asarray(values[self._unsort])

    def color(self, normals: Array) -> Array:
        return np.asarray(self._filter.color(normals[self._order])[self._unsort])

    def std(self) -> Array:
        return np.asarray(np.sqrt(self._filter.variance)[self._unsort])


def factor_process(observed: Observed) -> Whitener:
    """If the covariance is singular, it is held dense."""
    with np.errstate(all="ignore"):
        process = Process(observed)
        if process.is_definite:
            return process
        return factor_dense(observed.dense(), bool(observed.noise.all()))


class Conditioned(Covariance):
    """The process at new times, given the rows. All but `dense` costs O(N + M).

    ``scale`` has a row for each new time, and a column for each component.
    """

    def __init__(self, observed: Observed, times: Array, scale: Array) -> None:
        self.size = len(times)
        self._noise = observed.noise
        self._merged = Observed(
            observed.dynamics,
            np.append(observed.times, times),
            np.vstack([np.outer(observed.scale, np.ones(scale.shape[1])), scale]),
            np.append(observed.noise, np.full(len(times), np.inf)),
        )
        self._order = np.argsort(self._merged.times, kind="stable")
        self._old, self._new = np.split(np.argsort(self._order), [len(observed.times)])
        self._filter = self._merged.filter(self._order)

    @property
    def width(self) -> int:
        return len(self._order) + len(self._old)

    def mean(self, values: Array) -> Array:
        """For each column of values at the rows."""
        padded = np.zeros((len(self._order), values.shape[1]))
        padded[self._old] = values
        return np.asarray(self._filter.smooth(padded)[self._new])

    def std(self) -> Array:
        return np.asarray(np.sqrt(self._filter.smoothed_variance()[self._new]))

    @cached_property
    def _prior(self) -> Filter:
        bare = self._merged._replace(noise=np.zeros(len(self._order)))
        variance = bare.filter(self._order).variance.max()
        return bare._replace(noise=bare.noise + _NUGGET * variance).filter(self._order)

    def color(self, normals: Array) -> Array:
        """Draw a process and its data, and take off what those data would predict."""
        of_process, of_noise = np.split(normals, [len(self._order)])
        process = self._prior.color(of_process)
        noise = np.sqrt(np.maximum(self._noise, 0))[:, None] * of_noise
        return np.asarray(process[self._new] - self.mean(process[self._old] + noise))

"""Describe a model to the compiled reduction, and feed it batches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._algebra.covariance import Whitener
from .._algebra.problem import Prior
from .._compiler.records import NONE
from .._compiler.segments import Fill, Input, Segment, Variance
from .._input.functions import Function, Setting, Values, parameters_of
from ..bases.base import Basis, names_of
from ..bases.compose import Sum
from .structure import DataSet, Structure

Source = Callable[[Values], list[Any]]
#: The estimated error in ln p(y) up to which the reduction vouches for a sample: for
#: users, and for sweeps of the prior, where only 10⁸ samples could show the difference.
EXACT, ROUGH = 2e-7, 1e-4
_NOTHING = np.empty((1, 0))


def suits(structure: Structure) -> bool:
    """Whether the noise and the prior are of kinds that the reduction takes."""
    return not structure.prior.matrices and all(
        own._independent if own._factor_varies else not own._fixed_factor.singular
        for own in (dataset.likelihood for dataset in structure.datasets)
    )


class Compiled:
    """A model's program, with the inputs and given columns that it needs.

    ``program`` is None if the planner declines the model. ``cost`` is about how many
    nanoseconds a sample takes.
    """

    def __init__(self, structure: Structure) -> None:
        from .._compiler.plan import make_program

        self._parameters = structure.parameters
        self._functions: list[tuple[Function, int]] = []
        self._inputs = len(self._parameters)
        self._sources: list[tuple[Source, int, Whitener | None]] = []
        self._size = len(structure.names)
        self.cost = 20.0
        segments = [self._segment(dataset) for dataset in structure.datasets]

        # A mean that varies is one more column, whose coefficient is frozen at one.
        extra, known = self._size - len(structure.names), structure.prior.constant
        mean, std = np.append(known.mean, [1.0] * extra), np.pad(known.std, (0, extra))
        inputs = {what: np.full(self._size, NONE) for what in ("mean", "std")}
        for what, index, setting in structure.prior.varying:
            first = self._input(setting, len(index)).index
            each = isinstance(setting, Function)
            inputs[what][index] = first + each * np.arange(len(index))
        prior = Prior(mean, std, known.blocks)
        with np.errstate(all="ignore"):
            self.program = make_program(
                segments, prior, inputs["mean"], inputs["std"], self._inputs
            )
        if self.program is not None:
            self.cost += self.program.cost + 10 * len(self._functions)

    def _input(self, setting: Setting, count: int = 1) -> Input:
        if isinstance(setting, str):
            return Input(self._parameters.index(setting))
        assert isinstance(setting, Function)
        self._functions.append((setting, count))
        self._inputs += count
        return Input(self._inputs - count)

    def _variance(
        self, dataset: DataSet
    ) -> tuple[Array, Variance | None, Whitener | None]:
        """Reference errors, how they vary, and any whitening to apply first."""
        own = dataset.likelihood
        scale, jitter = (
            self._input(getattr(own, name))
            if parameters_of(getattr(own, name))
            else np.asarray(own._noise_value(name, {})).item()
            for name in ("scale", "jitter")
        )
        if own._factor_varies:
            sigma = own._factor(1.0, 0.0, {}).std()
            typical = (
                sigma.max(initial=0.0) or np.abs(own._target).max(initial=0.0) or 1
            )
            return (
                np.where(sigma > 0, sigma, typical),
                Variance(sigma, scale, jitter),
                None,
            )
        factor = own._fixed_factor
        std = factor.std() if own._independent else np.ones(factor.size)
        variance = Variance(std, scale, 0.0) if isinstance(scale, Input) else None
        return std, variance, None if own._independent else factor

    def _segment(self, dataset: DataSet) -> Segment:
        likelihood = dataset.likelihood
        x, target = likelihood._kept_x, likelihood._target
        std, variance, factor = self._variance(dataset)
        fixed: list[Basis] = []
        columns: list[int] = []
        fills: list[Fill] = []
        given: list[int] = []

        def give(source: Source, own: list[int]) -> None:
            self._sources.append((source, len(target), factor))
            self.cost += 10 * len(target) * len(own) * (1 + (factor is not None))
            given.extend(own)

        start = 0
        for term in [] if dataset.basis is None else dataset.basis._terms():
            own = dataset.columns[start : start + len(names_of(term))]
            start += len(own)
            if not term.parameters:
                fixed.append(term)
                columns.extend(own)
            elif factor is None and (recipe := term._recipe(x)):
                registers = tuple(
                    self._input(s) if isinstance(s, str) else s for s in recipe.settings
                )
                fills.append(
                    Fill(recipe.module, recipe.x, recipe.factors, registers, own)
                )
                self.cost += recipe.cost * len(target)
            else:
                give(lambda v, term=term: term._evaluate(x, v), own.tolist())  # type: ignore[misc]
        if parameters_of(likelihood.mean):
            give(lambda values: [likelihood._mean_at(values)], [self._size])
            self._size += 1
        design, residue, log_det = np.zeros((len(target), 0)), None, 0.0
        if fixed:
            joined = Sum.of(*fixed)
            design = joined._matrix(x, {})
            residue = joined._residue(x, {}) if factor is None else None
        if factor is not None:
            design, target = factor.whiten(design), factor.whiten(target[:, None])[:, 0]
            log_det = factor.log_det
        rest = log_det, tuple(fills), tuple(given), variance, residue
        return Segment(target, std, np.array(columns, int), design, *rest)

    def one(self, values: Values, out: Array) -> bool:
        """The same as a call, for scalars in the order of the parameters."""
        assert self.program is not None
        if self._functions or self._sources:
            return self({name: np.float64(v) for name, v in values.items()}, out)
        return self.program([*values.values()], _NOTHING, out, EXACT)

    def __call__(self, values: Values, out: Array, tolerance: float = EXACT) -> bool:
        """Fill ``out``, with NaN where in doubt, and return whether there is any."""
        assert self.program is not None
        count = len(out)
        inputs = [values[name].reshape(count) for name in self._parameters]
        for function, size in self._functions:
            inputs.extend(np.broadcast_to(function(values, size), (count, size)).T)
        given, start = np.empty((count, self.program.given)), 0
        for source, rows, factor in self._sources:
            for column in source(values) if rows else ():
                part = given[:, start : start + rows]
                part[:] = column
                if factor is not None:
                    if not np.isfinite(part).all():
                        out[:] = np.nan
                        return True
                    part[:] = factor.whiten(part.T).T
                start += rows
        return self.program(inputs, given, out, tolerance)

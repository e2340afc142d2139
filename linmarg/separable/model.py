"""A split function as a model, so that the one solver and the one search can fit it."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._algebra.common import Array, Numbers
from .._input.functions import batch_size
from .._input.tables import X
from .._runtime.pickling import dumps
from ..bases import Basis
from ..fitting.local.problem import UNDEFINED
from ..fitting.many.plain import CurveFunction, copied
from ..gaussian import Gaussian
from ..model import LinearGaussianModel
from ..model.structure.structure import RESERVED
from ..posterior import MarginalPosterior
from ..prior import GaussianPrior
from ..target.priors import Range
from .arguments import Parameters
from .data import CurveData
from .splitting import Split

#: A function with no linear parameter is one column, with this coefficient frozen at 1.
WHOLE = "(whole function)"


def model_name(name: str) -> str:
    """A model keeps a few words for the keywords of its methods."""
    return name + "_" * (name in (*RESERVED, "x", "self"))


def caller(
    function: CurveFunction, parameters: Parameters, x: object = None
) -> Callable[[Mapping[str, Any]], Any]:
    """f of its free parameters by name, at the user's own x or at another."""
    fixed = dict(
        zip(parameters.names, parameters.arguments(parameters.low), strict=True)
    )

    def call(values: Mapping[str, Any]) -> Any:
        arguments = [values.get(name, fixed[name]) for name in parameters.names]
        return (
            function.raw(arguments) if x is None else function.f(copied(x), *arguments)
        )

    return call


class _Parts:
    """The parts of a split function, at the rows of a model's x."""

    def __init__(
        self,
        function: CurveFunction,
        data: CurveData,
        parameters: Parameters,
        split: Split,
    ) -> None:
        self.function, self.split, self._parameters = function, split, parameters
        free = np.array(parameters.names, object)[parameters.is_free]
        self.nonlinear = tuple(name for name in free if name not in split.linear)
        self._kept = data.kept
        likelihood, self._form = data.likelihood(function)
        self._own = likelihood.x[data.rows]

    def at(self, x: X, given: Mapping[str, Any]) -> dict[str | None, Numbers]:
        """At the data, f gets their whole x, and the rows are picked afterwards."""
        shape, count = self.function.shape, batch_size(dict(given))
        values = {name: given[model_name(name)] for name in self.nonlinear}
        is_own = x.shape == self._own.shape and x.tobytes() == self._own.tobytes()
        if not is_own and self._form is not None:
            return self.split.parts(
                caller(self.function, self._parameters, self._form(np.array(x))), values
            )
        rows = self._kept if is_own else _as_rows(x, self.function)
        if count is not None:
            values = {k: v.reshape(-1, *[1] * len(shape)) for k, v in values.items()}
        try:
            parts = self.split.parts(caller(self.function, self._parameters), values)
        except UNDEFINED:
            if count is not None or not all(
                isinstance(v, float) for v in values.values()
            ):
                raise
            return dict.fromkeys([*self.split.linear, None], np.nan)
        if len(shape) == 1 and isinstance(rows, slice):
            return parts
        batch = () if count is None else (count,)
        return {
            name: np.broadcast_to(part, batch + shape).reshape(*batch, -1)[..., rows]
            for name, part in parts.items()
        }

    def __getstate__(self) -> bytes:
        return dumps(vars(self))  # Process pools must be able to send lambdas.

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


def _as_rows(x: Array, function: CurveFunction) -> Array:
    if not np.isin(x, np.arange(np.prod(function.shape))).all():
        raise ValueError(
            "this xdata is passed to f whole, so the model's x are the numbers of the "
            "rows, and no other can be predicted"
        )
    return x.astype(int)


class _FunctionBasis(Basis):
    def __init__(self, parts: _Parts) -> None:
        self._parts = parts
        self.names = tuple(map(model_name, parts.split.linear)) or (WHOLE,)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(map(model_name, self._parts.nonlinear))

    def columns(self, x: X, *args: object, **parameters: object) -> list[Numbers]:
        parts = self._parts.at(x, parameters)
        return [parts.get(name, 0.0) for name in self._parts.split.linear or [None]]

    def rest(self) -> Callable[..., Numbers]:
        """The part with no coefficient, as a function for ``mean=``."""

        def rest(x: X, /, **parameters: object) -> Numbers:
            return self._parts.at(x, parameters).get(None, 0.0)

        kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.KEYWORD_ONLY
        named = [inspect.Parameter(name, kinds[1]) for name in self.parameters]
        signature = inspect.Signature([inspect.Parameter("x", kinds[0]), *named])
        rest.__signature__ = signature  # type: ignore[attr-defined]
        return rest

    def __repr__(self) -> str:
        return f"<the columns of {getattr(self._parts.function.f, '__name__', 'f')}>"


def posterior_of(
    function: CurveFunction,
    data: CurveData,
    parameters: Parameters,
    split: Split,
    prior: GaussianPrior | Gaussian | None = None,
    scale: float = 1.0,
) -> MarginalPosterior:
    """The nonlinear parameters are uniform in their ranges."""
    parts = _Parts(function, data, parameters, split)
    basis, ranges = _FunctionBasis(parts), parameters.ranges()
    with np.errstate(all="ignore"):
        start = parameters.arguments(parameters.start())
        example = dict(zip(parameters.names, start, strict=True))
        has_rest = None in split.parts(caller(function, parameters), example)
    mean = basis.rest() if split.linear and has_rest else None
    likelihood = data.likelihood(
        function, mean=mean, scale=None if scale == 1 else scale
    )[0]
    if not split.linear:
        prior = GaussianPrior(1, std=0)
    model = LinearGaussianModel(basis, prior or GaussianPrior(std=np.inf), likelihood)
    priors = {name: Range(*ranges[name]) for name in parts.nonlinear}
    bounds = {k: ranges[k] for k in split.linear if np.isfinite(ranges[k]).any()}
    return MarginalPosterior(
        model,
        {model_name(name): value for name, value in priors.items()},
        bounds={model_name(name): value for name, value in bounds.items()},
    )

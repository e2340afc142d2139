"""The user's function as a problem in all its parameters, with none solved for.

Plain calls of the function judge every answer of `curve_fit`, and give its errors.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._algebra.common import EPS, Array, nonzero, row_norms
from .._algebra.covariance import Diagonal
from .._compiler.graph.derivatives import derivatives
from .._compiler.graph.trace import Trace
from .._compiler.tracing.branches import is_close, trace
from ..fitting.local.differences import Differences
from ..fitting.local.problem import (
    LEAST_SCATTER,
    UNDEFINED,
    Curvature,
    Estimate,
    Problem,
    involved_in,
)
from ..fitting.report.findings import check_chi2, check_outliers, rows_named
from .arguments import Parameters
from .data import CurveData
from .function import CurveFunction
from .options import Options

#: What scipy's optimizers see as each residual where the function raises.
_FORBIDDEN = 1e100


class Residuals(Problem):
    """Its points have only the free parameters."""

    def __init__(
        self,
        function: CurveFunction,
        data: CurveData,
        parameters: Parameters,
        options: Options,
        unknown_errors: bool,
    ) -> None:
        self.function, self.data, self.parameters = function, data, parameters
        self.options, self.unknown_errors = options, unknown_errors
        self.free = free = np.flatnonzero(parameters.is_free)
        self.low, self.high = parameters.low[free], parameters.high[free]
        self._y, self._kept = data.y[data.rows], data.kept
        self._is_complex = np.iscomplexobj(data.y)
        self._weights = (
            1 / data.noise.std() if isinstance(data.noise, Diagonal) else None
        )
        self.whitened_y = self._whiten(self._y)
        level = self._whiten(np.ones(len(self._y)))
        #: A constant, whitened and of unit length.
        self.whitened_level = level / math.sqrt(level @ level)
        self._size = float(row_norms(self.whitened_y[None])[0])
        self._differences = Differences(self.low, self.high)
        self._trace: Trace | None = None
        #: The last error that the function raised, at a point that was then avoided.
        self.error: Exception | None = None
        #: Whether one of scipy's runs has used up the user's limit on calls.
        self.is_spent = False

    def values(self, point: Array) -> Array:
        """Those of all the parameters."""
        if len(point) == len(self.parameters.names):
            return point
        values = self.parameters.low.copy().astype(point.dtype)
        values[self.free] = point
        return values

    def _whiten(self, rows: Array) -> Array:
        """The real parts of complex data come first, and then the imaginary parts."""
        if self._is_complex:
            return np.concatenate(
                [self._real_whiten(p) for p in (rows.real, rows.imag)]
            )
        return self._real_whiten(rows)

    def _real_whiten(self, rows: Array) -> Array:
        if self._weights is not None:
            return np.asarray((rows.T * self._weights).T)
        return self.data.noise.whiten(rows.reshape(len(rows), -1)).reshape(rows.shape)

    def residuals(self, point: Array) -> Array:
        """The curve less the data, as in scipy. They are NaN where f raises."""
        try:
            curve = self.function(self.values(point))
        except UNDEFINED as error:
            self.error = error
            return np.full(len(self.whitened_y), np.nan)
        return self._whiten(curve[self._kept] - self._y)

    def cost(self, point: Array) -> float:
        residuals = self.residuals(point)
        cost = 0.5 * self.options.total_loss(residuals)
        return math.inf if math.isnan(cost) else cost

    def use_trace(self) -> None:
        """Take exact slopes from now on, if the function can be traced."""
        function, names = self.function, self.parameters.names
        if self._is_complex:  # Differences serve, for both parts at once.
            return

        def curve(values: dict[str, Any]) -> list[Any]:
            return [function.raw([values[name] for name in names])]

        found = trace(curve, names, math.prod(function.shape))
        self._trace = None if isinstance(found, str) else found

    def _traced_slopes(self, point: Array) -> Array | None:
        """They count only where the trace gives the function's own curve."""
        if self._trace is None:
            return None
        names, values = self.parameters.names, self.values(point)
        named = dict(zip(names, values, strict=True))
        slopes = derivatives(self._trace, named, [1.0])
        traced = self._trace.evaluate(named)[self._trace.outputs[0]]
        curve = self.function(values)
        if slopes is None or not is_close(traced, curve, 1e-13):
            return None
        columns = [
            np.broadcast_to(slopes.get(names[i], 0.0), len(curve)) for i in self.free
        ]
        return self._whiten(np.transpose(columns)[self.data.kept])

    def jacobian(self, point: Array) -> tuple[Array, Array]:
        """That of the residuals, and the relative error of each column."""
        traced = self._traced_slopes(point) if len(point) else None
        # A curve that is rounded has no slope at any one point, and yet it moves.
        if traced is not None and np.isfinite(traced).all() and traced.any(0).all():
            return traced, np.full(len(point), EPS)
        return self._differences.slopes(
            self.residuals, point, self.residuals(point), range(len(point)), self._size
        )

    def rounding(self, point: Array, scale: Array | None = None) -> float:
        """A norm of the residuals below this may be only rounding."""
        scale = self.curvature(point).scale if scale is None else scale
        return LEAST_SCATTER * (self._size + float(np.abs(point) @ scale))

    def curvature(self, point: Array) -> Curvature:
        residuals = self.residuals(point)
        jacobian, errors = self.jacobian(point)
        pulls, jacobian = self.options.weighted(residuals, jacobian)
        scale = row_norms(jacobian.T)
        scatter = math.sqrt(self.options.total_loss(residuals) / len(residuals))
        noise = scatter + self.rounding(point, scale) or 1.0
        found = Curvature(pulls @ jacobian, jacobian, nonzero(scale), errors, noise)
        self.last_curvature = found
        return found

    def descend(self, start: Array, cost: Callable[[Array], float]) -> None:
        """The very run that scipy's `curve_fit` would make."""

        def residuals(point: Array) -> Array:
            before = self.error
            found = self.residuals(point)
            return found if self.error is before else np.full(len(found), _FORBIDDEN)

        def jacobian(point: Array) -> Array:
            found = self.options.user_jacobian(self.function, self.values(point))
            return self._whiten(found[self.data.kept][:, self.free])

        end, is_spent = self.options.run(
            residuals, jacobian, start, self.low, self.high
        )
        self.is_spent |= is_spent
        if np.isfinite(end).all():
            cost(end)

    def estimate(self, point: Array, curvature: Curvature | None = None) -> Estimate:
        residuals, curvature = self.residuals(point), curvature or self.curvature(point)
        chi2, dof = self.options.total_loss(residuals), len(residuals) - len(point)
        is_undetermined = involved_in(curvature.flat, curvature.scale)
        variance, problems = 1.0, []
        if not self.unknown_errors:
            problems += check_chi2(chi2, dof, dof, "leave out absolute_sigma")
        elif dof > 0:
            # Even an exact fit knows the data only as far as they are rounded.
            variance = max(chi2 / dof, (EPS * self._size) ** 2 / len(residuals))
        else:
            is_undetermined[:] = True
        is_rounding = chi2 <= (LEAST_SCATTER * self._size) ** 2
        if self.options.loss is None and not is_rounding:
            rows = np.resize(self.data.rows, len(residuals))
            problems += check_outliers(
                residuals / math.sqrt(variance),
                dof,
                self.unknown_errors,
                lambda is_far: rows_named(np.unique(rows[is_far])),
            )
        names, values = self.parameters.names, self.values(point).tolist()
        is_free = self.parameters.is_free.tolist()
        return Estimate(
            tuple(names[i] for i in self.free),
            point,
            math.sqrt(variance) * curvature.axes,
            is_undetermined,
            self.low,
            self.high,
            curvature.gradient / (variance or 1),
            {
                n: v
                for n, v, free in zip(names, values, is_free, strict=True)
                if not free
            },
            chi2,
            dof,
            problems,
        )

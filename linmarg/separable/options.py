"""The arguments of `curve_fit` that choose and steer scipy's own optimizer."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._input.arrays import require_known
from ..fitting.many.calls import Calls
from ..fitting.many.loss import Loss

#: The keywords of `scipy.optimize.leastsq`. Any other calls for `least_squares`.
_OF_LEASTSQ = {
    "col_deriv",
    "ftol",
    "xtol",
    "gtol",
    "maxfev",
    "epsfcn",
    "factor",
    "diag",
}
#: The options whose last axis runs over the parameters.
_FOR_EACH_PARAMETER = "diag", "x_scale", "diff_step", "jac_sparsity"
#: scipy's own limit on calls is this many for each parameter, and for one more.
_USUAL_CALLS = 200
#: MINPACK takes the same path with these as with scipy's, and goes a little further.
_TOLERANCES = {"ftol": 1e-13, "xtol": 1e-10}


@functools.cache
def _of_least_squares() -> set[str]:
    from scipy.optimize import least_squares

    ours = {"fun", "x0", "jac", "bounds", "method", "args", "kwargs"}
    return {*inspect.signature(least_squares).parameters, "maxfev", "col_deriv"} - ours


class Options:
    def __init__(
        self, method: str | None, jac: Any, keywords: dict[str, Any], is_bounded: bool
    ) -> None:
        if method not in (None, "lm", "trf", "dogbox"):
            raise ValueError(f'method must be "lm", "trf" or "dogbox", not {method!r}')
        if method == "lm" and is_bounded:
            raise ValueError('method "lm" takes no bounds. Use "trf" or "dogbox".')
        if not (jac is None or callable(jac) or jac in ("2-point", "3-point", "cs")):
            raise ValueError('jac must be a function, "2-point", "3-point" or "cs"')
        is_plain = (
            not is_bounded
            and keywords.keys() <= _OF_LEASTSQ
            and not isinstance(jac, str)
        )
        self.method = method or ("lm" if is_plain else "trf")
        self._uses_leastsq = self.method == "lm" and is_plain
        if not self._uses_leastsq:
            _require_of_least_squares(keywords)
        self._jac, self._keywords = jac, dict(keywords)
        self._is_transposed = self._keywords.pop("col_deriv", False)
        self._most_calls = keywords.get("max_nfev") or keywords.get("maxfev")
        if not self._uses_leastsq:
            self._keywords.pop("maxfev", None)
            self._keywords["max_nfev"] = self._most_calls
        elif not self._most_calls:  # A limit that suffices for scipy must suffice here.
            self._keywords = _TOLERANCES | self._keywords
        self.loss = Loss(keywords.get("loss", "linear"), keywords.get("f_scale", 1.0))

    def _for_some(self, places: Array, count: int) -> dict[str, Any]:
        """The keywords, for the parameters in those places among so many."""
        keywords = dict(self._keywords)
        for name in _FOR_EACH_PARAMETER if len(places) < count else ():
            if np.shape(value := keywords.get(name, 0))[-1:] == (count,):
                value = value.toarray() if hasattr(value, "toarray") else value
                keywords[name] = np.asarray(value)[..., places]
        return keywords

    def _user_jacobian(self, calls: Calls, point: Array, x: Array | None) -> Array:
        """With a row for each point of the curve, and a column for each argument."""
        arguments, function = calls.arguments(point), calls.function
        is_there = slice(None) if x is None else ~np.isnan(x)
        found = self._jac(function.fresh_x() if x is None else x[is_there], *arguments)
        found = found.toarray() if hasattr(found, "toarray") else found
        found = np.asarray(found, function.dtype)
        whole = np.zeros((function.size, len(arguments)), function.dtype)
        whole[is_there] = (found.T if self._is_transposed else found).reshape(
            -1, len(arguments)
        )
        return whole

    def run(
        self,
        calls: Calls,
        residuals: Callable[[Array], Array],
        transform: Callable[[Array], Array],
        start: Array,
        ends: tuple[Array, Array],
        x: Array | None,
    ) -> tuple[Array, bool]:
        """Where the optimizer ends, and whether a tight limit on calls ended it."""
        from scipy import optimize

        is_free = ends[0] < ends[1]
        places = np.asarray(calls.free)[is_free]

        def whole(point: Array) -> Array:
            found = start.copy()
            found[is_free] = point
            return found

        def slopes(point: Array) -> Array:
            return transform(self._user_jacobian(calls, whole(point), x)[:, places])

        misfit = _remembering(
            residuals if is_free.all() else lambda p: residuals(whole(p))
        )
        jacobian = _remembering(slopes) if callable(self._jac) else None
        keywords, first = (
            self._for_some(places, len(calls.arguments(start))),
            start[is_free],
        )
        is_tight = (self._most_calls or np.inf) < _USUAL_CALLS * (len(first) + 1)
        if not np.isfinite(misfit(first)).all():
            return start, False
        if self._uses_leastsq and len(misfit(first)) >= len(first):
            end, *_, status = optimize.leastsq(
                misfit, first, Dfun=jacobian, full_output=True, **keywords
            )
            return whole(end), is_tight and status == 5
        # Complex steps would need a complex f, and Newton's steps add the same digits.
        scheme = "3-point" if self._jac == "cs" else self._jac or "2-point"
        method, keywords = (
            ("trf", {}) if self._uses_leastsq else (self.method, keywords)
        )
        bounds = ends[0][is_free], ends[1][is_free]
        found = optimize.least_squares(
            misfit, first, jacobian or scheme, bounds, method, **keywords
        )
        return whole(found.x), is_tight and found.status == 0


def _require_of_least_squares(keywords: dict[str, Any]) -> None:
    known = _of_least_squares()
    for name in keywords.keys() - known - _OF_LEASTSQ:
        ours = "p0 sigma absolute_sigma bounds fixed shared axis nan_policy max_time"
        try:
            require_known(
                [name], [*ours.split(), *sorted(known)], "keyword of curve_fit:"
            )
        except (TypeError, ValueError) as error:
            raise TypeError(str(error)) from None
    if only_lm := sorted(keywords.keys() - known):
        raise TypeError(
            f'{only_lm[0]} is an option of method "lm" alone, with no bounds or loss'
        )


def _remembering(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """scipy asks more than once at the start, which a user's f should not see."""
    last: list[Any] = [None, None]

    def remembered(point: Array) -> Array:
        if (key := point.tobytes()) != last[0]:
            last[:] = key, function(point)
        return last[1]  # type: ignore[no-any-return]

    return remembered

"""`curve_fit`: scipy's call, with the linear parameters solved for exactly."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._input.arrays import Seed, as_seconds
from .._runtime.clock import Clock
from ..families import Family
from ..gaussian import Gaussian
from ..prior import GaussianPrior
from .job import Job
from .layout import along_axis
from .options import Options
from .result import CurveFit, of_many, of_one


def curve_fit(
    f: Callable[..., object],
    xdata: object,
    ydata: Any,
    p0: object = None,
    sigma: object = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: object = None,
    method: str | None = None,
    jac: object = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    fixed: object = None,
    shared: Any = (),
    axis: int | str | None = None,
    family: Family | None = None,
    prior: GaussianPrior | Gaussian | None = None,
    rng: Seed = None,
    max_time: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CurveFit:
    """Fit ``f(x, *parameters)`` as `scipy.optimize.curve_fit` does, or better.

    The parameters in which ``f`` is linear are found and solved for exactly. Each of
    the others is polished from its start, or searched for within its bounds, or else
    at the scales that its dimension gives it.

    Parameters
    ----------
    f, xdata, ydata, sigma, absolute_sigma, check_finite, method, jac
        As in scipy. ``ydata`` may be complex. If it has more axes than ``f`` returns,
        the first ones count curves, and each curve gets its own fit.
    p0 : array_like or mapping, optional
        Starting values. The fit is never worse than scipy's from them. With many
        curves, they may be given for each.
    bounds : mapping or pair, optional
        ``{"tau": (low, high)}``, or scipy's ``(lows, highs)``. Equal bounds fix a
        value. With many curves, they may be given for each.
    full_output, nan_policy, **options
        As in scipy. The options include ``maxfev``, ``loss`` and ``f_scale``.
    fixed : mapping, optional
        Values to hold. They keep their places in ``popt``, with zeros in ``pcov``.
        With many curves, they may be given for each.
    shared : list of str, optional
        With many curves, the parameters that have one value for all.
    axis : int or str, optional
        The axis of ``ydata`` that runs along x. Each curve then has its own x if
        ``xdata`` has the same shape, and the two may be lists of unequal rows.
    family : Family, optional
        The noise, if it is not Gaussian. Any ``sigma`` is then taken as true, and χ² is
        the deviance.
    prior : GaussianPrior, optional
        A prior on the linear parameters, which by default is flat. With one, the result
        is the peak of the posterior, and its ``.target`` can be sampled.
    rng : int or numpy.random.Generator, optional
        It sets the draws of a search. Without it, a call repeats exactly.
    max_time : float, optional
        Seconds after which the best so far is returned, and marked as not reliable.
    progress : bool, optional
        By default a long fit shows a bar in a terminal or a notebook.

    Returns
    -------
    CurveFit
        It unpacks as ``popt, pcov``.

    Raises
    ------
    ValueError, TypeError
        If an argument is bad. An error that ``f`` raises is passed on.
    RuntimeError
        If ``maxfev`` is below scipy's default, and is reached.

    Examples
    --------
    >>> x = np.linspace(0, 10, 30)
    >>> def f(x, a, tau, c):
    ...     return a * np.exp(-x / tau) + c
    >>> popt, pcov = curve_fit(f, x, f(x, 5, 2, 1), rng=0)
    >>> popt.round(6)
    array([5., 2., 1.])
    """
    if "args" in options:
        raise ValueError("args is not supported. Bind them to f with a lambda.")
    clock = Clock(as_seconds(max_time))
    shared = (
        [shared] if isinstance(shared, str) else [*(() if shared is None else shared)]
    )
    layout = along_axis(xdata, ydata, sigma, axis, bool(shared))
    with np.errstate(all="ignore"):
        limits = p0, bounds, fixed
        job = Job(f, layout, limits, shared, nan_policy, check_finite is not False)
        steering = Options(method, jac, options, job.parameters.is_bounded)
        if job.curves.shape and (prior is not None or full_output):
            raise ValueError("many curves cannot be combined with prior or full_output")
        if prior is not None and not steering.loss.is_squares:
            raise ValueError(
                "a prior cannot be combined with a loss, which has no posterior"
            )
        if family is None:
            job.warn_of_root_errors()
        elif prior is not None or full_output or not steering.loss.is_squares:
            raise ValueError(
                "a family cannot be combined with prior, loss or full_output"
            )
        else:
            steering.loss, absolute_sigma = job.use_family(family), True
        outcome = job.run(steering, not absolute_sigma, rng, clock, progress)
    if job.curves.shape:
        return of_many(job, outcome)
    return of_one(job, outcome, prior, steering.method if full_output else None)

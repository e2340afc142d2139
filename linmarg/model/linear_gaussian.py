"""The linear Gaussian model."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.common import LOG_2PI, Array
from .._input.alignment import (
    axis_labels,
    in_order,
    names_on,
    require_aligned,
    row_labels,
)
from .._input.arrays import Seed, as_array, as_names, read_only
from .._input.columns import warn_of_lookalikes
from .._input.functions import read_values
from .._input.messages import listing
from .._input.tables import column_names
from .._input.units import has_unit
from ..bases import Basis, Linear
from ..gaussian import Gaussian
from ..likelihood import Likelihood
from ..prior import GaussianPrior, as_prior
from .curves import Component, Curve
from .curves_solver import CurvesSolver
from .dataset_solver import DataSetSolver
from .marginalization import (
    Marginalization,
)
from .process import predict_process, with_process
from .routes.differences import slopes_by_differences
from .routes.routing import Router
from .routes.warm import WarmPath
from .solver import Solver
from .structure.structure import Structure


@attrs.frozen(eq=False)
class LeaveOneOut:
    """Each data point as predicted by all the others. Missing rows have NaN."""

    #: The predicted y.
    mean: Array
    #: Its standard deviation, noise included.
    std: Array
    #: The log density of the observed y under that prediction.
    logpdf: Array


def _left_out(y: Array, miss: Array, std: Array) -> LeaveOneOut:
    with np.errstate(all="ignore"):
        logpdf = -0.5 * ((miss / std) ** 2 + LOG_2PI) - np.log(std)
    logpdf = np.where(std == 0, np.inf, np.where(np.isinf(std), -np.inf, logpdf))
    return LeaveOneOut(read_only(y - miss), read_only(std), read_only(logpdf))


def _plain_shape(given: list[Any]) -> tuple[int, ...] | None:
    """That of values which are all floats, or all vectors of floats of one length."""
    for value in given:
        if not isinstance(value, float):
            break
    else:
        return ()
    shape = getattr(given[0], "shape", ())
    for value in given:
        if (
            type(value) is not np.ndarray
            or value.shape != shape
            or value.dtype != float
        ):
            return None
    return shape if len(shape) == 1 else None


@attrs.frozen(init=False, repr=False, eq=False, slots=False)
class LinearGaussianModel:
    """y = Mθ + noise, with a Gaussian prior on θ, given the nonlinear parameters.

    Parameters
    ----------
    basis : Basis or None
        The columns that all data sets have. None leaves each only its own.
    prior : GaussianPrior or Gaussian
    likelihood : Likelihood or list of Likelihood
        Independent data sets. A linear name that several use is one coefficient.

    Examples
    --------
    >>> import linmarg as lm
    >>> data = lm.Likelihood([0, 1, 2], [1.1, 2.9, 5.0], sigma=0.1)
    >>> model = lm.LinearGaussianModel(lm.Polynomial(1), lm.GaussianPrior(std=10), data)
    >>> posterior, evidence = model.marginalize()
    >>> posterior.mean.round(2).tolist()
    [1.05, 1.95]
    """

    #: The shared basis, with whatever it takes from the data filled in.
    basis: Basis | None
    prior: GaussianPrior
    #: The likelihood, or a tuple of them, in the model's units.
    likelihood: Any
    _structure: Structure
    _solver: Solver
    _router: Router

    def __init__(
        self,
        basis: Basis | None,
        prior: GaussianPrior | Gaussian,
        likelihood: Likelihood | Sequence[Likelihood],
    ) -> None:
        if basis is not None and not isinstance(basis, Basis):
            raise TypeError(f"basis must be an instance of Basis, not {basis!r}")
        several = isinstance(likelihood, list | tuple)
        given: list[Any] = list(likelihood) if several else [likelihood]  # type: ignore[arg-type]
        if not given or not all(isinstance(data, Likelihood) for data in given):
            raise TypeError(
                "likelihood must be a Likelihood, or a non-empty list of them"
            )
        named = as_names(
            [data.name for data in given if data.name is not None], "data set names"
        )
        warn_of_lookalikes(named, "the list of data sets")
        prior = as_prior(prior)
        structure = Structure(basis, prior, given)
        curves = structure.curves
        solver = CurvesSolver(structure, curves) if curves else DataSetSolver(structure)
        held = solver.likelihoods
        vars(self).update(
            basis=structure.basis,
            prior=prior,
            likelihood=held if several else held[0],
            _structure=structure,
            _solver=solver,
            _router=Router(structure),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The linear parameters: the shared basis's, then each data set's own."""
        return self._structure.names

    @property
    def parameters(self) -> tuple[str, ...]:
        """The nonlinear parameters."""
        return self._structure.parameters

    def marginalize(self, /, **parameters: object) -> Marginalization:
        """Refactor likelihood × prior into posterior × evidence.

        With many curves, the posterior's names are ``a[0]``, ``a[1]`` and so on.

        Returns
        -------
        Marginalization

        Raises
        ------
        ValueError
            If a parameter's value is missing or not allowed, or if the data leave a
            flat prior undetermined.
        """
        self._structure.require_gaussian("marginalize")
        return self._solver.marginalize(self._structure.one_sample(parameters))

    def marginalize_sequentially(
        self, /, **parameters: object
    ) -> list[Marginalization]:
        """One result for each data set, with the earlier ones folded into its prior.

        The evidences are the paper's (b_j, B_j), and their logs sum to the total. The
        last posterior is that of `marginalize`.

        Returns
        -------
        list of Marginalization

        Raises
        ------
        ValueError
            As `marginalize` does, for the data sets up to each one.
        """
        self._structure.require_gaussian("marginalize_sequentially")
        return self._solver.marginalize_in_turn(self._structure.one_sample(parameters))

    def log_marginal_likelihood(self, /, **parameters: object) -> Any:
        """ln p(y | parameters). Scalars give a float, and arrays broadcast.

        Returns
        -------
        float or numpy.ndarray
            Of the parameters' common shape.

        Raises
        ------
        ValueError
            If a parameter's value is missing or not allowed, or if the data leave a
            flat prior undetermined.
        """
        names, warm = self._structure.parameters, self._warm
        given: list[Any] = [parameters.get(name) for name in names]
        if len(parameters) == len(names) and (shape := _plain_shape(given)) is not None:
            found = warm.many(given, shape[0]) if shape else warm.one(given)
            if found is not None:
                return found
        values, shape = read_values(parameters, names, self._structure.units)
        if not shape:
            warm.route({k: np.full((1, 1), v) for k, v in values.items()}, 1)
            return self._router.for_small_batches().one(values)
        count = math.prod(shape)
        route = warm.route(values, count) or self._router.for_batch(values, count)
        return route.many(values, count).reshape(shape)

    def value_and_gradient(
        self, /, **parameters: object
    ) -> tuple[float, dict[str, float]]:
        """ln p(y | parameters), and its slope against each parameter, at one sample.

        Slopes are per unit of the model's own. Where the algebra cannot give one, as
        for code that is not traced, it comes from differences. If those leave it
        uncertain by more than 0.1%, there is an `InputWarning`.

        Returns
        -------
        tuple of float and dict
            The dict is in the order of ``parameters``, the model's attribute.

        Raises
        ------
        ValueError
            As `marginalize` does, or if the likelihood is zero.

        Examples
        --------
        >>> import linmarg as lm
        >>> data = lm.Likelihood([0, 1], [2, -2], sigma=0, jitter="s")
        >>> model = lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=0), data)
        >>> round(model.value_and_gradient(s=1)[1]["s"], 6)
        6.0
        """
        self._structure.require_gaussian("value_and_gradient")
        values = self._structure.one_sample(parameters)
        value, slopes = self._solver.known_slopes(values, self._router.gradient)
        if rest := [name for name in values if name not in slopes]:
            slopes |= slopes_by_differences(
                self._router.for_small_batches(), values, rest
            )
        return value, {name: slopes[name] for name in values}

    @cached_property
    def _warm(self) -> WarmPath:
        return WarmPath(self._router, self.parameters)

    def predict(
        self,
        x: object,
        /,
        *,
        component: Component = None,
        dataset: int | str | None = None,
        **parameters: object,
    ) -> Gaussian:
        """The posterior of the model curve at ``x``, without noise.

        For complex data its mean and its draws are complex. So is its ``std``, whose
        parts are the deviations of the curve's parts. Its ``cov`` is that of the real
        parts followed by the imaginary parts. For many curves, the mean, the ``std``
        and each draw have a row for each.

        Parameters
        ----------
        component : str, list of str or Basis, optional
            Only this part of the curve: a name given with `Basis.named`, linear names,
            or a basis that is part of the model.
        dataset : int or str, optional
            Among several data sets, whose own columns and mean to include. By default
            the curve is that of the shared basis.

        Returns
        -------
        Gaussian
            With a dimension for each row of ``x``.

        Raises
        ------
        ValueError
            As `marginalize` does, or if the component or the data set is unknown or
            ambiguous.
        """
        self._structure.require_gaussian("predict")
        values = self._structure.one_sample(parameters)
        curve = Curve(self._structure, component, dataset)
        x = curve.read(x)
        found = self._solver.predict(curve, x, values)
        curve.warn_if_changed(x, values)
        return found

    def predict_process(
        self,
        x: object,
        /,
        *,
        with_curve: bool = False,
        term: int | None = None,
        dataset: int | str | None = None,
        **parameters: object,
    ) -> Gaussian:
        """The posterior of a `ProcessNoise`'s process at ``x``, without white noise.

        It includes the uncertainty of the linear parameters. If the kernel takes linear
        time, its mean, its std and each draw cost O(N + M), for N rows and M new times.
        Where groups have different scales, ``x`` needs the column of their labels.

        Parameters
        ----------
        with_curve : bool
            Whether to predict the model curve plus the process.
        term : int, optional
            Only this term of a sum of kernels, counted from zero.
        dataset : int or str, optional
            Whose process, if several data sets have one.

        Returns
        -------
        Gaussian
            With a dimension for each row of ``x``.

        Raises
        ------
        ValueError
            As `marginalize` does, or unless exactly one process is meant.
        """
        self._structure.require_gaussian("predict_process")
        structure = self._structure
        if "term" in self.parameters:  # A model's own parameter comes first.
            parameters["term"], term = term, None
        values = structure.one_sample(parameters)
        place = with_process(structure, dataset)
        curve = Curve(structure, None, place) if with_curve else None
        fit = self._solver.fit(values)[2]
        return predict_process(structure.datasets[place], x, values, fit, curve, term)

    def curves(
        self,
        x: object,
        samples: Any,
        /,
        *,
        component: Component = None,
        dataset: int | str | None = None,
        **parameters: object,
    ) -> Array:
        """The model curve of each sample, with shape (samples, points).

        ``samples`` is `Samples`, any table or mapping of columns, or an (n, K) array of
        the linear parameters. Keywords give the parameters that it lacks. ``component``
        and ``dataset`` are as in `predict`. Many curves add their axes before the last.

        Returns
        -------
        numpy.ndarray

        Raises
        ------
        ValueError
            If a parameter has no values, or the component or the data set is unknown.
        MemoryError
            If the curves cannot fit in memory.
        """
        curve = Curve(self._structure, component, dataset)
        x = curve.read(x)
        have = getattr(samples, "names", None) or column_names(samples)
        if have is None:
            array = np.atleast_2d(as_array(samples, "samples"))
            if array.shape[1:] != (len(self.names),):
                raise ValueError(
                    f"samples must have shape (n, {len(self.names)}), not {array.shape}"
                )
            have = self.names
            samples = dict(zip(self.names, array.T, strict=True))
        needed = curve.names + curve.parameters
        given = {name: samples[name] for name in needed if name in have}
        given |= {
            k: v
            for k, v in parameters.items()
            if k in needed or k not in self.parameters
        }
        found = self._solver.curves_of_samples(curve, x, given)
        if found.size:
            nonlinear = {name: given[name] for name in curve.parameters}
            values = read_values(nonlinear, curve.parameters, self._structure.units)[0]
            curve.warn_if_changed(x, {k: np.ravel(v)[0] for k, v in values.items()})
        return found

    def _by_dataset(self, pieces: list[Any]) -> Any:
        return pieces if isinstance(self.likelihood, tuple) else pieces[0]

    def residuals(self, /, **parameters: object) -> Any:
        """y less the posterior mean curve, whitened by the noise.

        Missing and exact rows have NaN. A list of likelihoods gives a list of arrays.

        Returns
        -------
        numpy.ndarray
            Of the shape of y.

        Raises
        ------
        ValueError
            As `marginalize` does.
        """
        self._structure.require_gaussian("residuals")
        values = self._structure.one_sample(parameters)
        return self._by_dataset(self._solver.residuals(values))

    def leave_one_out(self, /, **parameters: object) -> Any:
        """Predict each point from all the others, in closed form.

        Returns
        -------
        LeaveOneOut
            For a list of likelihoods, a list of those.

        Raises
        ------
        TypeError
            If the data are complex.
        ValueError
            As `marginalize` does.
        """
        self._structure.require_gaussian("leave_one_out")
        if any(dataset.is_complex for dataset in self._structure.datasets):
            raise TypeError(
                "leave_one_out does not take complex data. Use residuals, or mask the "
                "point and call predict."
            )
        values = self._structure.one_sample(parameters)
        found = self._solver.leave_one_out(values)
        given = self._solver.likelihoods
        return self._by_dataset(
            [_left_out(data.y, *pair) for data, pair in zip(given, found, strict=True)]
        )

    def simulate(self, /, *, rng: Seed = None, **parameters: object) -> Any:
        """Draw new y: an array, or for a list of likelihoods a list of arrays.

        Linear parameters are drawn from the prior, unless they are given by name along
        with the nonlinear ones. Missing rows are masked.

        Returns
        -------
        numpy.ndarray
            Of the shape of y.

        Raises
        ------
        ImproperPriorError
            If a coefficient would have to be drawn from a flat prior.
        ValueError
            If a nonlinear value is missing, or the given coefficients have no
            probability.
        """
        self._structure.require_gaussian("simulate")
        generator, structure = np.random.default_rng(rng), self._structure
        given = {k: parameters.pop(k) for k in self.names if k in parameters}
        values = structure.one_sample(parameters)
        simulated = self._solver.simulate(values, given, generator)
        return self._by_dataset(
            [np.ma.masked_invalid(y) if np.isnan(y).any() else y for y in simulated]
        )

    def _described(self) -> dict[str, str]:
        given = self._solver.likelihoods
        shown = [repr(data) for data in given[:6]]
        if len(self._structure.datasets) > 6:
            shown[-1] = f"… ({len(self._structure.datasets)} in all)"
        listed = ", ".join(shown)
        return {
            "basis": repr(self.basis),
            "prior": repr(self.prior),
            "likelihood": f"[{listed}]"
            if isinstance(self.likelihood, tuple)
            else listed,
        }

    def __repr__(self) -> str:
        lines = "".join(f"    {k}={text},\n" for k, text in self._described().items())
        return f"LinearGaussianModel(\n{lines})"

    def _repr_html_(self) -> str:
        names = {"linear": listing(self.names), "nonlinear": listing(self.parameters)}
        rows = "".join(
            f"<tr><th>{key}</th><td style='text-align:left'><code>{html.escape(text)}"
            "</code></td></tr>"
            for key, text in (names | self._described()).items()
        )
        return f"<table><caption>LinearGaussianModel</caption>{rows}</table>"


def structure_of(model: LinearGaussianModel) -> Structure:
    """What the layers above may know of how a model is put together."""
    return model._structure


def router_of(model: LinearGaussianModel) -> Router:
    """How the layers above evaluate batches."""
    return model._router


def marginalize(
    y: ArrayLike, M: ArrayLike, C: ArrayLike, mu: ArrayLike, Lambda: ArrayLike
) -> Marginalization:
    """Refactor N(y | Mθ, C) N(θ | μ, Λ) into N(θ | a, A) N(y | b, B).

    A 1-D ``C`` or ``Lambda`` is a diagonal of variances, in which 0 and inf are
    allowed. The coefficients are named theta0, theta1, …

    Returns
    -------
    Marginalization

    Raises
    ------
    ValueError
        If the shapes do not match, or a covariance is not valid.
    TypeError
        If an array has a unit.

    Examples
    --------
    >>> marginalize([3.0], [[1.0]], [1.0], [1.0], [1.0]).posterior
    Gaussian(mean=[2.0], std=[0.707107], names=('theta0',))
    """
    if np.ndim(M) not in (1, 2) or np.shape(M)[:1] != np.shape(y)[:1]:
        raise ValueError(
            "M must have a row for each entry of y, but their shapes are "
            f"{np.shape(M)} and {np.shape(y)}"
        )
    if any(has_unit(value) for value in (y, M, C)):
        raise TypeError("marginalize takes plain arrays. For units, use a Likelihood.")
    require_aligned(row_labels("y", y), row_labels("M", M))
    order = (
        (names_on(M, -1) if np.ndim(M) == 2 else None)
        or names_on(mu)
        or names_on(Lambda)
    )
    mu, Lambda = (
        np.asarray(in_order(value, order, name)) if axis_labels(value) else value
        for name, value in {"mu": mu, "Lambda": Lambda}.items()
    )
    matrix = np.ma.asarray(M) if np.ma.isMaskedArray(M) else np.asarray(M)
    size = matrix.shape[1] if matrix.ndim == 2 else 1
    try:
        likelihood = Likelihood(matrix, y, cov=C)
    except ValueError as error:
        raise ValueError(f"{error} (x stands for M here, and cov for C)") from None
    basis = Linear([f"theta{k}" for k in range(size)])
    prior = GaussianPrior(mu, cov=Lambda)
    return LinearGaussianModel(basis, prior, likelihood).marginalize()

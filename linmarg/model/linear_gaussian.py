"""The linear Gaussian model."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.careful import Solution, UndeterminedError
from .._algebra.common import LOG_2PI, Array
from .._algebra.covariance import Diagonal
from .._algebra.evidence import leave_one_out
from .._algebra.problem import Data, Prior, split_rows
from .._input.alignment import (
    axis_labels,
    in_order,
    names_on,
    require_aligned,
    row_labels,
)
from .._input.arrays import Seed, as_array, as_names, as_number, read_only, stack_parts
from .._input.columns import warn_of_lookalikes
from .._input.functions import Values, read_values
from .._input.messages import describe, listing
from .._input.tables import column_names, length
from .._input.units import has_unit
from .._runtime.errors import ImproperPriorError
from .._runtime.memory import require_room
from ..bases import Basis, Linear
from ..gaussian import ComplexGaussian, Gaussian, from_factor
from ..likelihood import Likelihood
from ..prior import GaussianPrior, as_prior
from .curve_results import (
    curves_of_samples,
    for_each_curve,
    from_pieces,
    laid_out_as_y,
    marginalize_curves,
    predict_curves,
    solved_at,
)
from .curves import Component, Curve
from .marginalization import (
    Marginalization,
    marginalize_all,
    marginalize_in_turn,
    require_consistent,
    solve,
)
from .process import predict_process, with_process
from .routes.routing import Router
from .routes.vanishing import vanishing_columns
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


def _simulated(part: Data, theta: Array, mean: Any, rng: np.random.Generator) -> Array:
    noise = part.noise.color(rng.standard_normal((part.noise.width, 1)))[:, 0]
    return np.asarray(part.design @ theta[part.columns] + mean + noise)


def _left_out(y: Array, miss: Array, std: Array) -> LeaveOneOut:
    with np.errstate(all="ignore"):
        logpdf = -0.5 * ((miss / std) ** 2 + LOG_2PI) - np.log(std)
    logpdf = np.where(std == 0, np.inf, np.where(np.isinf(std), -np.inf, logpdf))
    return LeaveOneOut(read_only(y - miss), read_only(std), read_only(logpdf))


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
        held = tuple(dataset.likelihood for dataset in structure.datasets)
        held = tuple(given) if structure.curves else held
        vars(self).update(
            basis=structure.basis,
            prior=prior,
            likelihood=held if several else held[0],
            _structure=structure,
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

    def _at(self, values: Values) -> tuple[list[Data], Prior]:
        data, prior = self._structure.at(values)
        designs = [part.design for part in data]
        if lost := vanishing_columns(self._structure, values, designs, prior.flat):
            raise ValueError(
                f"the column of {listing(lost)} is only rounding "
                f"error{describe(values)}, so the data leave its flat prior "
                "undetermined. Give it a finite std."
            )
        return data, prior

    def _problem(self, parameters: dict[str, object]) -> tuple[Any, ...]:
        structure = self._structure
        values = self._structure.one_sample(parameters)
        data, prior = self._at(values)
        means = [
            np.broadcast_to(dataset.mean(values), len(part.target))
            for dataset, part in zip(structure.datasets, data, strict=True)
        ]
        flat = structure.prior.may_be_flat
        return data, prior, self.names, flat, means, describe(values)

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
        if curves := (structure := self._structure).curves:
            return marginalize_curves(
                structure, curves, structure.one_sample(parameters)
            )
        return marginalize_all(*self._problem(parameters))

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
        if self._structure.curves:
            return [self.marginalize(**parameters)]
        return marginalize_in_turn(*self._problem(parameters))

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
        names = self._structure.parameters
        if len(parameters) == len(names):
            values: Values = {name: parameters.get(name) for name in names}
            if all(isinstance(v, float) and math.isfinite(v) for v in values.values()):
                return self._router.for_small_batches().one(values)
        values, shape = read_values(parameters, names, self._structure.units)
        if not shape:
            return self._router.for_small_batches().one(values)
        count = math.prod(shape)
        return self._router.for_batch(values, count).many(values, count).reshape(shape)

    def _fit(self, values: Values) -> tuple[list[Data], Prior, Solution]:
        data, prior = self._at(values)
        where = describe(values)
        return (
            data,
            prior,
            require_consistent(solve(data, prior, self.names, where), where),
        )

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
        values = self._structure.one_sample(parameters)
        curve = Curve(self._structure, component, dataset)
        x = curve.read(x)
        if curves := self._structure.curves:
            return predict_curves(curves, curve, x, values)
        solution = self._fit(values)[2]
        operator = np.zeros(
            (length(x), len(self.names)), complex if curve.is_complex else float
        )
        operator[:, curve.columns] = curve.design(x, values)
        mean = operator @ solution.mean + curve.mean(x, values)
        if not curve.is_complex:
            return from_factor(mean, solution.covariance.transform(operator))
        factor = solution.covariance.transform(stack_parts(operator, len(mean), 0))
        return ComplexGaussian.of(from_factor(stack_parts(mean, len(mean)), factor))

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
        structure = self._structure
        if "term" in self.parameters:  # A model's own parameter comes first.
            parameters["term"], term = term, None
        values = structure.one_sample(parameters)
        place = with_process(structure, dataset)
        curve = Curve(structure, None, place) if with_curve else None
        fit = self._fit(values)[2]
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
        if many := self._structure.curves:
            return curves_of_samples(self._structure, many, curve, x, given)
        values, shape = read_values(given, needed, self._structure.units)
        count = math.prod(shape)
        require_room(count * length(x), f"{count:,} curves of {length(x):,} points")
        curves = np.zeros((count, length(x)), complex if curve.is_complex else float)
        step = max(1, 2**20 // max(1, length(x) * len(needed)))
        for start in range(0, count, step):
            rows = slice(start, start + step)
            block = {k: np.reshape(v, (-1, 1))[rows] for k, v in values.items()}
            design = curve.design(x, block, len(curves[rows]))
            for i, name in enumerate(curve.names):
                curves[rows] += design[..., i] * block[name]
            curves[rows] += curve.mean(x, block)
        return curves

    def _by_dataset(self, pieces: list[Any]) -> Any:
        return pieces if isinstance(self.likelihood, tuple) else pieces[0]

    def _padded(self, pieces: list[Array]) -> list[Array]:
        """Values for the kept rows of each data set, with NaN in the others."""
        pairs = zip(self._structure.datasets, pieces, strict=True)
        return [dataset.as_y(piece) for dataset, piece in pairs]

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
        values = self._structure.one_sample(parameters)
        if curves := self._structure.curves:
            problems, found = solved_at(curves, values)
            return self._by_dataset(
                [laid_out_as_y(curves, problems.residuals(found.mean))]
            )
        data, _, solution = self._fit(values)
        pieces = [np.full(len(part.target), np.nan) for part in data]
        for part, piece in zip(data, pieces, strict=True):
            residual = part.target - part.design @ solution.mean[part.columns]
            piece[part.noise.noisy_rows] = part.noise.whiten(residual[:, None])[:, 0]
        return self._by_dataset(self._padded(pieces))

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
        if any(dataset.is_complex for dataset in self._structure.datasets):
            raise TypeError(
                "leave_one_out does not take complex data. Use residuals, or mask the "
                "point and call predict."
            )
        values = self._structure.one_sample(parameters)
        if curves := self._structure.curves:
            every, prior = np.arange(curves.count), self._structure.prior.at(values)
            pairs = zip(
                curves.data(values, every), curves.careful(values, every), strict=True
            )
            pieces = [
                leave_one_out([part], prior, solution) for part, solution in pairs
            ]
            found = [[from_pieces(curves, list(p)) for p in zip(*pieces, strict=True)]]
        else:
            data, prior, solution = self._fit(values)
            parts = (split_rows(data, p) for p in leave_one_out(data, prior, solution))
            found = [list(pair) for pair in zip(*map(self._padded, parts), strict=True)]
        given = (
            self.likelihood if isinstance(self.likelihood, tuple) else [self.likelihood]
        )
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
        generator, structure = np.random.default_rng(rng), self._structure
        given = {k: parameters.pop(k) for k in self.names if k in parameters}
        values = structure.one_sample(parameters)
        prior, units = structure.prior.at(values), structure.units
        if curves := structure.curves:
            each = {
                k: for_each_curve(v, k, curves, units.get(k)) for k, v in given.items()
            }
            pieces = []
            for i, part in enumerate(curves.data(values, range(curves.count))):
                theta = self._drawn(
                    prior, {k: v[0, i] for k, v in each.items()}, generator
                )
                mean = curves.y[i, curves.is_kept[i]] - part.target
                pieces.append(_simulated(part, theta, mean, generator))
            simulated = [from_pieces(curves, pieces)]
        else:
            chosen = {k: as_number(v, k, units.get(k)) for k, v in given.items()}
            theta = self._drawn(prior, chosen, generator)
            simulated = self._padded(
                [
                    _simulated(
                        dataset.at(values), theta, dataset.mean(values), generator
                    )
                    for dataset in structure.datasets
                ]
            )
        return self._by_dataset(
            [np.ma.masked_invalid(y) if np.isnan(y).any() else y for y in simulated]
        )

    def _drawn(
        self, prior: Prior, given: dict[str, float], rng: np.random.Generator
    ) -> Array:
        """Coefficients from the prior, given the values of some."""
        index, chosen = (
            np.flatnonzero(np.isin(self.names, list(given))),
            [*given.values()],
        )
        # A value that is given replaces an independent prior, and conditions a block.
        std = prior.std.copy()
        tied = [i for block in prior.blocks for i in block.index]
        std[np.setdiff1d(index, tied).astype(int)] = np.inf
        known = Data(index, np.eye(len(index)), np.array(chosen), Diagonal(0.0 * index))
        try:
            found = Solution([known], attrs.evolve(prior, std=std))
        except UndeterminedError as error:
            raise ImproperPriorError(
                f"{listing(self.names[i] for i in error.args[0])} cannot be drawn from "
                "an infinitely wide prior: pass a value for each"
            ) from None
        if not found.consistent:
            raise ValueError(
                f"the values of {listing(given)} lie off the prior's subspace"
            )
        return np.asarray(from_factor(found.mean, found.covariance).sample(1, rng)[0])

    def _described(self) -> dict[str, str]:
        given = (
            self.likelihood if isinstance(self.likelihood, tuple) else [self.likelihood]
        )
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

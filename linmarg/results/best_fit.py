"""A best fit, with its errors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array
from .._algebra.covariance import Covariance, Root
from .._input.arrays import require_known
from .._input.messages import listing
from ..gaussian import Gaussian
from .record import flattened
from .summary import Printed, by_term, fit_lines, interval, shortened


class PartlyUnknown(Root):
    """A covariance in which some dimensions have an infinite variance."""

    def __init__(self, matrix: Array, is_unknown: Array) -> None:
        super().__init__(matrix * ~is_unknown[:, None])
        self._is_unknown = is_unknown

    def std(self) -> Array:
        return np.where(self._is_unknown, np.inf, super().std())

    def dense(self) -> Array:
        dense = super().dense()
        dense[self._is_unknown, self._is_unknown] = np.inf
        return dense

    def take(self, index: Array) -> Covariance:
        return covariance_of(self.matrix()[index], self._is_unknown[index])

    def color(self, normals: Array) -> Array:
        raise ValueError(
            "some parameters have infinite errors: leave them out with .marginal()"
        )


def covariance_of(root: Array, is_unknown: Array) -> Covariance:
    return PartlyUnknown(root, is_unknown) if is_unknown.any() else Root(root)


def _with_error(value: float, error: float) -> str:
    """Enough digits for two in the error."""
    if error == 0:
        return f"{value:.10g} (fixed)"
    if error == math.inf:
        return f"{value:.6g} ± inf"
    size = math.floor(math.log10(max(abs(value), error)))
    digits = min(17, size - math.floor(math.log10(error)) + 2)
    return f"{value:#.{digits}g}".rstrip(".") + f" ± {error:#.2g}".rstrip(".")


@attrs.frozen(repr=False, eq=False)
class FitSummary(Printed):
    """A table that prints as text, and shows as HTML in a notebook."""

    _heading: str
    _rows: list[list[str]]

    def _text(self) -> tuple[str, list[list[str]]]:
        return self._heading, self._rows


@attrs.frozen(repr=False, eq=False)
class BestFit:
    """What `MarginalPosterior.optimize` returns.

    ``best["tau"]`` is ``best.values["tau"]``, and ``dict(best)`` gives all the values,
    so it can be passed wherever a mapping of values is taken.
    """

    #: The value of every parameter, linear and nonlinear. With many curves, a linear
    #: one is an array with an entry for each.
    values: dict[str, Any]
    #: Their standard errors: zero if fixed, and infinite if the data do not determine
    #: it.
    errors: dict[str, Any]
    #: The values and the covariance of all the free parameters.
    gaussian: Gaussian
    #: The sum of the squared, whitened residuals. With a family, it is the deviance.
    chi2: float
    #: The data points, less the free parameters of the curve.
    dof: int
    #: Whether the optimizer reached the optimum.
    converged: bool
    #: Other optima that fit nearly as well, best first, each as a `BestFit`.
    rivals: tuple[BestFit, ...]
    #: Figures from the search, with sentences under "fit_problems" and "notes".
    diagnostics: dict[str, Any]

    @property
    def reliable(self) -> Any:
        """Whether it converged, and any search covered its ranges and was confirmed."""
        return self.diagnostics.get("reliable", self.converged)

    @property
    def flags(self) -> dict[str, Any]:
        """Which checks it fails.

        They are ``"chi2"``, ``"outliers"``, ``"structure"``, ``"edge"`` and
        ``"undetermined"``.
        """
        return dict(self.diagnostics.get("flags", {}))

    def keys(self) -> tuple[str, ...]:
        """The names, so that ``dict(best)`` gives the values.

        Returns
        -------
        tuple of str
        """
        return tuple(self.values)

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __getitem__(self, name: str) -> Any:
        values = self.values if name in self.values else flattened(self.values, 0)
        require_known([name], {**self.values, **values}, "parameter")
        return values[name]

    def _heading(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        state += " but NOT RELIABLE" * (self.converged and not self.reliable)
        return f"Best fit of the {self.diagnostics['objective']}, {state}"

    def summary(self) -> FitSummary:
        """The values and errors, χ², and whatever looks wrong.

        Returns
        -------
        FitSummary
        """
        facts: dict[str, Any] = self.diagnostics | {"chi2": self.chi2, "dof": self.dof}
        lines = [self._heading(), *fit_lines(facts), *facts["notes"]]
        values, errors = flattened(self.values, 0), flattened(self.errors, 0)
        names, note = shortened(list(values), facts["nonlinear"])
        names = by_term(names, facts)
        rows = [[name, _with_error(values[name], errors[name])] for name in names]
        return FitSummary("\n".join(lines + note), [["", "value"], *rows])

    def __repr__(self) -> str:
        values = flattened(self.values, 0)
        names = shortened(list(values), self.diagnostics["nonlinear"])[0]
        shown = ", ".join(f"{name}={values[name]:.6g}" for name in names)
        return f"BestFit(<{self._heading()}>, {shown})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@attrs.frozen(repr=False, eq=False)
class BestFits(BestFit):
    """The ``.best`` of a `curve_fit` on many curves.

    Each of its values, errors and flags, and ``chi2``, ``dof``, ``converged`` and
    ``reliable``, is an array with an entry for each curve. It has no rivals, and its
    ``gaussian`` is None.
    """

    def _heading(self) -> str:
        count, good = np.size(self.converged), np.sum(self.converged)
        return f"Best fits of {count:,} curves, of which {good:,} converged"

    def summary(self) -> FitSummary:
        """The median and the central 68% over the curves that converged."""
        rows = [["", "median", "16%", "84%", "median error"]]
        for name in self.values if np.any(self.converged) else ():
            values, errors = (
                np.asarray(part[name])[self.converged]
                for part in (self.values, self.errors)
            )
            numbers = *interval(values, None), np.median(errors)
            rows.append([name, *(f"{number:.4g}" for number in numbers)])
        lines = [self._heading(), *self.diagnostics["fit_problems"]]
        lines += self.diagnostics["notes"]
        return FitSummary("\n".join(lines), rows)

    def __repr__(self) -> str:
        return f"BestFits(<{self._heading()}>, names=({listing(self.values)}))"

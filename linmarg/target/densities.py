"""What every sampler works with: the densities, and the making of `Samples`."""

from __future__ import annotations

import sys
import warnings
from contextvars import ContextVar
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.arrays import Seed
from .._input.functions import Values
from .._runtime.counts import as_count
from .._runtime.errors import SamplingWarning
from ..model.linear_gaussian import LinearGaussianModel, router_of, structure_of
from ..model.route import EXACT, ROUGH, Route
from ..results.samples import Samples
from .space import Space

#: Set while a survey runs an object, since it gives one warning for them all.
QUIET = ContextVar("quiet", default=False)


def as_seed(rng: Seed) -> int:
    """One integer from which a whole run follows, and that repeats it as ``rng=``."""
    if isinstance(rng, int | np.integer):
        return as_count(rng, "rng", 0)
    return int(np.random.default_rng(rng).integers(2**63))


def stream(seed: int, *path: int) -> np.random.Generator:
    """The generator of one piece of a run, whichever thread takes that piece."""
    sequence = np.random.SeedSequence(seed, spawn_key=path)
    return np.random.Generator(np.random.SFC64(sequence))


#: A user's code is checked against its trace on this many draws from the prior.
_EXAMPLES = 64


@attrs.frozen(eq=False)
class Target:
    """A model with priors. Points are the columns of (free parameters, samples) arrays."""

    model: LinearGaussianModel
    #: The free parameters, and the values of the others.
    names: tuple[str, ...]
    fixed: dict[str, float]
    space: Space
    _route: Route | None = None

    def for_one_run(self) -> Target:
        """The same, with the user's code traced once, as it stands now."""
        examples = self._values(self.space.draw(stream(0), _EXAMPLES))
        return attrs.evolve(
            self, route=router_of(self.model).for_large_batches(examples)
        )

    def _route_for(self, values: Values, count: int) -> Route:
        return self._route or router_of(self.model).for_batch(values, count)

    @property
    def cost(self) -> float:
        """About how many nanoseconds it takes to draw and evaluate one sample."""
        return self._route_for({}, 0).cost + 15 * self.space.size

    def _values(self, points: Array) -> Values:
        shape = points.shape[1], 1
        values = {name: np.broadcast_to(v, shape) for name, v in self.fixed.items()}
        return values | dict(zip(self.names, points[..., None], strict=True))

    def log_likelihood(
        self, points: Array, where: Array | None = None, *, rough: bool = False
    ) -> Array:
        """ln p(y | points). The model is called only where asked, and -inf is left."""
        if where is not None and not where.all():
            values = np.full(len(where), -np.inf)
            values[where] = self.log_likelihood(points[:, where], rough=rough)
            return values
        count = points.shape[1]
        if count == 1:
            given = self.fixed | dict(zip(self.names, points[:, 0], strict=True))
            in_order = {name: given[name] for name in self.model.parameters}
            return np.array([self._route_for({}, 0).one(in_order)])
        batch = self._values(points)
        return self._route_for(batch, count).many(
            batch, count, ROUGH if rough else EXACT
        )

    def log_prob(self, points: Array) -> Array:
        prior = self.space.log_prior(points)
        return prior + self.log_likelihood(points, prior > -np.inf)

    def at_coordinates(
        self, coordinates: Array, allowed: Array | bool = True, *, rough: bool = False
    ) -> tuple[Array, Array]:
        """ln likelihood, and ln of the prior's density in the coordinates."""
        points, slope = self.space.points(coordinates)
        prior = self.space.log_prior(points) + slope
        return self.log_likelihood(
            points, (prior > -np.inf) & allowed, rough=rough
        ), prior

    def samples(
        self,
        points: Array,
        rng: np.random.Generator,
        **rest: Any,
    ) -> Samples:
        """Add a draw of the linear parameters to each point."""
        count, model = points.shape[1], self.model
        values = self._values(points)
        linear = self._route_for(values, count).draw(values, count, rng)
        columns = dict(zip(model.names, linear, strict=True))
        columns |= {name: values[name][:, 0] for name in (*self.names, *self.fixed)}
        priors = dict(zip(self.names, self.space.priors, strict=True))
        return Samples(
            columns,
            log_likelihood=self.log_likelihood(points),
            log_prior=self.space.log_prior(points),
            angles={
                name: prior.low for name, prior in priors.items() if prior.circular
            },
            log_scaled=tuple(name for name, prior in priors.items() if prior.log_scale),
            units={k: str(v) for k, v in structure_of(model).units.items() if str(v)},
            **rest,
        )


def verdict(problems: list[str], diagnostics: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Samples` that say whether a run vouches for its answer."""
    return {
        "reliable": not problems,
        "diagnostics": diagnostics | {"problems": problems},
    }


def warn_if_unreliable(samples: Samples) -> Samples:
    if not samples.reliable and not QUIET.get():
        message = " ".join(samples.diagnostics["problems"])
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return samples


def progress_bar(progress: bool | None, total: int | None, unit: str) -> Any:
    """By default a bar appears after a second, in a terminal or a notebook."""
    delay = 1.0 if progress is None else 0.0
    if progress is None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        progress = terminal or "ipykernel" in sys.modules
    if not progress:
        return _NoBar()
    with warnings.catch_warnings(action="ignore"):  # A text bar needs no ipywidgets.
        from tqdm.auto import tqdm

    return tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=delay)


class _NoBar:
    def __enter__(self) -> _NoBar:
        return self

    def _ignore(self, *args: Any, **options: Any) -> None:
        pass

    __exit__ = update = set_postfix = set_description = _ignore

"""One seeded generator of calls: a model, its data, its units and its options."""

import inspect
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize

import linmarg as lm
from tests.invariants.models import FORMS

JULIAN_DATE = 2_460_000


def real(values):
    is_complex = np.iscomplexobj(values)
    return np.concatenate([values.real, values.imag], -1) if is_complex else values


class Answer(NamedTuple):
    """What a user sees of one curve's fit."""

    values: np.ndarray
    errors: np.ndarray
    chi2: float
    converged: bool
    reliable: bool
    flags: dict

    @property
    def is_clean(self):
        """A parameter on a bound is no cause for doubt."""
        others = [is_set for name, is_set in self.flags.items() if name != "edge"]
        return bool(self.reliable) and not any(others)


def fit(*arguments, index=(), **options):
    """The answer for the curve at that index."""
    with warnings.catch_warnings(action="ignore", category=lm.FitWarning):
        return answer_of(lm.curve_fit(*arguments, **options), index)


def answer_of(found, index=()):
    best = found.best
    facts = (np.asarray(a)[index] for a in (best.chi2, best.converged, best.reliable))
    flags = {name: bool(np.asarray(flag)[index]) for name, flag in best.flags.items()}
    return Answer(found[0][index], np.sqrt(np.diag(found[1][index])), *facts, flags)


def named_like(f, function):
    function.__signature__ = inspect.signature(f)
    return function


def opaque(f, broadcasts):
    """The same function, where no trace can follow it."""

    def hidden(x, *values):
        plain = [np.frombuffer(np.asarray(v, float).tobytes()) for v in values]
        if broadcasts:
            return f(
                x, *(p.reshape(np.shape(v)) for p, v in zip(plain, values, strict=True))
            )
        return f(x, *(np.float64(p.item()) for p in plain))

    return named_like(f, hidden)


class Case:
    """``options`` go to `curve_fit`. With ``is_plain`` there are none."""

    def __init__(self, seed, *, is_plain=False, is_blind=None):
        self.rng = rng = np.random.default_rng(seed)
        self.form = form = FORMS[seed % len(FORMS)]
        self.f, self.x, self.truth = form.f, form.x, form.truth
        self.names = list(inspect.signature(form.f).parameters)[1:]
        self.options, size = {}, np.shape(self.x)[-1]
        self.noise = 10 ** rng.uniform(-2.5, -1.2) * np.std(form.f(form.x, *form.truth))
        self.root = self.noise * np.eye(size)
        self.truth = self.near_truth(0.5)
        self.is_blind = rng.random() < 0.5 if is_blind is None else is_blind
        if not is_plain:
            self._choose_options(rng, size)
        self.y = self.curve(self.truth)
        if not self.is_blind:
            self.options["p0"] = self.near_truth(0.2)

    def _choose_options(self, rng, size):
        options, kind = self.options, rng.choice(["none", "one", "each", "covariance"])
        errors = self.noise * (rng.uniform(0.5, 2, size) if kind != "one" else 1)
        if kind == "covariance":
            lags = np.abs(np.subtract.outer(range(size), range(size)))
            options["sigma"] = np.outer(errors, errors) * 0.4**lags
            self.root = np.linalg.cholesky(options["sigma"])
        elif kind != "none":
            options["sigma"], self.root = errors, errors * np.eye(size)
        options["absolute_sigma"] = kind != "none" and rng.random() < 0.5
        held, bounded = rng.permutation(len(self.names))[:2]
        if rng.random() < 0.25:
            options["fixed"] = {self.names[held]: self.truth[held]}
        if rng.random() < 0.3:
            ends = np.sort(self.truth[bounded] * np.array([0.3, 3]))
            options["bounds"] = {self.names[bounded]: tuple(ends)}
        if rng.random() < 0.1:
            options.update(loss="soft_l1", f_scale=self.noise if kind == "none" else 1)
        is_real = not np.iscomplexobj(self.f(self.x, *self.truth))
        if (
            rng.random() < 0.2
            and kind in ("one", "each")
            and is_real
            and "loss" not in options
        ):
            options["family"] = lm.families.StudentT(dof=6)
        if rng.random() < 0.2:
            self.f = opaque(self.f, broadcasts=True)

    def near_truth(self, change):
        """Each parameter is off by enough to change the curve by about that share."""
        f, truth = self.form.f, self.truth
        curve, steps = f(self.x, *truth), 1e-7 * np.eye(len(truth))
        slopes = [np.std(f(self.x, *(truth * (1 + s))) - curve) / 1e-7 for s in steps]
        shares = np.minimum(change * curve.std() / (np.array(slopes) + 1e-300), change)
        for _ in range(10):
            moved = truth * (1 + 0.5 * shares * self.rng.uniform(-1, 1, len(truth)))
            for name, value in self.options.get("fixed", {}).items():
                moved[self.names.index(name)] = value
            with np.errstate(all="ignore"):
                if np.isfinite(f(self.x, *moved)).all():
                    return moved
        return truth

    def curve(self, values, x=None):
        curve = self.form.f(self.x if x is None else x, *values)
        parts = self.rng.standard_normal((2, len(self.root))) @ self.root.T
        return curve + (
            parts[0] + 1j * parts[1] if np.iscomplexobj(curve) else parts[0]
        )

    def others(self, count):
        return np.array([self.curve(self.near_truth(0.3)) for _ in range(count)])

    def fit(self, index=(), **changes):
        call = {"f": self.f, "xdata": self.x, "ydata": self.y} | self.options | changes
        return fit(**call, index=index)

    def least_chi2(self):
        """scipy's, from the truth. It knows of no options."""

        def misfit(values):
            return real(self.form.f(self.x, *values) - self.y)

        scale = np.abs(self.truth)
        with np.errstate(all="ignore"):
            return 2 * optimize.least_squares(misfit, self.truth, x_scale=scale).cost

    def other_units(self):
        """x in other units or from another origin, and a factor for y."""
        freedoms, rng = self.form.freedoms, self.rng
        of_x, of_y = (10 ** rng.uniform(-20, 20) if k in freedoms else 1 for k in "xy")
        if "o" in freedoms and rng.random() < 0.3:
            return (self.x - self.x.min()) / np.ptp(self.x) * 300 + JULIAN_DATE, of_y
        return self.x * of_x, of_y

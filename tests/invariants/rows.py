"""What stays the same when a call changes. Each row gives its verdict on one seed.

It is RIGHT, FLAGGED if the answers differ but one says that it is in doubt, or WRONG.
"""

import importlib.util

import numpy as np
from scipy import linalg, optimize, stats

import linmarg as lm
from tests.invariants.cases import Case, answer_of, fit, named_like, opaque, real

RIGHT, FLAGGED, WRONG = "right", "flagged", "wrong"
#: Values agree to this share of an error, and errors to this share of themselves.
CLOSE = 0.02


def compared(first, second):
    errors = np.minimum(first.errors, second.errors)
    rounding = 1e-14 * np.abs(first.values)
    is_same = (
        (np.abs(first.values - second.values) <= CLOSE * errors + rounding).all()
        and np.allclose(first.errors, second.errors, CLOSE, 0)
        and np.isclose(first.chi2, second.chi2, 1e-4, 0)
        and first[3:] == second[3:]
    )
    if is_same:
        return RIGHT
    return WRONG if first.is_clean and second.is_clean else FLAGGED


def as_good(answer, chi2, least, count):
    if not answer.is_clean:
        return FLAGGED
    return RIGHT if chi2 <= least * (1 + 0.1 / count) else WRONG


def in_a_stack(seed):
    """One curve, or that curve among others, some of which are dead."""
    case = Case(seed)
    count = case.rng.choice([2, 45])
    stack, place = case.others(count), case.rng.integers(count)
    if count > 2:
        stack[:3] = np.array([0, 1, np.nan])[:, None]
    stack[place] = case.y
    return compared(case.fit(), case.fit(place, ydata=stack))


def with_other_rows(seed):
    """Rows in another order and masked, or deleted."""
    case = Case(seed)
    size, sigma = len(case.y), case.options.get("sigma")
    order, is_kept = case.rng.permutation(size), case.rng.random(size) > 0.1
    if np.ndim(sigma) == 2 or case.form.name == "blurred decay":
        order = np.arange(size)  # Such errors, and that f, go by the order of the rows.
    if case.form.name == "blurred decay":
        is_kept[:-5] = True

    def call(rows, y):
        own = sigma[np.ix_(*[rows] * sigma.ndim)] if np.ndim(sigma) else sigma
        return {"xdata": case.x[..., rows], "ydata": y[..., rows], "sigma": own}

    if case.form.name == "blurred decay":
        is_kept[-5:] = False
    masked = np.ma.array(np.where(is_kept, case.y, 1e30), mask=~is_kept)
    deleted = case.fit(**call(np.flatnonzero(is_kept), case.y))
    is_refused_in_a_stack = np.ndim(sigma) == 2 and "loss" in case.options
    if case.rng.random() < 0.5 or is_refused_in_a_stack:
        return compared(deleted, case.fit(**call(order, masked)))
    stack = np.ma.vstack([case.others(40), masked])
    return compared(deleted, case.fit(-1, **call(order, stack)))


def _containers():
    yield from (list, np.ma.array)
    if importlib.util.find_spec("pandas"):
        import pandas as pd

        yield lambda values: (pd.Series, pd.DataFrame)[values.ndim - 1](values)
    if importlib.util.find_spec("xarray"):
        import xarray

        yield lambda values: xarray.DataArray(
            values, dims=["curve", "x"][-values.ndim :]
        )
    if importlib.util.find_spec("dask"):
        import dask.array

        yield lambda values: dask.array.from_array(values, chunks=7)
    if importlib.util.find_spec("astropy"):
        import astropy.units

        yield lambda values: values * astropy.units.m


def in_containers(seed):
    case, containers = Case(seed), list(_containers())
    wrap = containers[case.rng.integers(len(containers))]
    y, index = (case.y, ()) if seed % 2 else (np.array([*case.others(2), case.y]), 2)
    if np.iscomplexobj(y) and wrap is list:
        wrap = np.ma.array
    changes = {"ydata": wrap(y), "xdata": wrap(case.x) if case.x.ndim == 1 else case.x}
    if np.ndim(sigma := case.options.get("sigma")) == 1 and y.ndim == 1:
        changes["sigma"] = wrap(sigma)
    elif sigma is not None and hasattr(changes["ydata"], "unit"):
        changes["sigma"] = sigma * changes["ydata"].unit ** max(np.ndim(sigma), 1)
    return compared(case.fit(index, ydata=y), case.fit(index, **changes))


def made_opaque(seed):
    case = Case(seed)
    hidden = opaque(case.form.f, broadcasts=case.rng.random() < 0.5)
    return compared(case.fit(f=case.form.f), case.fit(f=hidden))


def without_a_start(seed):
    """With any options, no start does as well as one at the truth."""
    case = Case(seed, is_blind=True)
    blind, started = case.fit(), case.fit(p0=case.truth)
    return as_good(blind, blind.chi2, started.chi2, len(case.y))


def blind_in_other_units(seed):
    case = Case(seed, is_plain=True, is_blind=True)
    x, factor = case.other_units()
    found = fit(case.f, x, factor * case.y)
    chi2 = np.sum(np.abs(case.f(x, *found.values) / factor - case.y) ** 2)
    return as_good(found, chi2, case.least_chi2(), len(case.y))


def started_in_other_units(seed):
    """Each parameter gets a unit of its own too."""
    case = Case(seed, is_blind=False)
    of_x, of_y, *units = 10 ** case.rng.uniform(-20, 20, 2 + len(case.names))
    unit, options = dict(zip(case.names, units, strict=True)), case.options

    def f(x, *values):
        return of_y * case.f(
            x / of_x, *(v / u for v, u in zip(values, units, strict=True))
        )

    changes = {"p0": options["p0"] * units, "xdata": case.x * of_x}
    changes["fixed"] = {k: v * unit[k] for k, v in options.get("fixed", {}).items()}
    changes["bounds"] = {
        k: np.multiply(v, unit[k]) for k, v in options.get("bounds", {}).items()
    }
    if "sigma" in options:
        changes["sigma"] = options["sigma"] * of_y ** max(np.ndim(options["sigma"]), 1)
    elif "loss" in options:
        changes["f_scale"] = options["f_scale"] * of_y
    y, index = (case.y, ()) if seed % 2 else (np.array([*case.others(40), case.y]), -1)
    found = case.fit(index, f=named_like(case.f, f), ydata=y * of_y, **changes)
    chi2 = found.chi2 / (1 if "sigma" in options else of_y**2)
    found = found._replace(
        values=found.values / units, errors=found.errors / units, chi2=chi2
    )
    return compared(case.fit(), found)


def with_own_inputs(seed):
    """A curve with its own x, length, bounds or fixed value, or that curve alone."""
    case = Case(seed)
    if case.x.ndim > 1 or np.ndim(case.options.get("sigma")) == 2:
        stack = np.array([*case.others(2), case.y])
        return compared(case.fit(), case.fit(-1, ydata=stack.T, axis=0))
    rng, count, size = case.rng, case.rng.choice([3, 40]), len(case.y)
    lengths = size - rng.integers(0, 4, count) * (rng.random() < 0.5)
    places = np.clip(
        np.arange(size) + rng.uniform(-0.3, 0.3, (count, size)), 0, size - 1
    )
    xs = [np.interp(row, range(size), case.x) for row in places]
    truths = np.array([case.near_truth(0.3) for _ in xs])
    rows = {"xdata": xs, "ydata": list(map(case.curve, truths, xs))}
    if np.ndim(sigma := case.options.get("sigma")):
        rows["sigma"] = [sigma] * count
    rows = {
        k: [r[:n] for r, n in zip(v, lengths, strict=True)] for k, v in rows.items()
    }
    i, own, last = rng.integers(len(case.names)), {}, {}
    name, kind = case.names[i], rng.choice(["fixed", "bounds", "neither"])
    if kind == "fixed" and "fixed" not in case.options:
        own, last = {"fixed": {name: truths[:, i]}}, {"fixed": {name: truths[-1, i]}}
    elif kind == "bounds":
        ends = np.sort(np.outer([0.4, 2.5], truths[:, i]), axis=0)
        own, last = {"bounds": {name: tuple(ends)}}, {"bounds": {name: ends[:, -1]}}
    alone = case.fit(**{k: v[-1] for k, v in rows.items()}, **last)
    return compared(alone, case.fit(-1, **rows, **own, axis=-1))


def _jointly(case, stack, truths, is_shared):
    """scipy's fit of all curves at once, from the truth. It gives the first one."""
    count, scale = len(stack), np.abs(case.truth)
    places = np.where(is_shared, 0, np.arange(count)[:, None]) * len(scale)
    kept, places = np.unique(places + np.arange(len(scale)), return_inverse=True)
    places = places.reshape(count, -1)

    def misfit(values):
        curves = [case.form.f(case.x, *(values[own] * scale)) for own in places]
        return real(np.array(curves) - stack).ravel() / case.noise

    start = (truths / scale).ravel()[kept]
    with np.errstate(all="ignore"):
        found = optimize.least_squares(misfit, start, "3-point", ftol=1e-12, xtol=1e-12)
    errors = np.linalg.norm(linalg.pinv(found.jac, atol=0, rtol=0), axis=1)
    return found.x[places[0]] * scale, errors[places[0]] * scale, 2 * found.cost


def with_shared_parameters(seed):
    """Beside one joint fit by scipy, with a dead curve added."""
    case = Case(seed, is_plain=True)
    is_shared = case.rng.permutation(len(case.names)) < case.rng.integers(
        1, len(case.names)
    )
    truths = np.where(is_shared, case.truth, [case.near_truth(0.4) for _ in range(4)])
    stack = np.array(list(map(case.curve, truths)))
    _, errors, least = _jointly(case, stack, truths, is_shared)
    shared = np.array(case.names)[is_shared].tolist()
    call = case.f, case.x, np.vstack([stack, 0 * stack[:1]]), case.options.get("p0")
    found = lm.curve_fit(*call, case.noise, True, shared=shared)
    answers = [answer_of(found, i) for i in range(len(stack))]
    if not all(answer.is_clean for answer in answers):
        return FLAGGED
    excess = sum(answer.chi2 for answer in answers) - least
    is_other_image = (np.abs(answers[0].values - truths[0]) > 6 * errors).any()
    has_errors = is_other_image or np.allclose(answers[0].errors, errors, CLOSE, 0)
    return RIGHT if excess < -0.1 or (excess < 0.1 and has_errors) else WRONG


def as_a_model(seed):
    """``shared=``, a 2-D `Likelihood`, or a list of data sets."""
    case = Case(seed, is_plain=True, is_blind=False)
    alone = lm.curve_fit(case.f, case.x, case.y, case.truth, case.noise, True)
    is_linear, target = np.isin(case.names, alone.linear), alone.target
    if is_linear.all() or not is_linear.any() or target.model.likelihood.mean:
        return with_shared_parameters(seed)
    truths = np.where(is_linear, [case.near_truth(0.4) for _ in range(3)], case.truth)
    stack, shared = (
        np.array(list(map(case.curve, truths))),
        np.array(case.names)[~is_linear],
    )
    found = fit(
        case.f,
        case.x,
        stack,
        case.truth,
        case.noise,
        True,
        shared=list(shared),
        index=0,
    )
    basis, x = target.model.basis, target.model.likelihood.x
    flat = lm.GaussianPrior(std=np.inf)
    start = dict(zip(basis.parameters, case.truth[~is_linear], strict=True))
    ranges = {
        k: stats.uniform(v - 0.9 * abs(v), 1.8 * abs(v)) for k, v in start.items()
    }
    own = (
        basis.rename(**{k: f"{k}_{i}" for k in basis.names}) for i in range(len(stack))
    )
    sets = [
        lm.Likelihood(x, y, case.noise, basis=b)
        for y, b in zip(stack, own, strict=True)
    ]
    models = (
        lm.LinearGaussianModel(basis, flat, lm.Likelihood(x, stack, case.noise)),
        lm.LinearGaussianModel(None, flat, sets),
    )
    for model in models:
        best = lm.MarginalPosterior(model, ranges).optimize("likelihood", start=start)
        values, errors = (
            [part[k] for k in start] for part in (best.values, best.errors)
        )
        is_same = np.allclose(errors, found.errors[~is_linear], CLOSE, 0)
        is_same &= (
            np.abs(values - found.values[~is_linear]) < CLOSE * np.array(errors)
        ).all()
        if not is_same:
            is_clean = found.is_clean and best.reliable and not any(best.flags.values())
            return WRONG if is_clean else FLAGGED
    return RIGHT


ROWS = {
    row.__name__: row
    for row in (
        in_a_stack,
        with_shared_parameters,
        as_a_model,
        blind_in_other_units,
        started_in_other_units,
        with_other_rows,
        in_containers,
        made_opaque,
        without_a_start,
        with_own_inputs,
    )
}

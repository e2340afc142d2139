"""The paper's exercises, and answers found without linmarg's algebra."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from linmarg._compiler.reduction.householder import reduce_by_householder
from linmarg._compiler.reduction.normal_equations import reduce_by_normal_equations
from linmarg.model.linear_gaussian import router_of
from linmarg.model.routes.route import EXACT

ROOT = Path(__file__).parents[1]
EDGES = [0.1, 1, 2, 5, 10, 30, 100]
MASSES = np.array([0.0000, 0.3443, 0.0836, 0.1106, 0.2379, 0.2235])
LOG_Z = -13.14443
#: For a test whose errors of zero are meant.
exact_rows = pytest.mark.filterwarnings("ignore:.*must pass through that point exactly")


def exercise2():
    model = lm.LinearGaussianModel(
        lm.Sinusoid(omega="omega", names=("alpha", "beta")) + lm.Constant("gamma"),
        lm.GaussianPrior(mean=0, std=[5, 5, 10]),
        lm.Likelihood(
            [-1.2, 1.3, 3.1, 4.1], [11.2, 16.1, 10.2, 13.5], [0.2, 0.2, 0.3, 0.3]
        ),
    )
    return lm.MarginalPosterior(model, {"omega": stats.loguniform(0.1, 100)})


def textbook(y, M, C, mu, Lambda):
    """a, A and ln N(y | b, B), by conditioning the joint Gaussian."""
    B = C + M @ Lambda @ M.T
    gain = np.linalg.solve(B, M @ Lambda).T
    log_z = stats.multivariate_normal(M @ mu, B, allow_singular=True).logpdf(y)
    return mu + gain @ (y - M @ mu), Lambda - gain @ M @ Lambda, log_z


def covariance(rng, size):
    root = rng.normal(size=(size, size + 3))
    return root @ root.T / size


def wave(size=12, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    x, sigma = np.sort(rng.uniform(0, 20, size)), noise * rng.uniform(0.7, 1.4, size)
    return x, 2 * np.sin(2 * np.pi * x / 6) + 1 + sigma * rng.normal(size=size), sigma


WAVE = lm.Sinusoid(period="P") + lm.Constant()


def wave_design(x, P):
    return np.column_stack([np.cos(2 * np.pi * x / P), np.sin(2 * np.pi * x / P), x**0])


def wave_model(*data, prior=None, **options):
    prior = prior or lm.GaussianPrior(std=3)
    return lm.LinearGaussianModel(
        WAVE, prior, lm.Likelihood(*(data or wave()), **options)
    )


KERNELS = {"normal": reduce_by_normal_equations, "qr": reduce_by_householder}


def as_batch(values):
    columns = np.broadcast_arrays(*(np.asarray(v, float) for v in values.values()))
    return {name: c.reshape(-1, 1) for name, c in zip(values, columns, strict=True)}


def traced_route(model, **values):
    """The route of a large batch, however few the values are."""
    return router_of(model).for_large_batches(as_batch(values))


def by_kernel(model, kernel, **values):
    """ln p(y) from one compiled method alone, with NaN where it has doubts."""
    route, batch = traced_route(model, **values), as_batch(values)
    out = np.empty(len(next(iter(batch.values()))))
    inputs = route.compiled.inputs(route.sources, batch, len(out))
    route.compiled.program.run(KERNELS[kernel], inputs, EXACT, out)
    return out


def assert_paths(model, expected, tolerance=1e-7, *, may_decline=(), **values):
    """The careful path, a scalar call, a batch, the stack of QRs and both kernels.

    Only the kernels in ``may_decline`` may answer NaN.
    """
    assert np.isclose(
        model.marginalize(**values).log_evidence, expected, 1e-10, tolerance
    )
    assert np.isclose(
        model.log_marginal_likelihood(**values), expected, 1e-10, tolerance
    )
    if values:
        many = {
            name: value * np.append(np.linspace(1.01, 1.02, 20), 1)
            for name, value in values.items()
        }
        assert np.isclose(
            model.log_marginal_likelihood(**many)[-1], expected, 1e-10, tolerance
        )
        out = np.full(21, np.nan)
        route = traced_route(model, **many)
        route.uncompiled.settle(as_batch(many), out)
        assert np.isclose(out[-1], expected, 1e-10, tolerance)
        for kernel in KERNELS if route.compiled else ():
            found = by_kernel(model, kernel, **many)[-1]
            if not (kernel in may_decline and np.isnan(found)):
                assert np.isclose(found, expected, 1e-10, tolerance), kernel


def run_python(code, *arguments, cwd=None, **environment):
    """Run a script, or some code, in a fresh process, and return what it prints."""
    source = [str(code)] if isinstance(code, Path) else ["-c", code]
    done = subprocess.run(
        [sys.executable, *source, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=child_environment() | environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def child_environment():
    return os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}

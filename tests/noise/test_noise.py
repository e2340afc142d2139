import pickle

import numpy as np
import pytest
from celerite2 import terms
from numpy.testing import assert_allclose
from scipy import linalg

import linmarg as lm
from tests.reference import assert_paths, textbook, wave, wave_design, wave_model

x, y, sigma = wave(14)
x = np.random.default_rng(0).permutation(x)
x[3] = x[8]
M, U = wave_design(x, 6.1), np.random.default_rng(1).normal(size=(14, 2))
BANDS = [1 + sigma, 0.3 * np.cos(x[1:]), 0.1]
BANDED = np.diag(BANDS[0]) + sum(
    np.diag(np.broadcast_to(BANDS[abs(k)], 14 - abs(k)), k) for k in (-2, -1, 1, 2)
)
KERNEL = terms.SHOTerm(sigma=1.2, rho=3.0, Q=2.0) + terms.RealTerm(a=0.5, c=0.2)
PROCESS = KERNEL.get_value(x[:, None] - x) + np.diag(sigma**2)


class Whitened(lm.Noise):
    def __init__(self, cov):
        self.lower = linalg.cholesky(cov, lower=True)

    def whiten(self, x, values):
        return linalg.solve_triangular(self.lower, values, lower=True)

    def log_determinant(self, x):
        return 2 * np.log(np.diag(self.lower)).sum()


FORMS = {
    "diagonal": (lm.DiagonalNoise(sigma), np.diag(sigma**2)),
    "dense": (lm.DenseNoise(BANDED), BANDED),
    "banded": (lm.BandedNoise(BANDS), BANDED),
    "low rank": (lm.LowRankNoise(sigma, U), np.diag(sigma**2) + U @ U.T),
    "celerite": (lm.CeleriteNoise(KERNEL, sigma), PROCESS),
    "user": (Whitened(PROCESS), PROCESS),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("varies", [{}, {"scale": 1.5}, {"scale": 1.5, "jitter": 0.4}])
def test_equals_its_dense_form(form, gaps, varies):
    noise, C = FORMS[form]
    options = {name: name for name in varies}
    if form == "user" and "jitter" in varies:
        with pytest.raises(TypeError, match="jitter"):
            wave_model(x, y, noise=noise, **options)
        return
    kept = ~(np.isin(np.arange(14), [0, 4, 5, 9]) & gaps)
    C = varies.get("scale", 1) ** 2 * C + varies.get("jitter", 0) ** 2 * np.eye(14)
    C, design, data = C[np.ix_(kept, kept)], M[kept], y[kept]
    model = wave_model(x, np.ma.array(y, mask=~kept), noise=noise, **options)
    a, _, expected = textbook(data, design, C, np.zeros(3), 9 * np.eye(3))
    assert_paths(model, expected, P=6.1, **varies)
    assert_paths(pickle.loads(pickle.dumps(model)), expected, P=6.1, **varies)
    evidence, B = model.marginalize(P=6.1, **varies).evidence, C + 9 * design @ design.T
    assert_allclose(evidence.cov, B, atol=1e-10)
    assert_allclose(evidence.std**2, np.diag(B))
    assert_allclose(B @ evidence.solve(data), data, atol=1e-10)
    white, residual = model.residuals(P=6.1, **varies), data - design @ a
    assert np.isnan(white[~kept]).all()
    assert np.nansum(white**2) == pytest.approx(residual @ np.linalg.solve(C, residual))
    left_out, inverse = model.leave_one_out(P=6.1, **varies), np.linalg.inv(B)
    assert_allclose(left_out.std[kept], np.diag(inverse) ** -0.5)
    assert_allclose(left_out.mean[kept], data - inverse @ data / np.diag(inverse))


@pytest.mark.parametrize("form", FORMS)
def test_the_public_protocol(form):
    noise, C = FORMS[form]
    W = noise.whiten(x, np.eye(14))
    assert_allclose(W @ C @ W.T, np.eye(14), atol=1e-11)
    assert noise.log_determinant(x) == pytest.approx(np.linalg.slogdet(C)[1])


def test_hyperparameters_are_ordinary_parameters():
    noise = lm.CeleriteNoise(
        lambda amp, rho: terms.SHOTerm(sigma=amp, rho=rho, Q=1.0), sigma
    )
    model = wave_model(x + 2.46e6, y, noise=noise)
    C = terms.SHOTerm(sigma=0.7, rho=2.0, Q=1.0).get_value(x[:, None] - x) + np.diag(
        sigma**2
    )
    assert model.parameters == ("P", "amp", "rho")
    assert_paths(
        model, textbook(y, M, C, np.zeros(3), 9 * np.eye(3))[2], P=6.1, amp=0.7, rho=2.0
    )


def test_singular_structured_noise():
    errors = np.where(np.arange(14) < 3, 0, sigma)
    steps = np.diff(np.eye(14), axis=0)
    walk = steps.T @ steps
    for noise, C in (
        (lm.LowRankNoise(errors, U), np.diag(errors**2) + U @ U.T),
        (lm.BandedNoise([np.diag(walk), -1]), walk),
    ):
        expected = textbook(y, M, C, np.zeros(3), 9 * np.eye(3))[2]
        assert_paths(wave_model(x, y, noise=noise), expected, P=6.1)


def test_fixed_noise_is_factored_once(monkeypatch):
    calls, original = [], linalg.lapack.dpotrf
    monkeypatch.setattr(
        linalg.lapack, "dpotrf", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    model = wave_model(x, y, cov=PROCESS, scale="f")
    model.marginalize(P=3, f=1.1)
    model.marginalize(P=4, f=1.2)
    model.log_marginal_likelihood(P=np.arange(1, 99), f=2)
    assert len(calls) == 1


def test_a_bad_whitener_is_named():
    class Broken(Whitened):
        def whiten(self, x, values):
            return values[1:]

    with pytest.raises(ValueError, match=r"Broken.whiten's result has shape"):
        wave_model(x, y, noise=Broken(PROCESS)).marginalize(P=1)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        lm.Likelihood(x, y, noise=lm.BandedNoise([sigma, 5]))

"""Native kernels, groups and predictions, against dense algebra and celerite2."""

import pickle

import astropy.units as u
import mpmath as mp
import numpy as np
import pytest
from celerite2 import terms
from scipy import stats

import linmarg as lm
from linmarg.kernels import SHO, Exponential, Matern32, Rotation
from linmarg.model.routes.uncompiled import Uncompiled

RNG = np.random.default_rng(3)
# Unsorted, with a repeated time and a long gap, at a Julian date.
T = (
    RNG.permutation(np.r_[RNG.uniform(0, 30, 18), 7.0, 7.0, RNG.uniform(9000, 9020, 5)])
    + 2.45e6
)
SIGMA, Y = RNG.uniform(0.2, 0.5, 25), RNG.normal(3, 1.5, 25)
LABELS = RNG.choice(["a", "b"], 25)
TABLE = {"t": T, "instrument": LABELS}
BASIS = lm.Constant() + lm.Sinusoid(period="P", x0=2.45e6).on("t")
PRIOR = lm.GaussianPrior(std=4)
KERNELS = {
    "exponential": (
        Exponential("s", "r"),
        lambda s, r: terms.RealTerm(a=s**2, c=1 / r),
    ),
    "ringing": (SHO("s", "r", 3), lambda s, r: terms.SHOTerm(sigma=s, rho=r, Q=3)),
    "creeping": (SHO("s", "r", 0.1), lambda s, r: terms.SHOTerm(sigma=s, rho=r, Q=0.1)),
    "matern": (
        Matern32("s", "r"),
        lambda s, r: terms.Matern32Term(sigma=s, rho=r, eps=1e-5),
    ),
    "sum": (
        Rotation("s", "r", 1.5, 2, 0.4) + Exponential(0.5, lambda r: 2 * r),
        lambda s, r: (
            terms.RotationTerm(sigma=s, period=r, Q0=1.5, dQ=2, f=0.4)
            + terms.RealTerm(a=0.25, c=0.5 / r)
        ),
    ),
}


def design(t, period):
    phase = 2 * np.pi * (t - 2.45e6) / period
    return np.column_stack([t * 0 + 1, np.cos(phase), np.sin(phase)])


def evidence(cov, period, kept=slice(None)):
    total = cov + 16 * design(T, period) @ design(T, period).T
    return stats.multivariate_normal(cov=total[kept][:, kept]).logpdf(Y[kept])


def model_of(kernel, sigma=SIGMA, **options):
    noise = lm.CeleriteNoise(kernel, sigma, column="t")
    return lm.LinearGaussianModel(
        BASIS, PRIOR, lm.Likelihood(TABLE, Y, noise=noise, **options)
    )


def in_lanes(model, monkeypatch, **values):
    """ln p(y) from a large batch, which must not need the uncompiled route."""
    with monkeypatch.context() as patch:
        patch.setattr(Uncompiled, "settle", None)
        batch = {name: np.full(2000, value) for name, value in values.items()}
        return model.log_marginal_likelihood(**batch)[-1]


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_mean_what_celerite2s_do(name, monkeypatch):
    native, theirs = KERNELS[name]
    sigma = np.where(np.arange(25) == 4, np.inf, SIGMA)
    options = {"groups": "instrument", "jitter": {"a": "j", "b": 0.3}, "scale": "k"}
    at = {"s": 1.2, "r": 6.0, "P": 4.4, "j": 0.6, "k": 1.1}
    cov = 1.21 * (theirs(1.2, 6.0).get_value(T[:, None] - T) + np.diag(SIGMA**2))
    cov += np.diag(np.where(LABELS == "a", 0.36, 0.09))
    expected = pytest.approx(evidence(cov, 4.4, np.isfinite(sigma)), abs=1e-7)
    model = (
        pickle.loads(pickle.dumps(model_of(native, sigma, **options)))
        if name != "sum"
        else model_of(native, sigma, **options)
    )
    assert model.marginalize(**at).log_evidence == expected
    assert in_lanes(model, monkeypatch, **at) == expected
    assert model_of(theirs, sigma, **options).log_marginal_likelihood(**at) == expected


@pytest.mark.parametrize(
    "quality", [1e-4, 0.3, 0.5 - 1e-12, 0.5, 0.5 + 1e-12, 0.7, 1e4]
)
def test_an_oscillator_matches_high_precision(quality, monkeypatch):
    with mp.workdps(80):
        damping = mp.pi / 6 / quality
        rate = (
            damping * mp.sqrt(mp.mpc(4 * mp.mpf(quality) ** 2 - 1)) + mp.mpf(10) ** -30
        )

        def kernel(lag):
            wave = mp.cos(rate * lag) + damping * mp.sin(rate * lag) / rate
            return mp.re(mp.exp(-damping * lag) * wave)

        columns = mp.matrix(design(T, 4.4).tolist())
        total = mp.matrix([[kernel(abs(mp.mpf(a) - b)) for a in T] for b in T])
        total += mp.diag([mp.mpf(s) ** 2 for s in SIGMA]) + 16 * columns * columns.T
        squares = (mp.matrix(Y).T * mp.lu_solve(total, mp.matrix(Y)))[0]
        expected = -float(squares + mp.log(mp.det(2 * mp.pi * total))) / 2
    model, at = model_of(SHO(1, 6, "Q")), {"Q": quality, "P": 4.4}
    assert model.marginalize(**at).log_evidence == pytest.approx(expected, abs=1e-8)
    assert in_lanes(model, monkeypatch, **at) == pytest.approx(expected, abs=1e-8)


def test_a_process_serves_any_basis_beside_other_data(monkeypatch):
    class Awkward(lm.Basis):
        names, vectorized = ("w",), False

        def columns(self, x, width):
            return [np.exp(-(x - 2.45e6) / float(width))]

    data = [
        lm.Likelihood(T, 1e5 + Y, noise=lm.CeleriteNoise(Matern32("s", 4), SIGMA)),
        lm.Likelihood(T, 1e5 - Y, SIGMA, jitter="s"),
        lm.Likelihood(
            T, 1e5 + Y[::-1], noise=lm.CeleriteNoise(Exponential(1, 2), SIGMA)
        ),
    ]
    model = lm.LinearGaussianModel(
        lm.Constant() + Awkward(), lm.GaussianPrior(std=1e6), data
    )
    for width in 20.0, 1e9:  # The second is nearly the constant, and needs the QR.
        expected = model.marginalize(s=0.8, width=width).log_evidence
        assert in_lanes(model, monkeypatch, s=0.8, width=width) == pytest.approx(
            expected, abs=1e-6
        )


@pytest.mark.parametrize("with_curve", [False, True])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("source", [0, 1])
def test_predictions_match_dense_conditioning(name, with_curve, source):
    new = np.r_[T[:2], T[0], 2.45e6 + np.array([50, -3, 12.5, 9010])]
    kernel = KERNELS[name][1](1.2, 6.0).get_value
    old_columns, new_columns = design(T, 4.4), design(new, 4.4) * with_curve
    total = (
        kernel(T[:, None] - T) + np.diag(SIGMA**2) + 16 * old_columns @ old_columns.T
    )
    cross = kernel(new[:, None] - T) + 16 * new_columns @ old_columns.T
    cov = kernel(new[:, None] - new) + 16 * new_columns @ new_columns.T
    cov -= cross @ np.linalg.solve(total, cross.T)
    found = model_of(KERNELS[name][source]).predict_process(
        new, with_curve=with_curve, s=1.2, r=6.0, P=4.4
    )
    assert found.mean == pytest.approx(cross @ np.linalg.solve(total, Y), abs=1e-7)
    assert found.std == pytest.approx(np.sqrt(np.diag(cov)), abs=1e-7)
    assert found.cov == pytest.approx(cov, abs=1e-6)


def test_a_long_prediction_needs_no_dense_matrix():
    t = np.arange(200_000.0)
    data = lm.Likelihood(
        t, np.sin(t / 50), noise=lm.CeleriteNoise(Matern32(1, 80), 0.01)
    )
    found = lm.LinearGaussianModel(lm.Constant(), PRIOR, data).predict_process(
        t[:-1] + 0.5, with_curve=True
    )
    assert found.mean == pytest.approx(np.sin((t[:-1] + 0.5) / 50), abs=0.01)
    assert np.std(
        (found.sample(1, rng=0)[0] - found.mean) / found.std
    ) == pytest.approx(1, abs=0.02)


COV = np.exp(-np.abs(T[:, None] - T) / 5)
BANDED = np.diag(SIGMA**2) + 0.01 * (np.eye(25, k=1) + np.eye(25, k=-1))
FORMS = [
    (lm.DiagonalNoise(SIGMA), np.diag(SIGMA**2)),
    (lm.DenseNoise(COV), COV),
    (lm.BandedNoise([SIGMA**2, 0.01]), BANDED),
    (lm.LowRankNoise(SIGMA, Y), np.diag(SIGMA**2) + np.outer(Y, Y)),
    (lm.CeleriteNoise(Exponential(1, 5), column="t"), COV),
]


@pytest.mark.parametrize(("noise", "cov"), FORMS)
def test_each_group_has_its_own_scale_and_jitter(noise, cov):
    levels = {"scale": {"a": "k", "b": 2}, "jitter": {"a": 0.2, "b": lambda k: k / 2}}
    data = lm.Likelihood(TABLE, Y, noise=noise, groups="instrument", **levels)
    scale, jitter = np.where(LABELS == "a", [[1.5], [0.2]], [[2], [0.75]])
    expected = evidence(np.outer(scale, scale) * cov + np.diag(jitter**2), 4.4)
    model = lm.LinearGaussianModel(BASIS, PRIOR, data)
    assert model.marginalize(k=1.5, P=4.4).log_evidence == pytest.approx(expected)
    assert model.log_marginal_likelihood(k=[1, 1.5], P=4.4)[1] == pytest.approx(
        expected
    )


def test_a_dense_matrix_with_a_jitter_is_not_factored_for_each_sample(monkeypatch):
    model = lm.LinearGaussianModel(
        BASIS, PRIOR, lm.Likelihood(TABLE, Y, cov=COV, jitter="j")
    )
    expected = evidence(COV + 0.09 * np.eye(25), 4.4)
    assert in_lanes(model, monkeypatch, j=0.3, P=4.4) == pytest.approx(
        expected, abs=1e-8
    )
    careful = model.marginalize(j=1e-5, P=4.4).log_evidence
    assert model.log_marginal_likelihood(j=1e-5, P=4.4) == pytest.approx(
        careful, rel=1e-9
    )


def test_bad_settings_and_labels_are_named():
    with pytest.raises(ValueError, match=r"SHO's rho is -1.0"):
        SHO(1, -1, 1)
    with pytest.raises(ValueError, match=r"Exponential's tau is -2.0"):
        model_of(Exponential(1, "r")).log_marginal_likelihood(r=[1, -2], P=3)
    with pytest.raises(TypeError, match="groups="):
        lm.Likelihood(TABLE, Y, SIGMA, jitter={"a": 1})
    with pytest.raises(ValueError, match=r"no entry for the group 'b'.*'B'"):
        lm.Likelihood(TABLE, Y, SIGMA, groups="instrument", jitter={"a": 1, "B": 2})
    with pytest.raises(ValueError, match="no process"):
        lm.LinearGaussianModel(
            BASIS, PRIOR, lm.Likelihood(TABLE, Y, 1)
        ).predict_process(T, P=3)


def test_quantities_are_converted_to_the_units_of_the_data():
    kernel = SHO(120 * u.cm / u.s, "r", 3) + Exponential(1, 48 * u.hour)
    noise = lm.CeleriteNoise(kernel, SIGMA / 1000 * u.km / u.s, column="t")
    data = lm.Likelihood({"t": T * u.day}, Y * u.m / u.s, noise=noise)
    found = lm.LinearGaussianModel(BASIS, PRIOR, data).log_marginal_likelihood(
        r=144 * u.hour, P=4.4
    )
    plain = model_of(SHO(1.2, 6, 3) + Exponential(1, 2))
    assert found == pytest.approx(plain.log_marginal_likelihood(P=4.4))
    with pytest.raises(TypeError, match="unit"):
        lm.Likelihood(TABLE, Y, noise=noise)

import json

import mpmath as mp
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from numpy.testing import assert_allclose
from radvel.kepler import rv_drive
from scipy import stats

import linmarg as lm
from benchmarks.accuracy import log_evidence, orbit_curve
from benchmarks.peers import stars
from benchmarks.peers.with_linmarg import model_of
from linmarg import orbits
from tests.compiler import columns
from tests.reference import ROOT, assert_paths, textbook, wave

t, y, sigma = wave(10)
ORBIT = {"P": 7.3, "e": 0.6, "omega": 1.1, "M0": 2.5}


def compiled_columns(basis, x, **values):
    """What the compiled filler writes, read straight from its buffer."""
    return columns.compiled_columns(
        lambda **v: basis.columns(x, **v), len(x), **values
    )[:, 0]


MEANS = np.concatenate(
    [np.linspace(-np.pi, np.pi, 4001), np.geomspace(1e-18, 1, 500), [0]]
)
ECCENTRICITIES = [
    0,
    1e-9,
    *np.linspace(0.05, 0.95, 19),
    0.99,
    0.999,
    1 - 1e-6,
    1 - 1e-12,
    1 - 2**-53,
]


@pytest.mark.parametrize("e", ECCENTRICITIES)
def test_both_solvers_satisfy_keplers_equation(e):
    for means in MEANS, MEANS + 4 * np.pi:
        E = orbits.solve_kepler(means, e)
        assert np.abs(E - e * np.sin(E) - means).max() < 1e-14
    basis = lm.LinearKeplerian(period=1, eccentricity="e", phase=0)
    turns = MEANS / (2 * np.pi)
    careful = basis.design_matrix(turns, e=e).T
    assert_allclose(compiled_columns(basis, turns, e=e), careful, 0, 4e-15)


@pytest.mark.parametrize("e", [0, 0.3, 0.999, 1 - 1e-10])
def test_curve_against_mpmath(e):
    times = np.concatenate([t + 2_460_000, np.geomspace(1e-16, 1e-2, 8)])
    values = ORBIT | {"e": e, "M0": 0.0}
    with mp.workdps(40):
        expected = np.array(orbit_curve(times, **values), float)
    assert_allclose(
        lm.Keplerian().design_matrix(times, **values)[:, 0], expected, 0, 1e-14
    )
    assert_allclose(
        compiled_columns(lm.Keplerian(), times, **values)[0], expected, 0, 1e-14
    )


@pytest.mark.parametrize("e", [0, 0.4, 0.9])
def test_curve_equals_radvels(e):
    values = ORBIT | {"e": e}
    peri = orbits.time_of_periastron(values, t_ref=3)
    elements = np.array([values["P"], peri, e, values["omega"], 1.0])
    expected = rv_drive(t, elements)
    assert_allclose(
        lm.Keplerian(t_ref=3).design_matrix(t, **values)[:, 0], expected, atol=1e-9
    )


def test_jitter_and_the_jokers_prior_against_mpmath():
    linear, _ = orbits.joker_priors(1, 100, 30.0, max_K=200)
    data = lm.Likelihood(t, y, sigma, jitter="s")
    model = lm.LinearGaussianModel(
        lm.Keplerian() + lm.Constant("v0"),
        linear * lm.GaussianPrior(std={"v0": 9}),
        data,
    )
    for P in 7.3, 1.1:
        values = ORBIT | {"P": P}
        width = min(30 * (P / 365.25) ** (-1 / 3) / 0.8, 200)
        with mp.workdps(40):
            errors = [mp.hypot(s, 0.7) for s in sigma]
            expected = log_evidence(
                [orbit_curve(t, **values), [1] * 10],
                y.tolist(),
                errors,
                [0, 0],
                [width, 9],
            )
        assert_paths(model, float(expected), 1e-9, s=0.7, **values)


def test_linear_omega_circular_orbits_and_fixed_periods():
    values = {name: ORBIT[name] for name in ("P", "e", "M0")}
    two = lm.LinearKeplerian().design_matrix(t, **values)
    assert_allclose(
        two @ [np.cos(1.1), np.sin(1.1)], lm.Keplerian().design_matrix(t, **ORBIT)[:, 0]
    )
    data, prior = lm.Likelihood(t, y, sigma), lm.GaussianPrior(std=2)
    circle = lm.LinearGaussianModel(
        lm.LinearKeplerian(period=6, eccentricity=0), prior, data
    )
    assert_paths(
        circle,
        lm.LinearGaussianModel(
            lm.Sinusoid(period=6), prior, data
        ).log_marginal_likelihood(),
        M0=0.4,
    )


@pytest.mark.parametrize("bad", [{"e": 1.0}, {"e": -0.1}, {"P": 0.0}, {"P": -2.0}])
def test_unbound_orbits_are_errors(bad):
    model = lm.LinearGaussianModel(
        lm.Keplerian(), lm.GaussianPrior(std=1), lm.Likelihood(t, y, sigma)
    )
    many = {name: [ORBIT[name]] * 20 + [value] for name, value in bad.items()}
    for call in (
        lambda: lm.Keplerian().design_matrix(t, **ORBIT | bad),
        lambda: model.log_marginal_likelihood(**ORBIT | bad),
        lambda: model.log_marginal_likelihood(**ORBIT | many),
    ):
        with pytest.raises(
            ValueError, match="eccentricity is" if "e" in bad else "period is"
        ):
            call()


def thiele_innes(a, i, omega, node):
    (so, sn), (co, cn) = np.sin([omega, node]), np.cos([omega, node])
    rows = [co * cn - so * sn * np.cos(i), co * sn + so * cn * np.cos(i)]
    rows += [-so * cn - co * sn * np.cos(i), -so * sn + co * cn * np.cos(i)]
    return dict(zip("ABFG", a * np.array(rows), strict=True))


def test_astrometry_jointly_with_a_double_lined_binary():
    psi, factor = np.random.default_rng(0).uniform(-3, 3, (2, 10))
    scans = {"t": t * u.day, "psi": np.degrees(psi) * u.deg, "parallax_factor": factor}
    sky = lm.FiveParameterAstrometry(t_ref=5) + lm.ThieleInnes()
    data = [
        lm.Likelihood(scans, y, sigma, basis=sky),
        lm.Likelihood(t, y, sigma, basis=lm.Keplerian(name="K1") + lm.Constant()),
        lm.Likelihood(t, -y, sigma, basis=lm.Keplerian(name="K2") + lm.Constant()),
    ]
    model = lm.LinearGaussianModel(None, lm.GaussianPrior(std=2), data)
    E = orbits.solve_kepler(2 * np.pi * t / 7.3 - 2.5, 0.6)
    X, Y, sin, cos, years = (
        np.cos(E) - 0.6,
        0.8 * np.sin(E),
        np.sin(psi),
        np.cos(psi),
        (t - 5) / 365.25,
    )
    M = np.zeros((30, 12))
    M[:10, :9] = np.transpose(
        [sin, cos, factor, years * sin, years * cos, X * cos, X * sin, Y * cos, Y * sin]
    )
    M[10:20, 9] = M[20:, 11] = orbit_curve(t, **ORBIT)
    M[10:, 10] = 1
    expected = textbook(
        np.r_[y, y, -y], M, np.diag(np.tile(sigma**2, 3)), np.zeros(12), 4 * np.eye(12)
    )[2]
    assert_paths(model, expected, **ORBIT)


def test_campbell_elements_invert_the_constants():
    truth = np.random.default_rng(0).uniform(0, 1, (4, 200)) * [
        [9],
        [np.pi],
        [2 * np.pi],
        [np.pi],
    ]
    assert_allclose(orbits.campbell_elements(thiele_innes(*truth)), truth, atol=1e-9)


def test_folding_keeps_the_curve():
    columns = {name: [value] * 2 for name, value in ORBIT.items()}
    samples = lm.Samples(columns | {"K": [3, -2], "omega": [1, 5]})
    folded = orbits.fold_amplitude(samples)
    model = lm.LinearGaussianModel(
        lm.Keplerian(), lm.GaussianPrior(std=1), lm.Likelihood(t, y, sigma)
    )
    assert_allclose(folded["K"], [3, 2])
    assert_allclose(folded["omega"], [1, 5 - np.pi])
    assert_allclose(model.curves(t, folded), model.curves(t, samples))


def test_mass_function():
    expected = (
        7.3 * u.day * (20 * u.km / u.s) ** 3 * 0.8**3 / (2 * np.pi * constants.G)
    ).to_value(u.Msun)
    assert orbits.mass_function(
        ORBIT | {"K": -20}, velocity_unit="km/s"
    ) == pytest.approx(expected)
    known = lm.Samples(
        {"P": [7.3 * 24], "e": [0.6], "K": [20]}, units={"P": "h", "K": "km / s"}
    )
    assert orbits.mass_function(known) == pytest.approx(expected)
    with pytest.raises(ValueError, match="velocity_unit"):
        orbits.mass_function(ORBIT | {"K": 20})


def test_joker_priors():
    linear, priors = orbits.joker_priors(2, 200, 30, suffix="_b")
    assert (linear.names, linear.parameters) == (("K_b",), ("P_b", "e_b"))
    assert priors["e_b"].mean() == stats.beta(0.867, 3.03).mean()
    assert priors["P_b"].median() == pytest.approx(20)
    with pytest.raises(ValueError, match="max_K"):
        orbits.joker_priors(2, 200, 30_000)


@pytest.mark.parametrize("case", stars.CASES)
def test_likelihood_equals_that_of_thejoker(case):
    theirs = json.loads((ROOT / "tests/saved/thejoker.json").read_text())["values"]
    ours = model_of(stars.star(8), case).log_marginal_likelihood(**stars.draws(12))
    assert_allclose(ours, theirs[case], rtol=1e-8)

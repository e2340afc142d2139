"""Posteriors of data with a family, against quadrature and plain optimizers."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import linmarg as lm
from linmarg.families import Censored, Family, Poisson, StudentT

X = np.linspace(0, 1, 24)
WIDE = lm.GaussianPrior(std=5)
COUNTS = np.random.default_rng(0).poisson(20 * np.exp(-X / 0.3) + 2)
TAU = {"tau": stats.uniform(0.1, 0.9)}


class Decay(lm.Basis):
    names = ("a",)

    def columns(self, x, tau):
        return [np.exp(-x / tau)]


class Contaminated(Family):
    def log_density(self, y, mean, sigma):
        squares = ((y - mean) / sigma) ** 2
        both = np.logaddexp(np.log(0.8) - squares / 2, np.log(0.02) - squares / 200)
        return both - np.log(np.sqrt(2 * np.pi) * sigma)


class Overdispersed(Family):
    def log_density(self, y, mean, k):
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        return ways + y * np.log(mean / (mean + k)) + k * np.log(k / (mean + k))


def posterior(basis, data, priors=None, prior=WIDE, **options):
    model = lm.LinearGaussianModel(basis, prior, data)
    return lm.MarginalPosterior(model, priors, **options)


def decay(y=COUNTS, priors=TAU, **options):
    data = lm.Likelihood(X, y, family=Poisson())
    return posterior(Decay() + lm.Constant(), data, priors, **options)


def grid(*axes):
    """Midpoints that broadcast, with a last axis for the rows, and ln of a cell."""
    points = [low + (np.arange(n) + 0.5) * (high - low) / n for low, high, n in axes]
    cell = sum(np.log((high - low) / n) for low, high, n in axes)
    return *(axis[..., None] for axis in np.ix_(*points)), cell


def assert_matches(samples, log_density, cell, **columns):
    log_density = log_density[..., None]
    assert samples.reliable
    total = special.logsumexp(log_density)
    assert samples.log_evidence == pytest.approx(total + cell, abs=0.04)
    weights = np.exp(log_density - total)
    for name, values in columns.items():
        mean = np.sum(weights * values)
        std = np.sqrt(np.sum(weights * (values - mean) ** 2))
        error = std / np.sqrt(samples.effective_sample_size)
        assert samples[name].mean() == pytest.approx(mean, abs=4 * error)
        assert samples[name].std() == pytest.approx(std, rel=0.15)


def test_two_counts_in_all_with_bounds():
    y = np.isin(np.arange(24), [1, 9]) * 1
    a, c, tau, cell = grid((0, 4, 90), (0, 0.7, 70), (0.1, 1, 12))
    density = stats.poisson.logpmf(y, a * np.exp(-X / tau) + c).sum(-1)
    prior = stats.halfnorm.logpdf(a, 0, 5) - np.log(2 * 0.9)
    priors = TAU | {"offset": stats.uniform(0, 2)}
    found = decay(y, priors, bounds={"a": (0, None)}).sample(1000, rng=0)
    assert_matches(found, density + prior[..., 0], cell, a=a, offset=c, tau=tau)
    assert found.diagnostics["laplace_correction"] > 0.1


@pytest.mark.parametrize("rows", [[], [0, 1, 3]])
def test_a_rate_is_never_negative(rows):
    y = np.isin(np.arange(24), rows) * 1
    first, last, cell = grid((0, 2, 200), (0, 1.5, 200))
    density = stats.poisson.logpmf(y, first + (last - first) * X).sum(-1)
    prior = stats.norm.logpdf(first, 0, 5) + stats.norm.logpdf(last - first, 0, 5)
    target = posterior(lm.Polynomial(1), lm.Likelihood(X, y, family=Poisson()))
    found = target.sample(1000, rng=0)
    assert_matches(found, density + prior[..., 0], cell, c0=first, c1=last - first)
    assert min(found["c0"].min(), (found["c0"] + found["c1"]).min()) >= 0


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_two_lines_through_the_points_are_both_found():
    x = 2 * X - 1
    y = np.resize([2, -2], 24) * x + np.random.default_rng(2).normal(0, 0.1, 24)
    b, m, cell = grid((-2, 2, 200), (-3, 3, 300))
    density = stats.t.logpdf(y, 1, b + m * x, 0.1).sum(-1)
    density += (stats.norm.logpdf(b, 0, 5) + stats.norm.logpdf(m, 0, 5))[..., 0]
    target = posterior(lm.Polynomial(1), lm.Likelihood(x, y, 0.1, family=StudentT(1)))
    found = target.sample(2000, rng=0)
    assert_matches(found, density, cell, c1=m)
    assert 0.05 < np.mean(found["c1"] > 0) < 0.95
    best = target.optimize(rng=0)
    assert best["c1"] * best.rivals[0]["c1"] == pytest.approx(-4, abs=0.5)


def test_both_signs_of_a_rician_signal_are_found():
    class Rician(Family):
        def log_density(self, y, mean, sigma):
            bessel = np.log(special.i0e(y * mean / sigma**2))
            return np.log(y / sigma**2) - (y - abs(mean)) ** 2 / (2 * sigma**2) + bessel

    y = stats.rice.rvs(6, size=24, random_state=1)
    c, cell = grid((-9, 9, 900))
    density = stats.rice.logpdf(y, abs(c)).sum(-1) + stats.norm.logpdf(c, 0, 5)[..., 0]
    target = posterior(lm.Constant(), lm.Likelihood(X, y, 1, family=Rician()))
    assert_matches(target.sample(500, rng=0), density, cell, offset=c)


def test_columns_that_rounding_cannot_tell_apart_are_flagged():
    data = lm.Likelihood(X + 2000, np.sin(9 * X), 1, family=Censored(upper=X < 0))
    target = posterior(lm.Polynomial(3), data, prior=lm.GaussianPrior(std=1e9))
    with pytest.warns(lm.SamplingWarning, match="nearly alike"):
        target.log_prob([])
    with pytest.warns(lm.SamplingWarning, match="nearly alike"):
        assert not target.sample(10, rng=0).reliable


def test_a_parameter_of_ones_own_family_with_a_constraint_and_a_factor():
    y = np.random.default_rng(0).negative_binomial(2, 0.5, 24)
    c, k, cell = grid((0, 8, 200), (1, 5, 80))
    density = stats.nbinom.logpmf(y, k, k / (k + c)).sum(-1)
    density += (stats.norm.logpdf(c, 0, 5) - np.log(4) - k / 2)[..., 0]
    target = posterior(
        lm.Constant(),
        lm.Likelihood(X, y, family=Overdispersed()),
        {"k": stats.uniform(1, 8)},
        constraint=lambda k: k < 5,
        log_factor=lambda k: -k / 2,
    )
    found = target.sample(500, start={"k": 2}, rng=0)
    assert_matches(found, density, cell, offset=c, k=k)


def test_data_sets_of_three_kinds_with_a_masked_row():
    y, upper = np.array([2.0, 3.5, 99, 1.0]), np.array([False, False, False, True])
    x, mask = np.arange(4), y == 99
    data = [
        lm.Likelihood(x, np.ma.array([1, 4, -1, 2], mask=mask), family=Poisson()),
        lm.Likelihood(x, np.ma.array(y, mask=mask), 1.0, family=Censored(upper=upper)),
        lm.Likelihood([0], [3.0], 0.3, scale=2, jitter=0.8, mean=0.5),
    ]
    c, cell = grid((0, 8, 400))
    density = stats.poisson.logpmf([1, 4, 2], c).sum(-1)
    density += stats.norm.logpdf([2, 3.5, 2.5], c).sum(-1)
    density += (stats.norm.logcdf(1, c) + stats.norm.logpdf(c, 0, 5))[..., 0]
    found = posterior(lm.Constant(), data).sample(1000, rng=0)
    assert_matches(found, density, cell, offset=c)


def test_with_no_limits_it_is_the_gaussian_answer():
    y = 3 * np.exp(-X / 0.3) + np.random.default_rng(0).normal(0, 0.2, 24)
    priors = TAU | {"s": stats.loguniform(0.01, 1), "w": 4.0}
    prior = lm.GaussianPrior([1, 0.1], std=["w", 2])
    plain, same = (
        posterior(
            Decay() + lm.Constant(),
            lm.Likelihood(X, y, 0.05, jitter="s", family=family),
            priors,
            prior,
        )
        for family in (None, Censored(upper=X < 0))
    )
    points = [[0.2, 0.1], [0.7, 0.5], [5, 0.5]]
    for _ in range(10):  # A Gaussian model would be compiled by now.
        found = same.log_prob(np.array(points))
    np.testing.assert_allclose(found, plain.log_prob(points), atol=1e-7)
    copy = pickle.loads(pickle.dumps(same))
    assert copy.log_prob(points[0]) == pytest.approx(found[0])
    for kind in "likelihood", "posterior", "marginal":
        theirs, ours = plain.optimize(kind, rng=0), same.optimize(kind, rng=0)
        assert ours.reliable
        for name in "a", "offset", "tau", "s":
            error = theirs.errors[name]
            assert ours[name] == pytest.approx(theirs[name], abs=0.01 * error)
            assert ours.errors[name] == pytest.approx(error, rel=0.15)


def test_the_best_fit_of_counts_and_its_covariance():
    def rate(v):
        return v[0] * np.exp(-X / v[2]) + v[1]

    def half_deviance(v):
        return special.kl_div(COUNTS, rate(v)).sum()

    options = {"xatol": 1e-8, "fatol": 1e-12}
    top = optimize.minimize(
        half_deviance, [20, 2, 0.3], method="Nelder-Mead", options=options
    )
    steps = np.diag(top.x * 1e-3)
    hessian = [
        [
            sum(
                s * t * half_deviance(top.x + s * u + t * v)
                for s in (1, -1)
                for t in (1, -1)
            )
            / (4 * u.sum() * v.sum())
            for u in steps
        ]
        for v in steps
    ]
    best = decay().optimize("likelihood", rng=0)
    assert best.reliable
    assert (best.chi2, best.dof) == (pytest.approx(2 * top.fun, abs=1e-4), 21)
    assert (np.abs(best.gaussian.mean - top.x) < 0.01 * best.gaussian.std).all()
    np.testing.assert_allclose(best.gaussian.cov, np.linalg.inv(hessian), rtol=0.01)


def test_a_best_fit_on_a_bound_says_so():
    target = decay(priors={"tau": 0.3}, bounds={"offset": (6, None)})
    with pytest.warns(lm.FitWarning, match="lie on a bound"):
        best = target.optimize("likelihood")
    top = optimize.minimize_scalar(
        lambda a: special.kl_div(COUNTS, a * np.exp(-X / 0.3) + 6).sum(), (5, 20)
    )
    assert (best["a"], best["offset"]) == pytest.approx((top.x, 6), abs=1e-3)


def test_a_wrong_model_of_counts_is_noticed():
    target = posterior(lm.Constant(), lm.Likelihood(X, COUNTS, family=Poisson()))
    with pytest.warns(lm.FitWarning, match="quantile residuals"):
        target.sample(10, rng=0)


def test_counts_that_no_coefficients_allow():
    target = posterior(
        lm.Constant(),
        lm.Likelihood(X, COUNTS, family=Poisson()),
        bounds={"offset": (None, -1)},
    )
    with pytest.raises(ValueError, match="no coefficients were found"):
        target.sample(10, rng=0)


def test_a_density_with_a_kink_is_unreliable():
    class Kinked(Family):
        def log_density(self, y, mean, sigma):
            return -np.abs(y - mean) / sigma - np.log(2 * sigma)

    data = lm.Likelihood(X[1:], COUNTS[1:], 4.0, family=Kinked())
    with pytest.warns(lm.SamplingWarning):
        assert not posterior(lm.Constant(), data).sample(10, rng=0).reliable


def test_a_family_that_mixes_the_samples_of_a_batch_is_refused():
    class Mixing(Family):
        def log_density(self, y, mean, sigma):
            return -((y - mean) ** 2) / np.mean(sigma) ** 2

    data = lm.Likelihood(X, COUNTS, jitter="s", family=Mixing())
    target = posterior(lm.Constant(), data, {"s": stats.uniform(1, 5)})
    with pytest.raises(ValueError, match="each entry by itself"):
        target.log_prob([[2.0], [3.0]])


AT = {"a": 20.0, "offset": 2.0, "tau": 0.3}
EXACT = "marginalize marginalize_sequentially log_marginal_likelihood residuals"
EXACT += " value_and_gradient leave_one_out simulate"
REFUSED = [
    *(lambda t, name=name: getattr(t.model, name)(tau=0.3) for name in EXACT.split()),
    lambda t: t.model.log_marginal_likelihood(tau=np.linspace(0.1, 1, 5000)),
    lambda t: t.model.predict(X, tau=0.3),
    lambda t: t.model.predict_process(X, tau=0.3),
    lambda t: t.rejection_sample(10),
    lambda t: t.run_emcee(10),
    lambda t: t.complete([[0.3]]),
    lambda t: t.sample_counts(10),
    lambda t: lm.plot.fit(t.model, AT),
    lambda t: lm.plot.residuals(t.model, AT),
    lambda t: lm.plot.overview(t.model, AT),
    lambda t: lm.plot.phase_fold(t.model, AT, period=0.5),
    lambda t: lm.plot.curves(t.model, lm.Samples({k: [v] for k, v in AT.items()})),
    lambda t: lm.plot.scan(t.model, {"tau": X + 1}),
]


@pytest.mark.parametrize("call", REFUSED)
def test_no_gaussian_method_takes_a_family(call):
    with pytest.raises(TypeError, match=r"has a family.*MarginalPosterior"):
        call(decay())


def with_counts(other):
    data = [lm.Likelihood(X, COUNTS, family=Poisson()), other]
    return posterior(lm.Constant(), data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lm.Likelihood(X, COUNTS, 1, family=Poisson()), "takes no sigma"),
        (lambda: lm.Likelihood(X, COUNTS, jitter="s", family=Poisson()), "takes no"),
        (lambda: lm.Likelihood(X, X, family=Poisson()), "whole number"),
        (lambda: lm.Likelihood(X, X, family=StudentT(4)), "exactly one of sigma"),
        (lambda: lm.Likelihood(X, X, X, family=StudentT(4)), "error of zero"),
        (lambda: lm.Likelihood(X, 1j * X, 1, family=StudentT(4)), "complex"),
        (lambda: lm.Likelihood(X, [X, X], 1, family=StudentT(4)), "many curves"),
        (lambda: lm.Likelihood(X, X, cov=np.eye(24) + 1, family=StudentT(4)), "corr"),
        (lambda: with_counts(lm.Likelihood(X, X, cov=np.eye(24) + 1)), "correlated"),
        (lambda: decay(priors=TAU | {"a": stats.expon()}), "'a' cannot be combined"),
        (lambda: decay(prior=lm.GaussianPrior(cov=np.eye(2) + 1)), "cov="),
        (lambda: decay(prior=lm.GaussianPrior(std=np.inf)).log_prob(0.3), "wide"),
        (
            lambda: decay(
                priors=TAU | {"w": stats.uniform(1, 9)}, prior=lm.GaussianPrior(std="w")
            ).optimize(),
            "free width",
        ),
        (
            lambda: posterior(
                Decay().repeat(2), lm.Likelihood(X, COUNTS, family=Poisson()), TAU
            ),
            "repeat",
        ),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("y", [COUNTS + 1, np.array([COUNTS + 1, COUNTS + 2])])
def test_the_root_of_small_counts_as_sigma(y):
    with pytest.warns(lm.InputWarning, match="Poisson"):
        lm.Likelihood(X, y, np.sqrt(y))


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_the_line_of_hogg_bovy_and_lang(real_data):
    """The references are by quadrature."""
    every = np.genfromtxt(
        real_data / "outliers/line_outliers.csv", delimiter=",", names=True
    )
    good = every[4:]
    limits = Censored(upper=good["y"] < 345)
    for rows, y, family, evidence, slope, std in [
        (every, every["y"], StudentT(4), -129.070, 2.163, 0.138),
        (every, every["y"], Contaminated(), -118.863, 2.231, 0.121),
        (good, good["y"].clip(345), limits, -58.562, 2.548, 0.235),
    ]:
        data = lm.Likelihood(rows["x"], y, rows["sigma_y"], family=family)
        target = posterior(lm.Polynomial(1), data, prior=lm.GaussianPrior(std=[500, 5]))
        found = target.sample(1000, rng=0)
        assert found.reliable
        assert found.log_evidence == pytest.approx(evidence, abs=0.01)
        assert found["c1"].mean() == pytest.approx(slope, abs=0.12 * std)
        assert found["c1"].std() == pytest.approx(std, rel=0.1)

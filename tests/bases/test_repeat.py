"""A repeated basis is the same sum written by hand, with its results in order."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import linmarg as lm
from linmarg.fitting.objectives.objective import Objective

X = np.linspace(0, 10, 50)
Y = np.exp(-2 * (X - 3) ** 2) * 2 + np.exp(-2 * (X - 7) ** 2)
DATA = lm.Likelihood(X, Y + np.random.default_rng(0).normal(0, 0.3, 50), 0.3)
LINE = lm.GaussianLine("center", "width")
LINES = LINE.named("line").repeat(2, shared=["width"])
PRIORS = {"center": stats.uniform(0, 10), "width": 0.5}
AT = {"center_1": 3.1, "center_2": 6.5, "width": 0.5}
UNIT = lm.GaussianPrior(std=1)


def model_of(prior=UNIT, basis=LINES):
    return lm.LinearGaussianModel(basis, prior, DATA)


def test_names():
    planets = lm.Keplerian().repeat(2)
    assert planets.names == ("K_1", "K_2")
    assert planets.parameters[:5] == ("P_1", "e_1", "omega_1", "M0_1", "P_2")
    assert repr(LINES).endswith(".named('line').repeat(2, shared=('width',))")
    right = np.exp(-2 * (X[:, None] - [3.1, 6.5]) ** 2)
    assert LINES.design_matrix(X, **AT) == pytest.approx(right)
    model = model_of()
    mean = model.marginalize(**AT).posterior.mean
    assert model.predict(X, component="line_2", **AT).mean == pytest.approx(
        right[:, 1] * mean[1]
    )
    assert model.predict(X, component="line", **AT).mean == pytest.approx(right @ mean)


@pytest.mark.parametrize(
    ("prior", "mean", "std"),
    [
        (lm.GaussianPrior(std={"amplitude": 2, "offset": 3}), 0, [2, 2, 3]),
        (
            lm.GaussianPrior(std={"amplitude_2": 5, "amplitude": 2, "offset": 3}),
            0,
            [2, 5, 3],
        ),
        (
            lm.GaussianPrior({"amplitude": 1, "amplitude_1": 4}, std=2),
            [4, 1, 0],
            [2] * 3,
        ),
        (lm.GaussianPrior({"amplitude": "center"}, std=2), [3.1, 6.5, 0], [2] * 3),
        (
            lm.GaussianPrior(
                [1, 7], cov=np.diag([4, 9]), names=["amplitude", "offset"]
            ),
            [1, 1, 7],
            [2, 2, 3],
        ),
        (
            lm.GaussianPrior(
                std={"amplitude": lambda center, width: center * width, "offset": 3}
            ),
            0,
            [1.55, 3.25, 3],
        ),
        (
            lm.GaussianPrior(std={"amplitude": 2, "offset": 3})
            * lm.GaussianPrior(1, std={"amplitude_1": 5}),
            [1, 0, 0],
            [5, 2, 3],
        ),
    ],
)
def test_a_plain_name_serves_every_copy(prior, mean, std):
    model = pickle.loads(pickle.dumps(model_of(prior, LINES + lm.Constant())))
    columns = np.column_stack([LINES.design_matrix(X, **AT), np.ones(50)])
    cov = (columns * np.square(std)) @ columns.T + 0.09 * np.eye(50)
    right = stats.multivariate_normal(columns @ np.broadcast_to(mean, 3), cov)
    many = {name: np.full(1000, value) for name, value in AT.items()}
    assert model.log_marginal_likelihood(**AT) == pytest.approx(right.logpdf(DATA.y))
    assert model.log_marginal_likelihood(**many) == pytest.approx(right.logpdf(DATA.y))


def test_bounds_and_other_priors_under_plain_names():
    def at(priors, bounds):
        target = lm.MarginalPosterior(model_of(), PRIORS | priors, bounds=bounds)
        return target.log_prob([3.1, 5])

    full = {"amplitude_1": (0, None), "amplitude_2": (0, 1)}
    assert at({}, {"amplitude": (0, None), "amplitude_2": (0, 1)}) == at({}, full)
    assert at({}, full) != at({}, {"amplitude": (0, None)})
    full = dict.fromkeys(full, stats.expon())
    assert at({"amplitude": stats.expon()}, {}) == at(full, {}) != at({}, {})


def test_the_jokers_prior_follows_each_orbit():
    joker = lm.orbits.joker_priors(2, 100, 3)
    model = model_of(joker.linear, lm.Keplerian().repeat(2))
    first, second = (lm.orbits.joker_priors(2, 100, 3, suffix=s) for s in ("_1", "_2"))
    by_hand = model_of(first.linear * second.linear, model.basis)
    at = dict(zip(model.parameters, [5, 0.1, 1, 2, 50, 0.6, 3, 4], strict=True))
    assert model.log_marginal_likelihood(**at) == by_hand.log_marginal_likelihood(**at)
    assert len(lm.MarginalPosterior(model, joker.nonlinear).parameters) == 8


@pytest.mark.parametrize("method", ["sample", "rejection_sample"])
def test_samples_are_in_order(method, tmp_path):
    samples = getattr(lm.MarginalPosterior(model_of(), PRIORS), method)(200, rng=0)
    assert len(samples.modes) == 1
    found = samples.modes[0].median
    assert [found["center_1"], found["center_2"]] == pytest.approx([3, 7], abs=0.2)
    assert found["amplitude_1"] > 1.5 > found["amplitude_2"]
    samples.save(tmp_path / "lines.h5")
    rows = repr(lm.Samples.load(tmp_path / "lines.h5").summary()).splitlines()[-5:]
    names = ["amplitude_1", "center_1", "amplitude_2", "center_2", "width"]
    assert [row.split()[0] for row in rows] == names


@pytest.mark.parametrize(
    ("order_by", "centers"), [(None, [3, 7]), ("amplitude", [7, 3])]
)
def test_best_fits_and_chains_are_in_order(order_by, centers):
    basis = LINE.repeat(2, shared=["width"], order_by=order_by)
    target = lm.MarginalPosterior(model_of(basis=basis), PRIORS)
    fits = [target.optimize(start=s) for s in ([3, 7], [7, 3])]
    for best in *fits, target.optimize(rng=0):
        assert [best["center_1"], best["center_2"]] == pytest.approx(centers, abs=0.2)
        assert best.gaussian.cov == pytest.approx(fits[0].gaussian.cov, abs=1e-5)
        assert not best.rivals
    chain = target.complete([[3, 7], [7, 3]], rng=0)
    assert chain["center_1"].tolist() == [centers[0]] * 2


def test_a_relabelled_best_fit_is_not_worked_out_again(monkeypatch):
    points, estimate = [], Objective.estimate
    monkeypatch.setattr(
        Objective, "estimate", lambda self, p: points.append(p) or estimate(self, p)
    )
    model = model_of(basis=LINE.repeat(2, shared=["width"]))
    lm.MarginalPosterior(model, PRIORS).optimize(rng=0)
    assert len(points) == 1


@pytest.mark.parametrize(
    ("prior", "priors", "options"),
    [
        (UNIT, {"center_1": stats.uniform(0, 9)}, {}),
        (UNIT, {"center_1": stats.beta(2, 2, scale=10)}, {}),
        (UNIT, {"amplitude_1": stats.norm(0, 2)}, {}),
        (lm.GaussianPrior(std=[1, 2]), {}, {}),
        (lm.GaussianPrior(cov=[[1, 0.1], [0.1, 2]]), {}, {}),
        (UNIT, {}, {"bounds": {"amplitude_1": (0, None)}}),
        (UNIT, {}, {"constraint": lambda center_2: center_2 < 9.9}),
        (UNIT, {}, {"log_factor": lambda center_1: 1e-3 * center_1}),
    ],
)
def test_copies_that_differ_keep_their_labels(prior, priors, options):
    target = lm.MarginalPosterior(model_of(prior), PRIORS | priors, **options)
    chain = target.complete({"center_1": [7.0], "center_2": [3.0]}, rng=0)
    assert chain["center_1"][0] == 7


def test_a_symmetric_constraint_tells_nothing_apart():
    def are_apart(center_1, center_2):
        return abs(center_1 - center_2) > 1

    target = lm.MarginalPosterior(model_of(), PRIORS, constraint=are_apart)
    assert target.complete([[7, 3]], rng=0)["center_1"][0] == 3
    with pytest.raises(ValueError, match="cannot take a constraint on 'center_1'"):
        target.sample_counts(10)


def test_overview_has_a_panel_for_each_copy():
    model = model_of()
    top, _, *panels = lm.plot.overview(model, AT, fig=Figure()).axes
    titles = ["line_1: center_1 = 3.1", "line_2: center_2 = 6.5"]
    assert [ax.get_title() for ax in panels] == titles
    x, y = next(line for line in top.lines if line.get_gid() == titles[1]).get_data()
    assert y == pytest.approx(model.predict(x, component="line_2", **AT).mean)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LINE.repeat(0), "n must"),
        (lambda: LINE.repeat(2, shared=["amplitude"]), "parameter to share"),
        (lambda: LINE.repeat(2, shared=["center", "width"]), "all be the same"),
        (lambda: LINE.repeat(2, shared=["width"], order_by="width"), "order_by"),
        (lambda: model_of(basis=LINES.repeat(2)), "Call repeat last"),
        (lambda: model_of(basis=LINES * lm.Constant()), "Call repeat last"),
        (lambda: model_of(lm.GaussianPrior(std="center")), "its own 'center'"),
        (lambda: model_of(lm.GaussianPrior({"ampltude": 1}, std=1)), "ampltude"),
        (
            lambda: lm.MarginalPosterior(model_of(basis=LINE), PRIORS).sample_counts(5),
            "one basis made by",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def evidences(model, priors=PRIORS, **options):
    runs = lm.MarginalPosterior(model, priors, **options).sample_counts(100, rng=0)
    return [run.log_evidence for run in runs.values()]


def test_counts_of_many_curves():
    curves = np.array([DATA.y, 0.5 * DATA.y])
    basis = LINE.repeat(1, shared=["width"])
    model = lm.LinearGaussianModel(basis, UNIT, lm.Likelihood(X, curves, 0.3))
    centers = np.linspace(0, 10, 2000)
    each = [
        lm.LinearGaussianModel(LINE, UNIT, lm.Likelihood(X, y, 0.3)) for y in curves
    ]
    logs = sum(one.log_marginal_likelihood(center=centers, width=0.5) for one in each)
    right = stats.norm(0, 0.3).logpdf(curves).sum(), np.log(np.exp(logs).mean())
    assert evidences(model) == pytest.approx(right, abs=0.05)


def test_many_curves_cannot_be_ordered_by_a_coefficient():
    data = lm.Likelihood(X, [Y, Y], 0.3)
    with pytest.raises(ValueError, match=r"order_by='amplitude'.*many curves"):
        lm.LinearGaussianModel(LINE.repeat(2, order_by="amplitude"), UNIT, data)


def test_counts_with_a_factor_and_a_constraint_on_a_shared_parameter():
    model = model_of(basis=LINE.repeat(1, shared=["width"]))
    none, one = evidences(
        model,
        PRIORS | {"width": stats.uniform(0.3, 0.4)},
        constraint=lambda width: width < 0.5,
        log_factor=lambda width: np.log(width),
    )
    assert none == pytest.approx(
        stats.norm(0, 0.3).logpdf(DATA.y).sum() + np.log(0.4), abs=0.03
    )
    center, width = np.linspace(0, 10, 500), np.linspace(0.305, 0.495, 20)[:, None]
    logs = model.log_marginal_likelihood(center_1=center, width=width)
    assert one == pytest.approx(np.log(np.mean(width * np.exp(logs))), abs=0.05)


def test_a_prior_may_tie_the_coefficients_of_each_copy():
    waves, cov = lm.Sinusoid("P").repeat(2), np.array([[1, 0.5], [0.5, 2]])
    plain = lm.GaussianPrior(cov=cov, names=["cos", "sin"])
    full = lm.GaussianPrior(cov=np.kron(np.eye(2), cov))
    periods = {"P_1": 4, "P_2": 9}
    right = [
        stats.norm(0, 0.3).logpdf(DATA.y).sum(),
        model_of(plain, lm.Sinusoid("P")).log_marginal_likelihood(P=4),
        model_of(full, waves).log_marginal_likelihood(**periods),
    ]
    with pytest.warns(lm.FitWarning):
        found = [evidences(model_of(prior, waves), periods) for prior in (plain, full)]
    assert found == [pytest.approx(right)] * 2


def test_counts_refuse_a_prior_that_ties_the_copies():
    with pytest.raises(ValueError, match="left out by sample_counts"):
        evidences(model_of(lm.GaussianPrior(cov=[[1, 0.5], [0.5, 1]])))


def test_copies_that_differ_only_near_the_peak_keep_their_labels():
    def std(center_1):
        return np.where(abs(center_1 - 3) < 0.3, 0.01, 1.0)

    prior = lm.GaussianPrior(std={"amplitude": 1, "amplitude_1": std})
    priors = {"center": stats.uniform(0, 10), "width": 0.5}
    target = lm.MarginalPosterior(model_of(prior), priors)
    assert target.complete([[7, 3]], rng=0)["center_1"][0] == 7
    assert target.optimize(start=[7, 3])["center_1"] == pytest.approx(7, abs=0.2)


def test_walkers_that_differ_only_in_labels_are_not_stranded():
    model = lm.LinearGaussianModel(LINES, UNIT, lm.Likelihood(X, Y, 0.05))
    target = lm.MarginalPosterior(model, PRIORS)
    chain = target.run_emcee(1500, start=[[3, 7], [7, 3]], rng=0)
    assert chain.reliable
    assert chain["center_1"].mean() == pytest.approx(3, abs=0.01)


def test_counts_compare_under_a_flat_prior_that_bounds_close():
    flat = lm.GaussianPrior(std=np.inf, improper_evidence=True)
    model = model_of(flat, LINE.repeat(1, shared=["width"]))
    priors = {"center": 3, "width": 0.5}
    closed = lm.MarginalPosterior(model, priors, bounds={"amplitude": (0, 4)})
    with pytest.warns(lm.FitWarning):
        runs = closed.sample_counts(10, rng=0)
    assert lm.compare(runs).reliable


def test_the_seed_of_any_count_repeats_the_call():
    target = lm.MarginalPosterior(model_of(basis=LINE.repeat(1)), PRIORS)
    first = target.sample_counts(20, rng=np.random.default_rng(0))[1]
    again = target.sample_counts(20, rng=first.seed)[1]
    assert again["center_1"].tolist() == first["center_1"].tolist()


def test_a_count_is_plotted_only_with_its_own_model():
    x = np.linspace(0, 10, 30)
    y = np.random.default_rng(0).normal(np.exp(-0.5 * (x - 4) ** 2), 0.2)
    lines = lm.GaussianLine("centre", "zero").repeat(2, shared=["zero"])
    model = lm.LinearGaussianModel(
        lines, lm.GaussianPrior(std=2), lm.Likelihood(x, y, 0.2)
    )
    priors = {"centre": stats.uniform(0, 10), "zero": 1.0}
    runs = lm.MarginalPosterior(model, priors).sample_counts(100, rng=0)
    assert runs[0].log_evidence == pytest.approx(stats.norm(0, 0.2).logpdf(y).sum())
    with pytest.raises(ValueError, match="2 copies of a term, but the result has 1"):
        lm.plot.overview(model, runs[1])

"""A start, or a smooth model that is not compiled, costs few evaluations."""

import attrs
import numpy as np
import pytest
from scipy import special, stats

import linmarg as lm
from benchmarks import quadrature
from benchmarks import slow_models as slow
from benchmarks.slow_models import RATE, TIME, Counted, target_of
from linmarg.sampling.automatic import direct, pool, run
from linmarg.sampling.automatic.terms import LabellingRule

pytestmark = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")


def uncompiled(columns):
    def through_bytes(self, x, f):
        f = np.asarray(f)
        return columns(self, x, np.frombuffer(f.tobytes()).reshape(f.shape))

    return through_bytes


def rates(sigma=0.05):
    priors = dict.fromkeys(["k1", "k2"], RATE)
    return target_of(slow.bateman, priors, [0.8, 0.2], [5], sigma)


def on_a_grid(target, count=300):
    """ln of the mass in each cell of the prior's quantiles, and the cells' centres."""
    shares = (np.arange(count) + 0.5) / count
    points = target.prior_transform(np.stack(np.meshgrid(shares, shares), axis=-1))
    return target.log_likelihood(points) - 2 * np.log(count), points


def counted(target, **options):
    Counted.samples = 0
    return target.sample(1000, **options), Counted.samples


def distance(values, log_masses, places):
    """The largest gap between the samples' distribution and that on the grid."""
    centres, cells = np.unique(places, return_inverse=True)
    masses = np.bincount(cells.ravel(), special.softmax(log_masses).ravel())
    below = np.searchsorted(np.sort(values), np.sqrt(centres[1:] * centres[:-1]))
    return np.abs(below / len(values) - masses.cumsum()[:-1]).max()


@pytest.fixture(scope="module")
def grid():
    return on_a_grid(rates(), 500)


def test_a_smooth_model_is_sampled_blind_with_both_its_modes(grid):
    (masses, points), (samples, calls) = grid, counted(rates(), rng=0)
    assert (samples.method, samples.reliable) == ("importance", True)
    assert calls < 25_000
    assert samples.log_evidence == pytest.approx(special.logsumexp(masses), abs=0.05)
    assert distance(samples["k1"], masses, points[..., 0]) < 0.05
    v = np.column_stack([samples["k1"], samples["k2"]])
    np.testing.assert_allclose(samples.log_likelihood, rates().log_likelihood(v))


def test_that_check_fails_without_the_weights(grid, monkeypatch):
    def flattened(weights, count, rng):
        return rng.integers(len(weights), size=count)

    monkeypatch.setattr(pool, "resample", flattened)
    target = target_of(
        slow.decay, {"tau": TIME, "jitter": RATE}, [3], [5], 0.1, jitter="jitter"
    )
    masses, points = on_a_grid(target)
    start = {"tau": 3, "jitter": 0.01}  # It is on a bound.
    wrong = target.sample(1000, start=start, rng=0)
    monkeypatch.undo()
    right = target.sample(1000, start=start, rng=0)
    assert right.method == "importance"
    assert distance(right["jitter"], masses, points[..., 1]) < 0.05
    assert distance(right["tau"], masses, points[..., 0]) < 0.05
    assert distance(wrong["tau"], masses, points[..., 0]) > 0.05


def test_a_start_gives_the_modes_above_it_and_no_others(grid):
    masses, points = grid
    samples, calls = counted(rates(), start={"k1": 1.0, "k2": 0.1}, rng=0)
    assert samples.reliable
    assert calls < 6000
    assert (samples["k1"] > samples["k2"]).all()
    own = masses[points[..., 0] > points[..., 1]]
    assert samples.log_evidence == pytest.approx(special.logsumexp(own), abs=0.05)
    both = rates().sample(1000, start=[[1.0, 0.1], [0.1, 1.0]], rng=0)
    again = rates().sample(1000, start=both, rng=1)
    for found in both, again:
        assert found.log_evidence == pytest.approx(special.logsumexp(masses), abs=0.05)


def test_a_start_counts_every_labelling_of_like_terms(monkeypatch):
    target = target_of(slow.decay, {"tau": TIME}, [[1], [6]], [5, 3], 0.05, 2)
    expected = special.logsumexp(on_a_grid(target)[0])
    start = {"tau_1": 6, "tau_2": 1}
    assert target.sample(500, start=start, rng=0).log_evidence == pytest.approx(
        expected, abs=0.05
    )
    monkeypatch.setattr(LabellingRule, "log_gain", lambda self, coordinates: 0.0)
    lost = expected - target.sample(500, start=start, rng=0).log_evidence
    assert lost == pytest.approx(np.log(2), abs=0.05)


def test_poor_weights_lead_on_to_tempering(grid, monkeypatch):
    monkeypatch.setattr(direct, "_draw_while_good", lambda *arguments: False)
    samples = rates().sample(300, start=[[1.0, 0.1], [0.1, 1.0]], rng=0)
    assert (samples.method, samples.reliable) == ("smc+importance", True)
    assert samples.log_evidence == pytest.approx(special.logsumexp(grid[0]), abs=0.03)


def test_a_needle_that_no_climber_meets_is_shown_by_the_further_draws(monkeypatch):
    monkeypatch.setattr(quadrature.Line, "columns", uncompiled(quadrature.Line.columns))
    target = quadrature.decoy(1e-3)
    expected = quadrature.quadrature(target)[0]
    assert target.sample(300, rng=6).log_evidence == pytest.approx(expected, abs=0.05)
    monkeypatch.setattr(run, "SETTINGS", attrs.evolve(run.SETTINGS, direct_search=0))
    assert target.sample(300, rng=6).log_evidence < expected - 0.3


def test_a_rough_model_is_swept_as_closely_as_it_needs():
    def wave(t, f):
        return [np.cos(2 * np.pi * f * t), np.sin(2 * np.pi * f * t)]

    target = target_of(wave, {"f": stats.uniform(0.01, 1.4)}, [0.7], [1, 1], 0.1)
    samples = target.sample(300, rng=0)
    assert samples.method == "smc+importance"
    assert np.median(samples["f"]) == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("budget", [{"max_evaluations": 300}, {"max_time": 1e-4}])
def test_a_start_with_too_small_a_budget_is_not_vouched_for(budget):
    with pytest.warns(lm.SamplingWarning, match="budget"):
        samples = rates().sample(100, start=[1.0, 0.1], rng=0, **budget)
    assert not samples.reliable


def test_bad_starts_are_refused():
    target = rates()
    with pytest.raises(ValueError, match="no values for 'k2'"):
        target.sample(100, start={"k1": 1})
    with pytest.raises(ValueError, match="outside the prior"):
        target.sample(100, start=[1, 100])
    barred = lm.MarginalPosterior(
        target.model,
        target.priors,
        log_factor=lambda k1: np.where(k1 > 0.9, -np.inf, 0),
    )
    with pytest.raises(ValueError, match="zero at start"):
        barred.sample(100, start=[1, 0.1])

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from linmarg.sampling import rejection as sweep
from tests.reference import LOG_Z, exercise2, wave_model
from tests.sampling.checks import exercise_p_value, linear_p_value, same, sharp


def test_exercise_2():
    samples = exercise2().rejection_sample(20_000, rng=0)
    assert (len(samples), samples.reliable) == (20_000, True)
    assert exercise_p_value(samples["omega"]) > 0.01
    assert linear_p_value(samples) > 0.01
    assert samples.log_evidence == pytest.approx(
        LOG_Z, abs=3 * samples.log_evidence_error
    )


def test_the_checks_fail_on_wrong_samplers():
    target, rng = exercise2(), np.random.default_rng(0)
    draws = stats.loguniform(0.1, 100).rvs((5000, 20), random_state=rng)
    values = target.model.log_marginal_likelihood(omega=draws)
    by_chunk = np.log(rng.random(draws.shape)) < values - values.max(
        axis=1, keepdims=True
    )
    assert exercise_p_value(draws[by_chunk]) < 1e-6
    right = dict(target.rejection_sample(400, rng=0))
    assert linear_p_value(lm.Samples(right | {"omega": right["omega"][::-1]})) < 1e-6


def test_acceptance_is_against_the_whole_run(monkeypatch):
    monkeypatch.setattr(sweep, "affordable", lambda *arguments: 20)
    assert exercise_p_value(exercise2().rejection_sample(1200, rng=0)["omega"]) > 0.01


def test_the_stated_error_matches_the_scatter():
    runs = [
        exercise2().rejection_sample(32, min_draws=1, rng=seed) for seed in range(60)
    ]
    pulls = [(run.log_evidence - LOG_Z) / run.log_evidence_error for run in runs]
    assert 0.75 < np.sqrt(np.mean(np.square(pulls))) < 1.3


def test_one_seed_gives_one_result_for_any_number_of_threads():
    runs = []
    for threads in 1, 2, 5:
        lm.set_num_threads(threads)
        runs.append(exercise2().rejection_sample(30_000, rng=np.random.default_rng(4)))
    assert same(*runs[:2]) and same(*runs[1:])
    assert same(runs[0], exercise2().rejection_sample(30_000, rng=runs[0].seed))
    assert not same(runs[0], exercise2().rejection_sample(30_000, rng=5))


@pytest.mark.parametrize("n", [1, 100])
def test_too_few_samples_are_never_padded(n):
    with pytest.warns(lm.SamplingWarning, match=r"only 1 of 10,001 .*\.sample\(n\)"):
        samples = sharp().rejection_sample(n, max_draws=10_001, rng=0)
    assert (len(samples), samples.reliable) == (1, False)


def test_no_draw_has_any_likelihood():
    with pytest.warns(lm.InputWarning, match="is zero"):
        model = wave_model([1, 1], [1, 2], 0)
    target = lm.MarginalPosterior(model, {"P": stats.uniform(1, 1)})
    with pytest.warns(lm.SamplingWarning):
        samples = target.rejection_sample(5, max_draws=40, rng=0)
    assert (len(samples), samples.log_evidence, samples.modes) == (0, -np.inf, ())


def test_memory_does_not_grow_with_the_draws():
    target, peaks = exercise2(), []
    lm.set_num_threads(1)
    target.rejection_sample(100, rng=0)
    for draws in 10**6, 10**7:
        tracemalloc.start()
        target.rejection_sample(100, min_draws=draws, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]

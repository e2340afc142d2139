"""The checks of a fit name what is wrong, and seldom cry wolf."""

import warnings

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from benchmarks.fit_checks import false_alarms
from benchmarks.problems import Decay

rng = np.random.default_rng(9)
t = np.sort(rng.uniform(0, 20, 200))
y = 5 * np.exp(-t / 4) + rng.normal(0, 0.1, 200)
SPIKED = y + 3 * np.isin(np.arange(200), [7, 120])
RUNS = {
    "sample": lambda target: target.sample(300, rng=0),
    "optimize": lambda target: target.optimize(rng=0),
}


def target_of(data, sigma, low=0.1, **options):
    model = lm.LinearGaussianModel(
        Decay(), lm.GaussianPrior(std=10), lm.Likelihood(t, data, sigma, **options)
    )
    noise = dict.fromkeys(model.parameters[1:], stats.loguniform(0.01, 1e7))
    return lm.MarginalPosterior(model, {"tau": stats.loguniform(low, 100)} | noise)


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(
    ("target", "message"),
    [
        (target_of(1000 * y, 100), "contradict the prior on 'amplitude'"),
        (target_of(1e5 * y, 1, scale="s"), "contradict the prior on 'amplitude'"),
        (target_of(y, 0.03), "far too large"),
        (target_of(SPIKED, 0.1), "rows 7, 120"),
        (
            target_of(np.ma.array(SPIKED, mask=t < t[3]), None, jitter="s"),
            "rows 7, 120",
        ),
        (
            target_of(y, 0.1, low=4.5),
            "'tau' is piled against the edge of its prior at 4.5",
        ),
    ],
)
def test_each_kind_of_bad_fit(target, message, run):
    with pytest.warns(lm.FitWarning, match=message):
        result = RUNS[run](target)
    assert result.diagnostics["fit_problems"][0] in str(result.summary())
    assert "χ²/dof" in str(result.summary())


def test_false_alarms_are_rare():
    assert false_alarms(100, "rejection_sample") + false_alarms(60, "optimize") <= 1


def test_a_survey_counts_poor_fits_and_warns_once(tmp_path):
    def build(key):
        data = lm.Likelihood(t, y, 0.03 if key % 2 else 0.1)
        model = lm.LinearGaussianModel(Decay(), lm.GaussianPrior(std=10), data)
        return lm.MarginalPosterior(model, {"tau": stats.uniform(3, 2)})

    with warnings.catch_warnings(record=True, action="always") as caught:
        table = lm.run_survey(
            build,
            range(4),
            tmp_path,
            n=40,
            sampler="rejection_sample",
            workers=1,
            rng=0,
        )
    assert [w.category for w in caught] == [lm.FitWarning]
    assert (table["n_fit_problems"] > 0).tolist() == [False, True, False, True]


def test_no_errors_at_all():
    with pytest.raises(TypeError, match='jitter="s"'):
        lm.Likelihood(t, y)

"""No call changes the state of the process."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import linmarg as lm
from linmarg._runtime.errors import silenced, warn
from linmarg._runtime.threads import for_each, ordered_map
from linmarg.model.counts import with_count
from linmarg.survey.workers import one_thread


def test_silence_holds_for_one_thread_and_one_category():
    filters = list(warnings.filters)
    with pytest.warns(Warning) as said, silenced(lm.FitWarning):
        warn("dropped", lm.FitWarning)
        warn("another category", lm.InputWarning)
        other = threading.Thread(target=warn, args=("another thread", lm.FitWarning))
        other.start()
        other.join()
    assert [str(w.message) for w in said] == ["another category", "another thread"]
    assert warnings.filters == filters


def test_silence_reaches_the_workers():
    lm.set_num_threads(2)
    both = threading.Barrier(2, timeout=30)

    def job(_):
        both.wait()
        warn("dropped", lm.FitWarning)

    with warnings.catch_warnings(record=True, action="always") as said, silenced():
        for_each(job, range(2))
        list(ordered_map(job, range(2)))
    assert not said


def test_models_that_are_rebuilt_inside_leave_the_filters_alone(monkeypatch):
    x = np.linspace(0, 10, 30)
    lines = lm.GaussianLine("mu", 2.0).repeat(1) + lm.Constant()
    data = lm.Likelihood(x, 1 + np.exp(-((x - 4) ** 2) / 8) + 0.1 * np.sin(9 * x), 0.1)
    model = lm.LinearGaussianModel(lines, lm.GaussianPrior(std=3), data)
    priors = {"mu": stats.uniform(0, 10), "offset": stats.expon()}
    callers, usual = [], warnings.catch_warnings

    def noted(*arguments, **options):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return usual(*arguments, **options)

    monkeypatch.setattr(warnings, "catch_warnings", noted)
    lm.MarginalPosterior(model, priors).optimize("likelihood", rng=0)
    with_count(model, 0)
    assert not [name for name in callers if name.startswith("linmarg")]


def test_surveys_that_overlap_give_the_libraries_their_threads_back():
    import finufft  # noqa: F401  It brings OpenMP.

    def counts():
        return [pool["num_threads"] for pool in threadpool_info()]

    first, second = one_thread(), one_thread()
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before = counts()
        with first:
            other.submit(second.__enter__).result()
            during = other.submit(counts).result()
        other.submit(second.__exit__, None, None, None).result()
        assert set(during) <= {1} and counts() == before

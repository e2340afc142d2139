"""No call changes the state of the process."""

import threading
import warnings

import pytest

import linmarg as lm
from linmarg._runtime.errors import silenced, warn
from linmarg._runtime.threads import for_each, ordered_map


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

import shutil

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from tests.reference import ROOT, run_python, wave, wave_model

EXERCISE = """
import linmarg as lm, sys
from tests.reference import exercise2
print(exercise2().model.log_marginal_likelihood(omega=[1.27] * 40)[-1])
from linmarg._compiler.reduction import reduce
print(len(reduce.stats.cache_hits), lm.__file__)
"""


def test_a_sample_does_not_depend_on_its_neighbours_or_the_threads():
    model = wave_model(*wave(300), jitter="s")
    periods = np.random.default_rng(0).uniform(1, 20, 30_011)
    lm.set_num_threads(1)
    expected = model.log_marginal_likelihood(P=periods, s=0.1)
    lm.set_num_threads(3)
    assert lm.get_num_threads() == 3
    assert (
        model.log_marginal_likelihood(P=periods[::-1], s=0.1)[::-1] == expected
    ).all()
    for count in 1, 15, 17:
        assert (
            model.log_marginal_likelihood(P=periods[:count], s=0.1) == expected[:count]
        ).all()
    with pytest.raises(ValueError, match="at least 1"):
        lm.set_num_threads(0)


def test_many_similar_columns_stay_on_the_fast_paths():
    # Sixty Fourier columns on half of their period are nearly dependent.
    x, y, sigma = wave(80)
    fourier = lm.Fourier(period=2 * np.ptp(x), modes=30)

    def std(slope):
        return 5 * (fourier.frequencies / fourier.frequencies[0]) ** -slope

    model = lm.LinearGaussianModel(
        fourier, lm.GaussianPrior(std=std), lm.Likelihood(x, y, sigma)
    )
    design, slopes = fourier.design_matrix(x), np.linspace(0, 2, 5)[:, None]
    covs = ((design * std(s) ** 2) @ design.T + np.diag(sigma**2) for s in slopes)
    expected = [stats.multivariate_normal(cov=cov).logpdf(y) for cov in covs]
    compiled = np.empty(5)
    model._batch.compiled({"slope": slopes}, compiled)
    for found in compiled, model._batch._stack({"slope": slopes}, 5)[0]:
        assert found == pytest.approx(expected, abs=1e-8)


def test_a_later_process_reuses_the_compiled_code():
    wave_model().log_marginal_likelihood(P=1.0)
    assert run_python(EXERCISE).split()[1] == "1"


def test_no_writable_cache_and_no_vector_extensions(tmp_path):
    # A file in the way stops even root from making a folder.
    shutil.copytree(
        ROOT / "linmarg",
        tmp_path / "linmarg",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    blocked = tmp_path / "linmarg/_compiler/__pycache__"
    blocked.touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    value, hits, where = run_python(
        EXERCISE, cwd=tmp_path, NUMBA_CPU_NAME="generic", **folders
    ).split()
    assert float(value) == pytest.approx(-12.43295193157, abs=1e-10)
    assert (hits, where) == ("0", str(tmp_path / "linmarg/__init__.py"))

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import linmarg as lm
from tests.reference import wave_model
from tests.sampling.checks import same

rng = np.random.default_rng(0)


@pytest.mark.parametrize("size", [10, 300, 30_000])
@pytest.mark.parametrize(
    "shape",
    [
        stats.norm(),
        stats.cauchy(),
        stats.beta(0.5, 3),
        stats.uniform(),
        stats.lognorm(2),
    ],
)
def test_one_peak_is_one_mode(shape, size):
    columns = shape.rvs((8, size), random_state=size)
    assert len(lm.Samples({f"p{i}": c for i, c in enumerate(columns)}).modes) == 1
    assert len(lm.Samples({"repeats": np.repeat(columns[0], 3)}).modes) == 1


def test_many_small_peaks_are_called_a_blend():
    rng = np.random.default_rng(0)
    peaks = np.arange(150) // 2 + rng.normal(0, 0.01, 150)
    samples = lm.Samples({"f": np.append(peaks, rng.normal(500, 1, 100))})
    assert [mode.blended for mode in samples.modes] == [True, False]
    assert "blend 0 (60.0%)" in str(samples.summary())


def test_summary_shows_modes_and_not_a_median_between_them():
    P = np.concatenate(
        [rng.normal(3, 1e-6, 700), rng.normal(50, 2, 250), rng.normal(3.001, 1e-6, 50)]
    )
    samples = lm.Samples(
        {"P": P, "angle": rng.normal(0.05, 0.2, 1000) % (2 * np.pi)},
        angles={"angle": 0},
    )
    summary = samples.summary()
    assert_allclose(summary["P"]["weight"], [0.7, 0.25, 0.05])
    assert_allclose(summary["P"]["median"], [3, 50, 3.001], 0.01)
    angle = summary["angle"][0]
    assert_allclose(
        [angle["low"], angle["median"], angle["high"]], [-0.15, 0.05, 0.25], atol=0.03
    )
    assert "mode 1 (25.0%)" in repr(summary)
    assert "<table>" in samples._repr_html_()
    assert len(samples[samples.mode_index == 1]) == 250


def test_plain_data():
    samples = lm.Samples({"a": [1, 2, 3], "<b>": [4, 5, 6]}, log_likelihood=[0, 9, 1])
    assert samples.best() == samples[1] == {"a": 2, "<b>": 5}
    assert "a" in samples and list(samples[1:]["a"]) == [2, 3]
    assert "<b>" not in samples._repr_html_()
    assert same(pickle.loads(pickle.dumps(samples)), samples)
    with pytest.raises(KeyError, match="'a', '<b>'"):
        samples["c"]
    with pytest.raises(ValueError, match="read-only"):
        samples["a"][0] = 0
    with pytest.raises(ValueError, match="one length"):
        lm.Samples({"a": [1], "b": [1, 2]})


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_other_libraries():
    import arviz

    model = wave_model()
    model = lm.LinearGaussianModel(
        model.basis.rename(cos="α / β"), model.prior, model.likelihood
    )
    samples = lm.MarginalPosterior(model, {"P": stats.uniform(5, 2)}).run_emcee(
        900, rng=0
    )
    frame, table, data = samples.to_pandas(), samples.to_table(), samples.to_arviz()
    assert tuple(frame.columns) == tuple(table.colnames) == samples.names
    assert (frame["P"] == table["P"]).all() and frame.attrs["reliable"]
    assert data.posterior["P"].shape == (32, len(samples) // 32)
    assert_allclose(
        data.posterior["P"][1], samples["P"][len(samples) // 32 :][: len(samples) // 32]
    )
    assert float(arviz.rhat(data)["P"]) < 1.02
    assert float(arviz.ess(data)["P"]) == pytest.approx(
        samples.effective_sample_size, rel=0.3
    )
    assert len(arviz.summary(data)) == 4
    assert_allclose(model.curves([1, 2], frame), model.curves([1, 2], samples))


def test_a_subset_has_no_evidence():
    whole = lm.Samples({"a": [3, 1, 2]}, log_evidence=-5, log_evidence_error=0.1)
    for key in whole["a"] > 1, whole["a"] > 9, slice(2), [0, 0, 1]:
        assert (whole[key].log_evidence, whole[key].log_evidence_error) == (None, None)
        with pytest.raises(ValueError, match="not a subset"):
            lm.compare({"whole": whole, "part": whole[key]})
    assert whole[np.argsort(whole["a"])].log_evidence == -5


def test_two_columns_never_get_one_flat_name(tmp_path):
    samples = lm.Samples({"a": np.arange(6).reshape(3, 2)})
    with pytest.raises(ValueError, match="stands for curve 1 of 'a'"):
        samples.derive(**{"a[1]": lambda: 7.0})
    samples.derive(**{"a[2]": lambda: 7.0, "a[0]": lambda a: -a}).save(tmp_path / "f")
    loaded = lm.Samples.load(tmp_path / "f")
    assert loaded.names == ("a", "a[2]", "a[0]")
    assert_allclose(loaded["a[0]"], -loaded["a"])

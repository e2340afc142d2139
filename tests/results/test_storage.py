import shutil
import subprocess
import sys

import attrs
import h5py
import numpy as np
import pytest

import linmarg as lm
from tests.reference import ROOT, exercise2

SAVED = ROOT / "tests/saved"
ODD = lm.Samples(
    {
        "α": [1.5, 2.5],
        "v sin i": [np.inf, -0.0],
        "a/b": [3, 4],
        "$x_": [5, 6],
        ".": [7, 8],
    },
    log_evidence=-np.inf,
    reliable=False,
    diagnostics={"problems": ["ω"], "nested": {"k": [1, 2.5, None]}},
    seed=2**100,
    chains=2,
    angles={"α": -1.0},
    log_scaled=["a/b"],
    units={"v sin i": "km / s"},
)


def assert_identical(a, b):
    for field in attrs.fields(lm.Samples):
        if field.name != "_known_modes":
            np.testing.assert_equal(getattr(a, field.name), getattr(b, field.name))
    assert a.names == b.names
    np.testing.assert_equal(
        [attrs.asdict(m) for m in a.modes], [attrs.asdict(m) for m in b.modes]
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "make", [lambda: ODD, lambda: ODD[:0], lambda: exercise2().sample(200, rng=1)]
)
def test_round_trip(make, tmp_path):
    samples = make()
    samples.save(tmp_path / "ü.h5")
    assert_identical(lm.Samples.load(tmp_path / "ü.h5"), samples)
    with h5py.File(tmp_path / "ü.h5") as file:
        assert (file.attrs["format_version"], file.attrs["linmarg_version"]) == (
            1,
            lm.__version__,
        )


def test_version_1_files_open():
    samples = lm.Samples.load(SAVED / "samples_v1.h5")
    assert samples.names == ("α", "β / γ", "zero point", "ω")
    assert (len(samples), samples.seed, samples.method, samples.reliable) == (
        16,
        1,
        "rejection",
        True,
    )
    assert samples.log_evidence == pytest.approx(-13.14443, abs=0.02)
    assert samples.diagnostics["draws"] == 2**20 and samples.log_scaled == ("ω",)
    expected = exercise2().model.log_marginal_likelihood(omega=samples["ω"])
    np.testing.assert_allclose(samples.log_likelihood, expected)
    survey = lm.Survey(SAVED / "survey_v1")
    assert (set(survey), set(survey.errors)) == ({1, "α/b"}, {"bad"})
    assert len(survey["α/b"]) == 8
    assert survey.summary()["n_samples"].tolist() == [8, 0, 8]


def test_a_save_overwrites_only_when_asked_and_is_atomic(tmp_path, monkeypatch):
    path = tmp_path / "s.h5"
    ODD.save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ODD[:1].save(path)
    with monkeypatch.context() as patch:
        patch.setattr(h5py.File, "__setitem__", lambda *arguments: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ODD[:1].save(path, overwrite=True)
    assert len(lm.Samples.load(path)) == 2
    ODD[:1].save(path, overwrite=True)
    assert len(lm.Samples.load(path)) == 1
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files(tmp_path):
    path, good = tmp_path / "s.h5", (SAVED / "samples_v1.h5").read_bytes()
    with pytest.raises(FileNotFoundError):
        lm.Samples.load(path)
    value = lm.Samples.load(SAVED / "samples_v1.h5")["α"][:1].tobytes()
    for content in (
        b"",
        b"a,b\n1,2\n",
        good[:100],
        good[:-1],
        good.replace(value, bytes(8)),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            lm.Samples.load(path)
    with h5py.File(path, "w") as file:
        file["values"] = [1]
    with pytest.raises(ValueError, match=r"not a linmarg\.Samples file"):
        lm.Samples.load(path)
    shutil.copy(SAVED / "samples_v1.h5", path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(ValueError, match="version 2, from a newer linmarg"):
        lm.Samples.load(path)


_SAVE_WITHOUT_ROOM = """
import os, resource, signal, sys
import linmarg as lm
path = sys.argv[1]
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for share in 0.1, 0.5, 0.999:
    room = int(share * os.path.getsize(path))
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
    try:
        lm.Samples({k: range(1, 101) for k in "abcdefgh"}).save(path, overwrite=True)
    except OSError:
        print("refused")
"""


def test_a_save_without_room_keeps_the_old_file(tmp_path):
    pytest.importorskip("resource")
    old, path = lm.Samples({k: range(100) for k in "abcdefgh"}), tmp_path / "fit.h5"
    old.save(path)
    command = [sys.executable, "-B", "-c", _SAVE_WITHOUT_ROOM, path]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert (run.returncode, run.stdout.split()) == (0, ["refused"] * 3)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(lm.Samples.load(path), old)

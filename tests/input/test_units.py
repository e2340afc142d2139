"""Data as users hold it."""

import datetime

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils import iers
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from scipy import stats

import linmarg as lm
from tests.reference import WAVE, run_python, wave, wave_model

iers.conf.auto_download = False
iers.conf.auto_max_age = None
x, y, sigma = wave()
GONE = np.arange(12) == 4
KMS, MS = u.km / u.s, u.m / u.s


def value(model, P=6.0, **rest):
    found = model.log_marginal_likelihood(P=P, **rest)
    assert model.marginalize(P=P, **rest).log_evidence == pytest.approx(found)
    return pytest.approx(found, rel=1e-8)


def plain(*data, **options):
    return wave_model(*data, **options).marginalize(P=6).log_evidence


def on_t(table, *data, **options):
    return lm.LinearGaussianModel(
        WAVE.on("t"), lm.GaussianPrior(std=3), lm.Likelihood(table, *data, **options)
    )


def test_pandas_with_any_index_and_nullable_types():
    frame = pd.DataFrame(
        {"t": x, "y": y, "e": sigma, "note": None, "tag": "a"}, index=range(50, 38, -1)
    )
    assert value(wave_model(frame.t, frame.y, frame.e)) == plain()
    assert value(on_t(frame, frame.y, frame.e)) == plain()
    nullable = frame.convert_dtypes()
    nullable.loc[46, ["t", "y", "e"]] = pd.NA
    assert value(on_t(nullable, nullable.y, nullable.e)) == plain(
        x[~GONE], y[~GONE], sigma[~GONE]
    )
    with pytest.raises(ValueError, match=r"y\[4\] is nan"):
        wave_model(frame.t, frame.y.mask(GONE), frame.e)
    with pytest.raises(ValueError, match="index in different orders"):
        wave_model(frame.t, frame.y.sort_index(), frame.e)
    prior = lm.GaussianPrior(std=pd.Series({"offset": 9, "sin": 2, "cos": 1}))
    assert value(wave_model(prior=prior)) == plain(
        prior=lm.GaussianPrior(std=[1, 2, 9])
    )


@pytest.mark.parametrize("kind", [Table, QTable])
def test_tables_through_a_fits_file(kind, tmp_path):
    table = Table({"t": x * u.day, "e": 1000 * sigma * MS, "tel": ["a", "bb"] * 6})
    table["y"] = MaskedColumn(y, mask=GONE, unit=KMS)
    table.write(tmp_path / "data.fits")
    table = kind.read(tmp_path / "data.fits")
    model = on_t(table, table["y"], table["e"])
    assert value(model) == plain(x[~GONE], y[~GONE], sigma[~GONE])
    assert model.likelihood.y_unit == KMS
    offsets = lm.LinearGaussianModel(lm.Offsets("tel"), model.prior, model.likelihood)
    assert offsets.names == ("offset_a", "offset_bb")


def test_quantities_are_converted_where_the_unit_is_known():
    data = x * u.day, y * KMS
    expected = plain(jitter=0.2, mean=1)
    rest = {"jitter": 200 * MS, "mean": 1000 * MS}
    for noise in (
        {"sigma": 1000 * sigma * MS},
        {"sigma": [1000 * s * MS for s in sigma]},
        {"ivar": (1000 * sigma * MS) ** -2},
        {"cov": np.diag(1e6 * sigma**2) * MS**2},
    ):
        assert value(wave_model(*data, **noise, **rest), 144 * u.hour) == expected
    model = wave_model(
        *data, sigma, jitter="s", mean=1, prior=lm.GaussianPrior(std=3000 * MS)
    )
    assert value(model, s=200 * MS) == expected
    assert_allclose(
        model.predict([24] * u.hour, P=6, s=0).mean, model.predict([1], P=6, s=0).mean
    )
    assert_allclose(
        model.basis.design_matrix([144] * u.hour, P=6), [[1, 0, 1]], atol=1e-14
    )
    fixed = lm.LinearGaussianModel(
        lm.Sinusoid(period=144 * u.hour) + lm.Constant(),
        model.prior,
        lm.Likelihood(*data, sigma),
    )
    assert fixed.marginalize().log_evidence == pytest.approx(plain())
    target = lm.MarginalPosterior(model, {"P": stats.uniform(5, 2), "s": 200 * MS})
    table = target.rejection_sample(40, min_draws=1, rng=0).to_table()
    assert (table["P"].unit, table["cos"].unit, table["s"][0]) == (
        u.day,
        KMS,
        pytest.approx(0.2),
    )
    masked = wave_model(x, Masked(y * KMS, mask=GONE), sigma)
    assert value(masked) == plain(x[~GONE], y[~GONE], sigma[~GONE])


def test_magnitudes():
    assert value(wave_model(x, y * u.ABmag, 1000 * sigma * u.mmag)) == plain()


def test_a_slope_has_the_unit_of_y_over_x():
    def evidence(std):
        data = lm.Likelihood(x * u.day, y * KMS, sigma)
        return lm.LinearGaussianModel(
            lm.Polynomial(1), lm.GaussianPrior(std=std), data
        ).log_marginal_likelihood()

    assert evidence([1 * KMS, 10 * MS / u.hour]) == pytest.approx(evidence([1, 0.24]))


def test_data_sets_take_the_units_of_the_first():
    first = lm.Likelihood(x[:5] * u.day, y[:5] * KMS, sigma[:5], jitter=0.2)
    second = lm.Likelihood(
        24 * x[5:] * u.hour, 1000 * y[5:] * MS, 1000 * sigma[5:], jitter=200
    )
    model = lm.LinearGaussianModel(WAVE, lm.GaussianPrior(std=3), [first, second])
    assert value(model) == plain(jitter=0.2)
    with pytest.raises(ValueError, match="do not convert"):
        lm.LinearGaussianModel(WAVE, model.prior, [first, lm.Likelihood(x * u.m, y, 1)])


class Stretched(lm.Basis):
    names = ("a",)

    def columns(self, x, tau):
        return [x / tau * u.m]


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: wave_model(x, y, sigma * MS),
        lambda: wave_model(x, y * KMS, sigma * u.kg),
        lambda: wave_model(jitter=1 * MS),
        lambda: wave_model(prior=lm.GaussianPrior(std=1 * MS)),
        lambda: wave_model(prior=lm.GaussianPrior(cov=np.eye(3) * MS**2)),
        lambda: wave_model(prior=lm.GaussianPrior(cov=np.ones(3) * MS**2)),
        lambda: wave_model(prior=lm.GaussianPrior(std=lambda P: P * MS)).marginalize(
            P=1
        ),
        lambda: wave_model().marginalize(P=6 * u.day),
        lambda: wave_model().log_marginal_likelihood(P=[6, 7] * u.day),
        lambda: wave_model().predict(x * u.day, P=6),
        lambda: lm.MarginalPosterior(wave_model(), {"P": 6 * u.day}),
        lambda: lm.MarginalPosterior(wave_model(), {"P": stats.uniform(1, 9)}).log_prob(
            [6] * u.day
        ),
        lambda: lm.Sinusoid(period=1 * u.day).design_matrix(x),
        lambda: lm.Gaussian([1] * u.m, [1]),
        lambda: lm.DiagonalNoise(sigma * MS),
        lambda: lm.marginalize(y * MS, x[:, None], sigma, 0, 1),
        lambda: Stretched().design_matrix(x * u.day, tau=1 * u.day),
        lambda: Stretched().design_matrix(x, tau=1),
        lambda: lm.orbits.joker_priors(1 * u.day, 10 * u.day, 30),
        lambda: lm.Samples({"P": x * u.day}),
    ],
)
def test_a_unit_is_never_dropped(attempt):
    with pytest.raises((TypeError, ValueError), match="unit"):
        attempt()


def test_times_become_mjd_in_tdb():
    times = Time(59000 + x, format="mjd", scale="tdb")
    basis = lm.Polynomial(1, x0=Time(59000, format="mjd", scale="tdb").utc)
    for same in times, times.utc, times.tcb:
        model = lm.LinearGaussianModel(
            basis, lm.GaussianPrior(std=1), lm.Likelihood(same, y, sigma)
        )
        assert str(model.likelihood.x_unit) == "MJD (TDB)"
        assert_allclose(model.basis.design_matrix(same)[:, 1], x, atol=1e-10)
    assert value(wave_model(times, y, sigma), 144 * u.hour) == plain()


def test_dates_become_mjd_in_utc():
    dates = np.datetime64("2020-05-31") + (x * 86400e6).astype("m8[us]")
    series = pd.Series(dates)
    zoned = series.dt.tz_localize("UTC").dt.tz_convert(
        datetime.timezone(datetime.timedelta(hours=9))
    )
    for same in (
        dates,
        series,
        zoned,
        pd.DatetimeIndex(dates),
        dates.tolist(),
        list(zoned),
    ):
        data = lm.Likelihood(same, y, sigma)
        assert str(data.x_unit) == "MJD (UTC)"
        assert_allclose(data.x, 59000 + x, 0, 1e-10)
    model = wave_model(dates, y, sigma)
    assert value(model, np.timedelta64(144, "h")) == plain()
    assert_allclose(
        model.predict(Time(dates), P=6).mean, model.predict(dates, P=6).mean, 0, 1e-9
    )
    with pytest.raises(ValueError, match=r"x\[4\] is nan"):
        lm.Likelihood(series.mask(GONE), y, sigma)


def test_unsorted_and_repeated_times():
    t, order = np.round(x / 2), np.random.default_rng(0).permutation(12)
    assert value(wave_model(t[order], y[order], sigma[order])) == plain(t, y, sigma)


def test_heavy_and_optional_packages_are_imported_only_when_needed():
    code = """import sys, linmarg as lm
lm.marginalize([1, 2], [[1], [1]], [1, 1], 0, 1).posterior.std
heavy = "finufft matplotlib emcee h5py astropy pandas scipy.stats tqdm loky"
print([name for name in heavy.split() if name in sys.modules])"""
    assert run_python(code).strip() == "[]"

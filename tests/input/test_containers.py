"""A mask, a gap or a unit survives whatever carries it."""

import collections
import warnings

import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from astropy.utils.masked import Masked

import linmarg as lm
from linmarg._input.units import split_unit

VALUES = np.array([1.0, 2.0, -999.0, 4.0])
MASK = VALUES < 0
MASKED = np.ma.array(VALUES, mask=MASK)


class Stored:
    """Like a variable of netCDF, which gives a masked array when it is read."""

    units = "some text"

    def __array__(self, dtype=None, copy=None):
        return MASKED


def lazy(array):
    return da.from_array(array, chunks=2, asarray=False)


WITH_MASK = {
    "list": [1, 2.0, np.ma.masked, 4],
    "list with NA": [1, 2, pd.NA, 4],
    "deque": collections.deque(MASKED),
    "objects": np.ma.array([1, 2, "none", 4], mask=MASK, dtype=object),
    "Float64": pd.Series([1, 2, None, 4], dtype="Float64"),
    "Int32": pd.array([1, 2, None, 4], dtype="Int32"),
    "category": pd.Series([1, 2, None, 4], dtype="category"),
    "polars": pl.Series([1, 2, None, 4]),
    "dask": lazy(MASKED),
    "stored": Stored(),
    "Masked": Masked(VALUES, MASK),
}
WITH_MASK_AND_UNIT = {
    "Masked": Masked(VALUES * u.m, MASK),
    "numpy.ma": np.ma.array(VALUES * u.m, mask=MASK),
    "column": MaskedColumn(MASKED, unit="m"),
    "NDData": NDDataArray(VALUES, mask=MASK, unit="m"),
    "list": [1 * u.m, 200 * u.cm, None, 4 * u.m],
    "xarray": xr.DataArray(Masked(VALUES * u.m, MASK)),
    "series": pd.Series([1 * u.m, 200 * u.cm, pd.NA, 4 * u.m], dtype=object),
}
CASES = [
    pytest.param(value, unit, id=f"{name} in {unit}")
    for cases, unit in [(WITH_MASK, None), (WITH_MASK_AND_UNIT, u.m)]
    for name, value in cases.items()
]


@pytest.mark.parametrize(("value", "unit"), CASES)
@pytest.mark.parametrize("copies", [None, 2])
def test_masks_and_units_survive(value, unit, copies):
    y = value if copies is None else [value] * copies
    numbers, found = split_unit(y)
    assert type(numbers) is np.ma.MaskedArray and type(numbers.data) is np.ndarray
    assert numbers.dtype.kind in "if" and found == unit
    data = lm.Likelihood(np.arange(4), y, 0.1)
    assert data.y_unit == unit and (data.missing == MASK).all()
    assert np.allclose(data.y[..., ~MASK], VALUES[~MASK])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"a": [1.0, 3], "b": pd.array([2, None], dtype="Int64")}),
        pl.DataFrame({"a": [1.0, 3], "b": [2, None]}),
    ],
)
def test_a_frame_keeps_its_gaps(frame):
    assert split_unit(frame)[0].tolist() == [[1, 2], [3, None]]


@pytest.mark.parametrize("wrap", [xr.DataArray, lazy, list])
def test_wrapped_errors_are_converted(wrap):
    y, sigma = np.ones(4) * u.m, np.full(4, 20.0) * u.cm
    assert np.allclose(lm.Likelihood(range(4), wrap(y), wrap(sigma)).noise.sigma, 0.2)


def test_units_that_are_only_text_are_named_if_they_differ():
    y, sigma = (xr.DataArray(np.ones(4), attrs={"units": v}) for v in ("m", "cm"))
    with pytest.warns(lm.InputWarning, match="'m' and 'cm'"):
        lm.Likelihood(range(4), y, sigma)


def test_a_file_is_not_copied(tmp_path):
    stored = np.memmap(tmp_path / "y", np.float32, "w+", shape=(3, 4))
    masked = np.ma.array(stored, mask=np.eye(3, 4))
    quantity = u.Quantity(stored, "m", copy=False)
    for value in stored, masked, quantity, xr.DataArray(stored):
        assert np.shares_memory(split_unit(value)[0], stored)


def test_rows_of_unequal_lengths_keep_masks_and_units():
    rows, unit = split_unit([Masked(VALUES * u.m, MASK), [100, 200] * u.cm])
    assert unit == u.m
    assert [row.tolist() for row in rows] == [[1, 2, None, 4], [1, 2]]


def test_dates_of_xarray_with_a_time_zone():
    times = pd.date_range("2020-01-01 06:00", periods=4, tz="Etc/GMT-6")
    y = xr.DataArray(VALUES, dims="t", coords={"t": times})
    assert lm.Likelihood(y.t, y, 0.1).x.tolist() == [58849, 58850, 58851, 58852]


def test_a_column_that_cannot_be_read_fails_only_when_used():
    class Broken:
        def __array__(self, dtype=None, copy=None):
            raise OSError("closed file")

    t = np.arange(4.0)
    table = Table({"t": t, "clock": Time(58000 + t, format="mjd", scale="local")})
    data = lm.Likelihood({**table.columns, "lost": Broken()}, t, 0.1)
    assert list(data.x) == ["t"]
    for name, cause in ("clock", "local"), ("lost", "closed file"):
        with pytest.raises(ValueError, match=cause):
            data.x[name]


SIGMA = np.array([1.0, 0, 1, 1])


@pytest.mark.parametrize(
    "errors",
    [
        {"sigma": SIGMA},
        {"sigma": SIGMA, "scale": "s"},
        {"ivar": [1, np.inf, 1, 1]},
        {"cov": SIGMA},
        {"cov": np.diag(SIGMA)},
        {"noise": lm.noise.DiagonalNoise(SIGMA)},
    ],
)
def test_an_error_of_zero_is_named(errors):
    with pytest.warns(lm.InputWarning, match=r"(sigma\[1\]|row 1) .* exactly"):
        lm.Likelihood(range(4), VALUES, **errors)


def test_a_zero_that_is_not_exact_passes():
    with warnings.catch_warnings(action="error"):
        lm.Likelihood(range(4), VALUES, SIGMA, jitter="s")
        lm.Likelihood(range(4), np.ma.array(VALUES, mask=SIGMA == 0), SIGMA)

"""Scan a light curve for its period, then sample the highest peak with emcee."""

import argparse
import codecs
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from plotting import panels, save
from scipy import stats

import linmarg as lm


def read(path, columns):
    """Time, magnitude and error from a text table, which may have a line of names."""
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", "replace")
    # A spreadsheet's #N/A or #DIV/0! is no comment.
    text = re.sub(r"(?m)^#(?![A-Z0/]+[!?A]).*", "", text).replace('"', "")
    options = {"header": None, "dtype": str, "engine": "python"}
    table = pd.read_csv(io.StringIO(text), sep=r"\s*[,;]\s*|\s+", **options)
    table = table.dropna(how="all").dropna(how="all", axis=1)
    if pd.to_numeric(table.iloc[0], errors="coerce").isna().all():
        table = table.iloc[1:].set_axis(table.iloc[0], axis=1)
    names = list(map(str, table.columns))
    if columns:
        if not set(columns) <= set(names):
            raise ValueError(f"its columns are {names}")
        return table.set_axis(names, axis=1)[columns].to_numpy(float).T
    if len(names) != 3:
        raise ValueError(
            f"it has {len(names)} columns, {names}. Pick three with --columns, or "
            "change any decimal commas to points."
        )
    for place, pattern in (0, "^t$|time|jd|date"), (2, "err|sig|unc"):
        found = [i for i, name in enumerate(names) if re.search(pattern, name.lower())]
        if found and place not in found:
            raise ValueError(f"{names} seem out of order. Order them with --columns.")
    return table.to_numpy(float).T


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="a table of time in days, magnitude, and its error")
parser.add_argument("--columns", nargs=3, help="their names, or else numbers from 0")
parser.add_argument("--low", type=float, default=0.5, help="cycles a day (%(default)s)")
parser.add_argument("--high", type=float, default=12, help="cycles a day (%(default)s)")
arguments = parser.parse_args()
low, high = arguments.low, arguments.high
try:
    t, magnitude, error = read(arguments.path, arguments.columns)
    data = lm.Likelihood(t, magnitude, error)
except (OSError, ValueError) as problem:
    parser.error(
        f"cannot read time (x), magnitude (y) and error (sigma) from {arguments.path}, "
        f"as numbers under at most one line of names: {problem}"
    )

model = lm.LinearGaussianModel(
    lm.Sinusoid(frequency="frequency", x0=t.mean()) + lm.Constant(),
    lm.GaussianPrior({"offset": magnitude.mean()}, std=np.ptp(magnitude)),
    data,
)
grid = np.arange(low, high, 0.05 / np.ptp(t))
peak = grid[model.log_marginal_likelihood(frequency=grid).argmax()]

target = lm.MarginalPosterior(model, {"frequency": stats.uniform(low, high - low)})
samples = target.run_emcee(1000, start={"frequency": peak}, rng=0)
hours = 24 / samples["frequency"]
print(f"period = {np.median(hours):.6f} ± {hours.std():.6f} hours")

figure, (left, right) = panels(1, 2)
lm.plot.scan(model, {"frequency": grid}, ax=left).set_xlabel("cycles a day")
lm.plot.phase_fold(model, samples, np.median(hours) / 24, ax=right)
right.set_ylabel("magnitude")
right.invert_yaxis()
save(figure, "period_search")

"""Scan a light curve for its period, then sample the highest peak with emcee."""

import argparse

import numpy as np
import pandas as pd
from plotting import panels, save
from scipy import stats

import linmarg as lm


def read(path):
    """The first three columns of a text table, with or without a line of names."""
    with open(path, "rb") as file:
        encoding = (
            "utf-16" if file.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    options = {"comment": "#", "header": None, "dtype": str, "engine": "python"}
    text = {"encoding": encoding, "encoding_errors": "replace"}
    table = pd.read_csv(path, sep=r"\s*[,;]\s*|\s+", **options, **text)
    table = table.dropna(how="all").apply(lambda column: column.str.strip('"'))
    if not table.iloc[0].map(lambda cell: str(cell)[-1:].isdigit()).all():
        table = table.iloc[1:]
    if table.shape[1] != 3:
        raise ValueError(
            f"it has {table.shape[1]} columns (a decimal comma splits one)"
        )
    return table.to_numpy(float).T


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "path", help="three columns: time in days, magnitude, and its error"
)
parser.add_argument("--low", type=float, default=0.5, help="cycles a day (%(default)s)")
parser.add_argument("--high", type=float, default=12, help="cycles a day (%(default)s)")
arguments = parser.parse_args()
low, high = arguments.low, arguments.high
try:
    t, magnitude, error = read(arguments.path)
    data = lm.Likelihood(t, magnitude, error)
except (OSError, ValueError) as problem:
    parser.error(
        f"{arguments.path} must have three columns of numbers with decimal points, "
        f"under at most one line of names: {problem}"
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

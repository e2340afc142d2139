"""Weekly CO₂ at Mauna Loa, gaps included: a trend, seasons and correlated noise.

The data are those of C. D. Keeling and T. P. Whorf (Scripps Institution of
Oceanography), as statsmodels ships them. This needs statsmodels.
"""

import numpy as np
from plotting import panels, save
from scipy import stats
from statsmodels.datasets import co2

import linmarg as lm

series = co2.load_pandas().data["co2"]
noise = lm.CeleriteNoise(lm.kernels.Exponential(sigma="wander", tau="days"))
data = lm.Likelihood(
    series.index, np.ma.masked_invalid(series), noise=noise, jitter="white"
)
print(data, "with x in", data.x_unit)

seasons = lm.Sinusoid(period=365.25, harmonics=3).named("seasons")
model = lm.LinearGaussianModel(
    lm.Chebyshev(4).named("trend") + seasons,
    lm.GaussianPrior({"T0": 340}, std=50),
    data,
)
priors = {
    "wander": stats.loguniform(0.01, 10),
    "days": stats.loguniform(7, 3000),
    "white": stats.loguniform(0.01, 10),
}
start = {"wander": 0.5, "days": 200, "white": 0.3}
samples = lm.MarginalPosterior(model, priors).run_emcee(
    1000, start=start, n_walkers=10, rng=0
)
print(samples.summary())

best = {name: samples.best()[name] for name in model.parameters}
print(f"whitened residuals have std {np.nanstd(model.residuals(**best)):.2f}")

figure, (left, right) = panels(1, 2)
left.plot(series.index, series, "k.", markersize=1)
left.plot(series.index, model.predict(series.index, component="trend", **best).mean)
left.set(xlabel="year", ylabel="CO₂ [ppm]")
year = np.datetime64("1980-01-01") + np.arange(366)
cycle = model.predict(year, component="seasons", **best)
right.fill_between(range(366), cycle.mean - 3 * cycle.std, cycle.mean + 3 * cycle.std)
right.set(xlabel="day of the year", ylabel="seasonal part, ± 3σ [ppm]")
save(figure, "mauna_loa")

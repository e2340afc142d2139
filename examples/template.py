"""A template, scaled and shifted to fit a spectrum with a sloping continuum."""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

rng = np.random.default_rng(3)
rest = np.linspace(4980, 5070, 2000)
lines = rng.uniform(4985, 5065, (18, 1))
depth = -(rng.uniform(0.1, 0.6, (18, 1)) * np.exp(-2 * (rest - lines) ** 2)).sum(axis=0)

wavelength = np.linspace(5000, 5050, 300)
flux = 1 + 0.002 * (wavelength - 5025) + 0.7 * np.interp(wavelength - 3.2, rest, depth)
flux += rng.normal(0, 0.04, 300)

model = lm.LinearGaussianModel(
    lm.Template(rest, depth, shift="shift", degree=1) + lm.Chebyshev(1),
    lm.GaussianPrior({"scale": 1, "T0": 1}, std=1),
    lm.Likelihood(wavelength, flux, 0.04),
)
samples = lm.MarginalPosterior(model, {"shift": stats.uniform(-10, 20)}).sample(
    1000, rng=0
)
print(samples.summary())

figure, (left, right) = panels(1, 2)
lm.plot.scan(model, {"shift": np.linspace(-10, 10, 2000)}, ax=left)
lm.plot.fit(model, samples, ax=right).set(xlabel="wavelength", ylabel="flux")
save(figure, "template")

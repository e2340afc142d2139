"""A bump on a smooth background, and the Bayes factor for it."""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

rng = np.random.default_rng(4)
mass = np.linspace(100, 160, 60)
rate = 900 * np.exp(-(mass - 100) / 35) + 70 * np.exp(-0.5 * ((mass - 125) / 2) ** 2)
data = lm.Likelihood(mass, rng.normal(rate, rate**0.5), rate**0.5)

background = lm.BSpline(3)
smooth = lm.GaussianPrior(500, std=500, names=lm.BSpline(3).names)
without = lm.LinearGaussianModel(background, smooth, data)
model = lm.LinearGaussianModel(
    background + lm.GaussianLine("center", "width", name="bump"),
    smooth * lm.GaussianPrior(std={"bump": 100}),
    data,
)
priors = {"center": stats.uniform(105, 50), "width": stats.loguniform(1, 5)}
samples = lm.MarginalPosterior(model, priors).sample(1000, rng=0)
print(samples.summary())
print(
    lm.compare(
        {"bump": samples, "no bump": lm.MarginalPosterior(without).sample(1, rng=1)}
    )
)

figure, (left, right) = panels(1, 2)
lm.plot.fit(model, samples, ax=left).set(xlabel="mass", ylabel="events")
lm.plot.fit(model, samples, component="bump", ax=right)
right.set(xlabel="mass", ylabel="events less the background")
save(figure, "bump")

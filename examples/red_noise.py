"""A Fourier basis under a power-law prior, which is a Gaussian process."""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

fourier = lm.Fourier(period=20, modes=20)


def spectrum(amplitude, slope):
    return amplitude * (fourier.frequencies / 0.25) ** (-slope / 2)


prior = lm.GaussianPrior(std=spectrum)
rng = np.random.default_rng(5)
x = np.concatenate([rng.uniform(0, 4, 40), rng.uniform(6, 10, 40)])
blank = lm.LinearGaussianModel(fourier, prior, lm.Likelihood(x, 0 * x, 0.2))
y = blank.simulate(rng=rng, amplitude=0.5, slope=3)

model = lm.LinearGaussianModel(fourier, prior, lm.Likelihood(x, y, 0.2))
priors = {"amplitude": stats.loguniform(0.01, 10), "slope": stats.uniform(0, 7)}
samples = lm.MarginalPosterior(model, priors).sample(1000, rng=0)
print(samples.summary().table[-2:])

figure, (left, right) = panels(1, 2)
lm.plot.fit(model, samples, ax=left)
right.semilogx(
    samples["amplitude"], samples["slope"], ".", markersize=3, label="samples"
)
right.plot(0.5, 3, "k+", markersize=14, label="truth")
right.set(xlabel="amplitude", ylabel="slope")
right.legend()
save(figure, "red_noise")

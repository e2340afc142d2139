"""A basis of your own, sampled with emcee: a damped oscillation on a baseline."""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm


class Ringdown(lm.Basis):
    names = ("a", "b")

    def columns(self, x, tau, omega):
        envelope = np.exp(-x / tau)
        return [envelope * np.cos(omega * x), envelope * np.sin(omega * x)]


rng = np.random.default_rng(1)
x = np.sort(rng.uniform(0, 10, 60))
y = 3 * np.exp(-x / 3.5) * np.cos(2.2 * x - 0.4) + 1 + rng.normal(0, 0.25, 60)

model = lm.LinearGaussianModel(
    Ringdown() + lm.Constant(), lm.GaussianPrior(std=10), lm.Likelihood(x, y, 0.25)
)
priors = {"tau": stats.loguniform(0.1, 100), "omega": stats.uniform(0.5, 10)}
samples = lm.MarginalPosterior(model, priors).run_emcee(2000, rng=0)
print(samples.summary())

figure, ax = panels()
lm.plot.fit(model, samples, ax=ax).legend()
save(figure, "custom_basis")
save(samples.corner(), "custom_basis_corner")

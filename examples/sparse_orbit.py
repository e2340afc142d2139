"""Five radial velocities of a binary star, which many periods fit."""

import numpy as np
from plotting import panels, save

import linmarg as lm

t = np.array([3.1, 27.4, 55.9, 61.2, 118.6])
orbit = lm.Keplerian().design_matrix(t, P=41.0, e=0.25, omega=1.0, M0=2.0)[:, 0]
velocity = 6 * orbit + 15 + np.random.default_rng(6).normal(0, 0.3, 5)

amplitude, priors = lm.orbits.joker_priors(P_min=8, P_max=512, sigma_K0=10)
model = lm.LinearGaussianModel(
    lm.Keplerian() + lm.Constant("v0"),
    amplitude * lm.GaussianPrior(std={"v0": 50}),
    lm.Likelihood(t, velocity, 0.3),
)
samples = lm.MarginalPosterior(model, priors).sample(2000, rng=0)
samples = lm.orbits.fold_amplitude(samples)
print(samples.summary())
masses = lm.orbits.mass_function(samples, velocity_unit="km/s")
print("mass function, 5% to 95%:", np.quantile(masses, [0.05, 0.95]).round(5), "M_sun")

figure, (left, right) = panels(1, 2)
lm.plot.curves(model, samples, x=np.linspace(-5, 130, 2000), ax=left)
left.set(xlabel="time [d]", ylabel="velocity [km/s]", ylim=(-5, 35))
right.semilogx(samples["P"], samples["e"], ".", markersize=2)
right.set(xlabel="P [d]", ylabel="e")
save(figure, "sparse_orbit")

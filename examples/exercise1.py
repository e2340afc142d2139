"""Exercise 1 of Hogg, Price-Whelan & Leistedt (2020): a quadratic fit."""

import numpy as np
from plotting import panels, save

import linmarg as lm

model = lm.LinearGaussianModel(
    basis=lm.Polynomial(2, names=("gamma", "beta", "alpha")),
    prior=lm.GaussianPrior(
        mean={"alpha": 1, "beta": 3, "gamma": 9},
        std={"alpha": 5, "beta": 2, "gamma": 8},
    ),
    likelihood=lm.Likelihood(
        x=[-0.6, 2.0, 2.7, 3.6], y=[12.2, 4.1, 0.9, -15.0], sigma=[0.8, 3.2, 3.3, 3.9]
    ),
)
result = model.marginalize()
print(result.posterior.marginal(["alpha", "beta", "gamma"]))
print(f"ln evidence = {result.log_evidence:.11f}")
print(
    "The paper prints (3.61, 1.98, 14.26), a misprint: its own table and prior give\n"
    "the values above. Its data were made with alpha = -3.21, not +3.21."
)

samples = lm.MarginalPosterior(model).sample(4096, rng=0)
figure, ax = panels()
lm.plot.fit(model, samples, x=np.linspace(-4, 4.5, 300), ax=ax).legend()
save(figure, "exercise1")
save(samples.corner(), "exercise1_corner")

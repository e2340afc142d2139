"""Exercise 2 of Hogg, Price-Whelan & Leistedt (2020): an unknown frequency."""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

model = lm.LinearGaussianModel(
    basis=lm.Sinusoid(omega="omega", names=("alpha", "beta")) + lm.Constant("gamma"),
    prior=lm.GaussianPrior(mean=0, std=[5, 5, 10]),
    likelihood=lm.Likelihood(
        x=[-1.2, 1.3, 3.1, 4.1], y=[11.2, 16.1, 10.2, 13.5], sigma=[0.2, 0.2, 0.3, 0.3]
    ),
)
print("At omega = 1.27:", model.marginalize(omega=1.27))

target = lm.MarginalPosterior(model, {"omega": stats.loguniform(0.1, 100)})
samples = target.rejection_sample(512, rng=0)
print(samples.summary())

grid = np.geomspace(0.1, 100, 16_384)
figure, ((likelihood, posterior), (scatter, curves)) = panels(2, 2)
lm.plot.scan(model, {"omega": grid}, log=False, ax=likelihood)
posterior.semilogx(grid, np.exp(target.log_prob(grid[:, None])), linewidth=0.8)
posterior.set(xlabel="omega", ylabel="p(y | omega) p(omega)")
scatter.plot(samples["alpha"], np.log(samples["omega"]), ".", markersize=4)
scatter.set(xlabel="alpha", ylabel="ln omega")
lm.plot.curves(model, samples, n=64, x=np.linspace(-2, 5, 4000), ax=curves)
save(figure, "exercise2")
save(samples.corner(), "exercise2_corner")

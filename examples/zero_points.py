"""One signal through three instruments, each with its own zero point and jitter."""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

rng, data = np.random.default_rng(2), []
priors = {"P": stats.loguniform(2, 200)}
for name, start, zero, jitter in (
    ("A", 0, 12, 0.2),
    ("B", 30, -7, 1.5),
    ("C", 60, 3, 0.6),
):
    t = rng.uniform(start, start + 45, 25)
    y = 4 * np.sin(2 * np.pi * t / 23) + zero + rng.normal(0, np.hypot(0.4, jitter), 25)
    own = lm.Constant(f"zero_{name}")
    data.append(lm.Likelihood(t, y, 0.4, jitter=f"jitter_{name}", basis=own, name=name))
    priors[f"jitter_{name}"] = stats.loguniform(0.05, 10)

model = lm.LinearGaussianModel(lm.Sinusoid(period="P"), lm.GaussianPrior(std=20), data)
samples = lm.MarginalPosterior(model, priors).sample(1000, rng=0)
print(samples.summary())

figure, (left, right) = panels(1, 2)
for own, color in zip(data, ("k", "C1", "C2"), strict=True):
    left.plot(own.x, own.y, ".", color=color)
left.set(xlabel="x", ylabel="y", title="as measured")
lm.plot.fit(model, samples, ax=right).set_title("less the zero points")
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
save(figure, "zero_points")

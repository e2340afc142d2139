"""Planets under stellar activity, with a Gaussian process.

python examples/active_star.py [corot7.txt]

The file has two header lines, and then times, velocities and errors, as the HARPS
velocities of CoRoT-7 have in kima's examples. Without it, a like star is simulated.
"""

import sys
import time

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

activity = lm.kernels.Rotation(sigma="activity", period="rotation", Q0="Q", dQ=0, f=1)
NOISE = {
    "activity": stats.loguniform(1, 50),
    "rotation": stats.loguniform(10, 50),
    "Q": stats.loguniform(0.05, 20),
    "jitter": stats.loguniform(0.1, 10),
}


def model_of(t, rv, error, planets):
    basis = lm.Constant()
    for k in range(1, planets + 1):
        basis += lm.Sinusoid(
            f"P{k}", x0=np.median(t), names=(f"cos{k}", f"sin{k}")
        ).named(f"planet {k}")
    data = lm.Likelihood(
        t, rv, noise=lm.CeleriteNoise(activity, error), jitter="jitter"
    )
    prior = lm.GaussianPrior(std={"offset": 100} | dict.fromkeys(basis.names[1:], 5))
    return lm.LinearGaussianModel(basis, prior, data)


def simulated():
    rng = np.random.default_rng(7)
    t = rng.choice(100, 90) + rng.uniform(-0.15, 0.15, 90)
    noise = {"activity": 8, "rotation": 23, "Q": 3, "jitter": 1}
    planet = {"offset": 30, "cos1": 5, "sin1": 3, "P1": 3.7}
    return t, model_of(t, 0 * t, 2, 1).simulate(rng=rng, **noise, **planet), 2


is_real = len(sys.argv) > 1
star = np.loadtxt(sys.argv[1], skiprows=2, unpack=True) if is_real else simulated()
runs = []
for planets in range(3 if is_real else 2):
    model = model_of(*star, planets)
    start = time.perf_counter()
    periods = {f"P{k + 1}": stats.loguniform(0.5, 15) for k in range(planets)}
    order = (lambda P1, P2: P1 > P2) if planets == 2 else None
    samples = lm.MarginalPosterior(model, NOISE | periods, constraint=order).sample(
        1000, rng=0
    )
    print(f"With {planets} planets, in {time.perf_counter() - start:.0f} s:")
    print(samples.summary())
    runs.append((model, samples))

model, samples = runs[-1]
figure, (left, right) = panels(1, 2)
season = np.linspace(np.max(star[0]) - 100, np.max(star[0]), 2000)
lm.plot.fit(model, samples, x=season, ax=left).set(
    xlabel="day", ylabel="velocity [m/s]"
)
left.set_xlim(
    np.min(star[0], where=star[0] > season[0], initial=season[-1]), season[-1]
)
lm.plot.phase_fold(model, samples, "P1", component="planet 1", ax=right)
save(figure, "active_star")

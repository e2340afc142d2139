"""A galaxy's redshift from emission lines, whose heights cannot be negative.

This spectrum also has a dip, which a line without bounds could fit. The checks of the
fit report it as an outlier.
"""

import numpy as np
from plotting import panels, save
from scipy import stats

import linmarg as lm

REST = {"Hb": 4862.7, "O3": 5008.2, "Ha": 6564.6, "N2": 6585.3}
HEIGHTS = {"Hb": 1.0, "O3": 1.6, "Ha": 3.0, "N2": 1.2}


def line(name):
    return lm.GaussianLine(
        center=lambda z: REST[name] * (1 + z), width="width", name=name
    )


def bump(centre):
    return np.exp(-0.5 * ((wavelength - centre) / 6) ** 2)


wavelength = np.arange(5000.0, 8500.0, 4)
flux = (
    5 + sum(HEIGHTS[name] * bump(REST[name] * 1.21) for name in REST) - 3 * bump(7000)
)
flux += np.random.default_rng(1).normal(0, 0.8, len(flux))

basis = sum(map(line, REST), lm.Constant())
model = lm.LinearGaussianModel(
    basis, lm.GaussianPrior(std=5), lm.Likelihood(wavelength, flux, 0.8)
)
priors = {"z": stats.uniform(0.03, 0.25), "width": stats.loguniform(3, 20)}
target = lm.MarginalPosterior(model, priors, bounds=dict.fromkeys(REST, (0, None)))
samples = target.sample(1000, rng=0).derive(ratio=lambda N2, Ha: N2 / Ha)
print(samples.summary())

figure, (left, right) = panels(1, 2)
lm.plot.curves(model, samples, n=20, x=np.linspace(7880, 8030, 400), ax=left)
left.set(xlim=(7880, 8030), xlabel="wavelength [Å]", ylabel="flux")
right.hist(samples["ratio"], 30)
right.set(xlabel="N2 / Ha", ylabel="samples")
save(figure, "redshift")

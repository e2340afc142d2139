"""Figure 1 of Hogg, Price-Whelan & Leistedt (2020): a product of two Gaussians."""

import numpy as np
from plotting import panels, save

import linmarg as lm

posterior, evidence = lm.marginalize(
    y=[3.0], M=[[1.0]], C=[1.0], mu=[0.0], Lambda=[2.25]
)
print(posterior)

theta = np.linspace(-4, 7, 500)
figure, ax = panels()
ax.plot(theta, np.exp(lm.Gaussian(0, 2.25).logpdf(theta)), "--", label="prior")
ax.plot(theta, np.exp(lm.Gaussian(3, 1).logpdf(theta)), ":", label="likelihood")
ax.plot(theta, np.exp(posterior.logpdf(theta)), "k", label="posterior")
ax.set(xlabel="θ", ylabel="density")
ax.legend()
save(figure, "product_1d")

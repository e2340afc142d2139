"""The integral over the coefficients, where the noise is not Gaussian."""

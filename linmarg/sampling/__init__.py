"""The posterior of the nonlinear parameters, its samplers, and their results."""

"""What samplers work on: the priors of the nonlinear parameters, and the densities."""

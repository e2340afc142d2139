"""Means over coefficients that have bounds or other priors."""

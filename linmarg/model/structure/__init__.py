"""Names, data and priors, bound to each other."""

"""The stages of `MarginalPosterior.sample`, a file each."""

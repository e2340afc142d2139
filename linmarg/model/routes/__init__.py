"""The ways in which batches of samples are evaluated."""

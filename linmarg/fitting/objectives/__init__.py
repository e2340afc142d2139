"""`optimize`: what it minimizes for a model, and the checks that need a model."""

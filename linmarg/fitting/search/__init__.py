"""Find the peaks of a surface, and the ranges in which to look for them."""

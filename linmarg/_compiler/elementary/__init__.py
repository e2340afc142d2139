"""Vector code for exp, sin and the other elementary functions."""

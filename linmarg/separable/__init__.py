"""`curve_fit`, and finding which parameters of a plain function are linear."""

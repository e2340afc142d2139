"""Arrays in, arrays out: the careful path and the compiled kernels. Private."""

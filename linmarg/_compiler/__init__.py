"""The fast path: NumPy code is traced, and run as vector code for many samples."""

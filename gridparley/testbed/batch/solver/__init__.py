"""One interior-point method for many homes at once, run by NumPy or compiled by numba."""

"""The path-based assignment engine: numba kernels, and the loop that drives them."""

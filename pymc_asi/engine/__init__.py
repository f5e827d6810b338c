"""The compiled sampler. It knows NumPy, SciPy and Numba, and nothing else of the package."""

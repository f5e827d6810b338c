"""A quadratic in the coefficients that takes the place of another likelihood, and its fitting."""

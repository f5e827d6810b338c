"""Coefficients and smoother probabilities for the draws of `pm.sample`."""

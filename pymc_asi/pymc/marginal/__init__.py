"""Likelihoods with the coefficients integrated out, and their compiled path."""

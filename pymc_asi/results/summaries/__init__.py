"""Tables of inclusion probabilities, coefficients, models and credible sets."""

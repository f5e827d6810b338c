"""The sampler over models, with the coefficients integrated out. It needs no other likelihood."""

"""The prior, the evidence, a model and its factor, and what follows from them."""

"""The PyMC door: the likelihood, reading a model's graph, and the step methods."""

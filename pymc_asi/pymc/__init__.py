"""The step methods, and all else that reads a PyMC model."""

"""Priors as users give them, in the engine's terms."""

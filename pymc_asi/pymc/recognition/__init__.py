"""Finding a regression in a hand-written model."""

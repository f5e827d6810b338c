"""The true likelihood, as the compiled loop evaluates it."""

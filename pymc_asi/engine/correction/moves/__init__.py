"""Moves that hold the coefficients, and are judged by the true likelihood."""

"""Predictions for new rows, and ArviZ's groups for the fitted ones."""

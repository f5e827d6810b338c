"""The path for any binary variables."""

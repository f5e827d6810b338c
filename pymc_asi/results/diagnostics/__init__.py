"""Signs in a fit that its model doesn't suit the data."""

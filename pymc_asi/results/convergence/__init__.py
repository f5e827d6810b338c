"""Estimates of the PIPs with their errors, and whether the chains agree."""

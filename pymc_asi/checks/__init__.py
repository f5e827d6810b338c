"""Errors and warnings that name the argument and the cure."""

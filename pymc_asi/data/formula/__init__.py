"""Formulas: their terms, the Python inside a term, and the columns that they make."""

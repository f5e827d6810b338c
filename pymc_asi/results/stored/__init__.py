"""The format of a result: writing it, and reading any version of it."""

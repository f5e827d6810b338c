"""The `fit` door: chains on threads or an executor, the stopping rule and progress."""

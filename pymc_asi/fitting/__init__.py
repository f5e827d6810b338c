"""`fit`: chains on threads or an executor, the stopping rule and progress."""

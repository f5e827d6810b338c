"""Tuning: its windows, the restarts, and what is revised between windows."""

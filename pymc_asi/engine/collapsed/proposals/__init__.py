"""The distributions from which moves propose. Tuning learns them."""

"""Windows, restarts, and what is revised between them."""

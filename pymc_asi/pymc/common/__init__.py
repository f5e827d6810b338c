"""Reading a model's graph, and what all paths share."""

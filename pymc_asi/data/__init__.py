"""From a table or a formula, and the priors as users give them, to one problem for the engine."""

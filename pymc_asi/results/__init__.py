"""From draws to results, and from results to tables, predictions and plots."""

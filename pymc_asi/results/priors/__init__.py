"""The prior that a result was fitted under."""

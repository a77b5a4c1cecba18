"""The verbs that make or use a curve. Internal."""

"""The probability of having failed by each time."""

"""Gaussian processes that stand in for black boxes."""

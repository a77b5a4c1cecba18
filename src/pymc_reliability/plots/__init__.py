"""Plots of result trees. Internal."""

"""Solvers that the user runs by hand, through a CSV file."""

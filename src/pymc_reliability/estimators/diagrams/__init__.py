"""Exact sums over events, by binary decision diagrams."""

"""Analyses in which imprecise nodes range over their focal sets."""

"""Analyses in which each imprecise node is one fixed unknown."""

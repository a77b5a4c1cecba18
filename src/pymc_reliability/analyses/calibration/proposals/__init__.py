"""Densities that stand in for a posterior."""

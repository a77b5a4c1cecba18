"""Analyses that condition on data or reuse a posterior. Internal."""

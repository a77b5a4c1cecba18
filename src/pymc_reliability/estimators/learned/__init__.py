"""Importance densities that are learned from failures, where many directions matter."""

"""Bounds on a system's pf from those of its modes."""

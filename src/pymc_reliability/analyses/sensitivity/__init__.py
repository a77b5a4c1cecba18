"""Derivatives of pf, and a ranking of the inputs."""

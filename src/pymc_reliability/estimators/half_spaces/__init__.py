"""Sampling a series of many modes from the laws of the inputs given that each one fails."""

"""Sampling of many discrete events, where g shows only whether they fail the system."""

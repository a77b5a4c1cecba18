"""Nodes that users put in a model. Internal."""

"""Copulas: their distributions, their Rosenblatt transforms and their parameters."""

"""Adaptive importance sampling, its proposals, and its check by subset simulation."""

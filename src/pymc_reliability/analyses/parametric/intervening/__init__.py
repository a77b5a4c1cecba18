"""Surrogates for pf by intervening variables (Valdebenito et al. 2020)."""

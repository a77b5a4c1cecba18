"""The likelihood as a function of normal scores, and its fit by tempering."""

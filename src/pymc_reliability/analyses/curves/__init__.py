"""pf as a function of one value, and what is integrated from it."""

"""Random-set bounds on the pf of a system."""

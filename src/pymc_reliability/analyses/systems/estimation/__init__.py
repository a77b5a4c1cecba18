"""One pf of a system, by any method."""

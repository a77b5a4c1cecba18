"""The imprecise nodes that both parametric and random-set analyses read."""

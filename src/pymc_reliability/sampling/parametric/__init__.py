"""pf as a function of hyper-parameters, and its extremes. Internal."""

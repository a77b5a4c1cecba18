"""pf at other values of parameters, from failures already drawn."""

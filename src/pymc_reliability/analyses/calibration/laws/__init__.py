"""What a change of coordinates leaves over: a weight, or a set of draws."""

"""Read the logic of events out of a graph."""

"""The calibrated variables as a function of standard normals, in numbers and in the graph."""

"""The precise inputs that this library adds to PyMC, each beside its map from standard normals."""

"""Gaussian fields and processes, each a linear map of independent standard normals."""

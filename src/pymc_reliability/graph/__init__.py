"""From a PyMC model to batched functions of standard normals."""

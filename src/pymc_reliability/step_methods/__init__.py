"""The kernels as PyMC step methods. Internal."""

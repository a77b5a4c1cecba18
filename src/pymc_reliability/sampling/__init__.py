"""Estimators on a batched function of standard normals. Internal."""

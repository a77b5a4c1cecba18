"""The fit of a posterior by NUTS."""

"""pf given the model's own data."""

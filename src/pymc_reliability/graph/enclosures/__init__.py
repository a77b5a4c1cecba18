"""A graph evaluated in interval arithmetic."""

"""Building, reading and checking the result tree. Internal."""

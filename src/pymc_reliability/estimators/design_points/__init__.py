"""The search for failure regions, and for the design point of each."""

"""The verb ``system_bounds``. Internal."""

"""Systems of failure modes. Internal."""

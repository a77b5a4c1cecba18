"""Systems of failure modes."""

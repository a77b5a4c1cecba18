"""How a run's evaluations outlive an interruption."""

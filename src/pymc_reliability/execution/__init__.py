"""Internal: where solver calls and chains run, and how their results outlive an interruption."""

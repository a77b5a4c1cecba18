"""How a batched graph is evaluated."""

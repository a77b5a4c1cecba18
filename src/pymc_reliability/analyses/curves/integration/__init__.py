"""How a curve is integrated under a distribution."""

"""From a model graph to batched functions. Internal."""

# Importing these registers their rules with the lowering.
from pymc_reliability.graph import copula_rules, focal_rules  # noqa: F401

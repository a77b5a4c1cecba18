"""A Poisson count of Gamma terms, which has many regions that each curve in many inputs."""

import numpy as np
import pymc as pm
from scipy import stats

from validation.tools import Targets, estimator, replicate

SEEDS, MOST_RMSE = 10, 0.1
counts = np.arange(1, 40)
exact = stats.poisson.pmf(counts, 3) @ stats.gamma.sf(30, 2 * counts)

with pm.Model() as model:
    damage = pm.Gamma("damage", 2, 1, shape=40)
    pm.Deterministic("g", 30 - damage[: pm.Poisson("n", 3)].sum())

found, targets = replicate(estimator(model), exact, SEEDS), Targets()
targets.check(
    f"mean ratio {found.mean:.3f}, RMSE {found.rmse:.3f}, coverage {found.coverage:.0%}, "
    f"{found.warned.sum()} of {SEEDS} warned",
    found.rmse <= MOST_RMSE and abs(found.mean - 1) <= 3 * MOST_RMSE / np.sqrt(SEEDS),
)
targets.finish()

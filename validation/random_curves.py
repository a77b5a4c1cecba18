"""Curves of pf drawn at random, over spans that reach far below any pf that matters."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.analyses.curves.tracing.budget import P_MIN

# The seeds below this one were used in tuning.
FIRST_UNSEEN = 2000


class Verdict(NamedTuple):
    """By grid point, where the exact pf is above the default ``p_min``."""

    ratio: np.ndarray
    covered: np.ndarray
    warned: bool
    n_evals: int

    @property
    def is_silent_miss(self):
        return not self.warned and bool(np.any((self.ratio < 0.5) & ~self.covered))


def _capacity(rng):
    spread = rng.uniform(0.05, 0.3)
    laws = [
        stats.lognorm(spread),
        stats.weibull_min(1.2 / spread),
        stats.gamma(spread**-2, scale=spread**2),
        stats.invweibull(1.3 / spread),
        stats.gumbel_r(1, spread),
        stats.logistic(1, spread / 4),
        stats.norm(1, spread),
    ]
    return laws[rng.integers(len(laws))]


def judged(seed, **options):
    """P(capacity ≤ y), where y is data or a random load that lies anywhere in the span."""
    rng = np.random.default_rng(seed)
    law, unit, sign = _capacity(rng), 10 ** rng.uniform(-3, 3), rng.choice([-1, 1])
    ends = law.ppf(stats.norm.cdf([-rng.uniform(4, 20), rng.uniform(-2, 5)]))
    span = np.sort(sign * unit * ends)
    with pm.Model():
        if rng.random() < 0.5:
            y = pm.Data("y", span[0])
        else:
            y = pm.Gumbel("y", rng.uniform(*span), np.ptp(span) * rng.uniform(0.01, 0.1))
        g = pmr.from_scipy("capacity", law) - sign * y / unit
        dt = pmr.pf_curve(g, given=y, span=span, random_seed=seed, progressbar=False, **options)
    exact = law.cdf(sign * dt["estimate"]["y"].values / unit)
    low, high = np.quantile(dt["posterior"]["pf"].values[0], [0.025, 0.975], axis=0)
    ratio, rows = dt["estimate"]["pf"].values / exact, exact > P_MIN
    covered = (low <= exact) & (exact <= high)
    return Verdict(
        ratio[rows], covered[rows], dt.attrs["status"] != "ok", int(dt["estimate"]["n_evals"])
    )

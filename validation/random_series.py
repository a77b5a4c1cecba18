"""Series of many modes drawn at random, whose pf is known exactly.

Each is the first passage of an autoregressive process x over a level that depends on two more
normals, y. Given y, pf comes from stepping the density of the process along on a grid.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, optimize, special, stats

# Problems from this seed on played no part in developing the method.
FIRST_UNSEEN = 1_000_000


def _soft_step(y, xp):
    return (1 + xp.tanh(y)) / 2


# How far y lowers the level, for a strength in (0.3, 1). The last four are hidden at the origin.
FALLS = {
    "fixed": lambda a, b, strength, xp: 0 * a,
    "linear": lambda a, b, strength, xp: strength * (a + b) / 2,
    "lognormal": lambda a, b, strength, xp: 5 - 5 * xp.exp(-0.2 * strength * a),
    "cubic": lambda a, b, strength, xp: strength * (0.2 * a + 0.04 * b**3),
    "square": lambda a, b, strength, xp: 0.3 * strength * a**2,
    "product": lambda a, b, strength, xp: 0.5 * strength * a * b,
    "steep": lambda a, b, strength, xp: xp.exp(2 * (a - 3 - strength)),
    "cliff": lambda a, b, strength, xp: 3 * _soft_step(3 * (a - 2.5 - strength), xp),
}
# Applied to both sides, which bends the margins and leaves the failures as they are.
BENDS = {"straight": lambda x: x, "exp": lambda x: pt.exp(x / 3), "cube": lambda x: x + x**3 / 20}


def passage(level, correlation, steps, two_sided):
    """The probability that the process is beyond the level at some step."""
    nodes, weights = np.polynomial.legendre.leggauss(240)
    low, sd = -level if two_sided else min(-7.0, level - 3), np.sqrt(1 - correlation**2)
    if level <= low:
        return 1.0
    x, weights = low + (nodes + 1) * (level - low) / 2, weights * (level - low) / 2
    kernel = weights[:, None] * stats.norm.pdf(x[:, None], correlation * x, sd)
    leaves = (1 + two_sided) * special.ndtr((correlation * x - level) / sd)
    mass, pf = weights * stats.norm.pdf(x), (1 + two_sided) * special.ndtr(-level)
    for _ in range(steps - 1):
        mass, pf = kernel @ mass, pf + leaves @ mass
    return min(pf, 1.0)


@dataclass(frozen=True)
class RandomSeries:
    """With a ``rotation``, x and y are mixed into one vector of normals."""

    fall: str
    strength: float
    bend: str
    correlation: float
    steps: int
    two_sided: bool
    rotation: np.ndarray | None
    pf: float

    @property
    def name(self):
        turned = "apart" if self.rotation is None else "mixed"
        return f"{self.fall}, {self.bend}, {turned}, {self.steps} steps"

    def level(self):
        """The level at y = 0 at which the probability is ``pf``."""
        levels = np.append(np.linspace(0.02, 3, 16), np.linspace(3.4, 10, 12))
        given = partial(
            passage, correlation=self.correlation, steps=self.steps, two_sided=self.two_sided
        )
        log_pf = interpolate.CubicSpline(levels, np.log([given(level) for level in levels]))
        a, b = np.meshgrid(*[np.linspace(-7.5, 7.5, 301)] * 2)
        falls = FALLS[self.fall](a, b, self.strength, np)
        weights = special.softmax(-(a**2 + b**2) / 2)

        def excess(level):
            return np.log(
                np.sum(weights * np.exp(log_pf(np.clip(level - falls, 0.02, 10)))) / self.pf
            )

        return optimize.brentq(excess, 1, 200)

    def model(self):
        lags = np.subtract.outer(*[np.arange(self.steps)] * 2)
        factor = np.linalg.cholesky(self.correlation ** np.abs(lags))
        with pm.Model() as model:
            if self.rotation is None:
                z, y = pm.Normal("z", shape=self.steps), pm.Normal("y", shape=2)
            else:
                normals = pt.dot(self.rotation, pm.Normal("z", shape=self.steps + 2))
                z, y = normals[2:], normals[:2]
            x, bend = pt.dot(factor, z), BENDS[self.bend]
            level = self.level() - FALLS[self.fall](y[0], y[1], self.strength, pt)
            pm.Deterministic("g", (bend(level) - bend(abs(x) if self.two_sided else x)).min())
        return model


def random_series(seed):
    rng = np.random.default_rng([19, seed])
    steps = int(rng.integers(64, 300))
    return RandomSeries(
        fall=str(rng.choice(list(FALLS))),
        strength=rng.uniform(0.3, 1),
        bend=str(rng.choice(list(BENDS), p=[0.5, 0.25, 0.25])),
        correlation=1 - 10 ** rng.uniform(-1.7, -0.6),
        steps=steps,
        two_sided=bool(rng.random() < 0.3),
        rotation=stats.ortho_group.rvs(steps + 2, random_state=rng) if rng.random() < 0.5 else None,
        pf=10 ** rng.uniform(-7, -3),
    )

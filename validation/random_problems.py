"""Problems drawn at random, each with an exact pf, as a graph and as a black box.

One to three independent modes of ``shapes`` are joined in series or in parallel, in unlike units.
Their latent normals are rotated or spread into up to 1,000 inputs with random marginals, and g goes
through a random rising map. Seeds below ``FIRST_KEPT_OUT`` are for tuning. The others also use
shapes that tuning never sees.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import pymc_reliability as pmr
from validation.shapes import KEPT_OUT, TUNING, Mode, Unreachable, log_uniform

FIRST_KEPT_OUT = 2_000_000
# Seeds that exposed a fault are spent, so the study moves on to others after each mend.
FIRST_UNSEEN = 5_000_000
MAPS = (
    lambda xp, g: g,
    lambda xp, g: xp.arcsinh(3 * g),
    lambda xp, g: g + g**3,
    lambda xp, g: xp.expm1(xp.minimum(g, 300) / 2),
    lambda xp, g: g / xp.sqrt(1 + g**2),
)


def _score(xp, log_tail):
    """The normal score at which the lower tail has this logarithm."""
    return special.ndtri_exp(log_tail) if xp is np else pt.ndtri_exp(log_tail)


# How to declare inputs, and how to get their normal scores back.
MARGINALS = {
    "normal": (lambda name, n: pm.Normal(name, 40, 5, shape=n), lambda xp, x: (x - 40) / 5),
    "lognormal": (
        lambda name, n: pm.LogNormal(name, 1, 0.25, shape=n),
        lambda xp, x: 4 * (xp.log(x) - 1),
    ),
    "gumbel": (
        lambda name, n: pm.Gumbel(name, 10, 2, shape=n),
        lambda xp, x: _score(xp, -xp.exp((10 - x) / 2)),
    ),
    "weibull": (
        lambda name, n: pm.Weibull(name, 2, 3, shape=n),
        lambda xp, x: -_score(xp, -((x / 3) ** 2)),
    ),
}
# The last two are slow to invert, so there are no more than this of each.
_MOST_SLOW = 6
# Inputs whose law given some data is that of "normal".
_ANY_MARGINAL = MARGINALS | {"measured": MARGINALS["normal"]}


@dataclass(frozen=True)
class RandomProblem:
    """The rows of ``rotation`` give the latent normals from the inputs' normal scores."""

    name: str
    pf: float
    modes: tuple[Mode, ...]
    units: np.ndarray
    in_series: bool
    map_index: int
    rotation: np.ndarray
    counts: dict[str, int]

    @property
    def dim(self):
        return self.rotation.shape[1]

    def g(self, xp, *inputs):
        pairs = zip(self.counts, inputs, strict=False)
        scores = xp.concatenate([_ANY_MARGINAL[name][1](xp, x) for name, x in pairs], axis=-1)
        latents, events = scores @ self.rotation.T, list(inputs[len(self.counts) :])
        margins, at = [], 0
        for mode, unit in zip(self.modes, self.units, strict=True):
            own = [latents[..., at + i] for i in range(mode.latents)]
            margins.append(unit * mode.margin(xp, own, [events.pop(0) for _ in mode.events]))
            at += mode.latents
        return MAPS[self.map_index](
            xp, reduce(xp.minimum if self.in_series else xp.maximum, margins)
        )

    def _solver(self, *inputs):
        with np.errstate(all="ignore"):
            return self.g(np, *inputs)

    def model(self, blackbox=False, declarers=None):
        declarers = {name: each[0] for name, each in MARGINALS.items()} | (declarers or {})
        with pm.Model() as model:
            inputs = [declarers[name](name, count) for name, count in self.counts.items()]
            events = [event for mode in self.modes for event in mode.events]
            inputs += [event(f"event{i}") for i, event in enumerate(events)]
            solver = pmr.blackbox(self._solver, vectorized=True)
            pm.Deterministic("g", solver(*inputs) if blackbox else self.g(pt, *inputs))
        return model


def random_problem(seed, most_inputs=1000):
    rng = np.random.default_rng(seed)
    shapes = TUNING if seed < FIRST_KEPT_OUT else TUNING + KEPT_OUT
    count, in_series = rng.choice([1, 2, 3], p=[0.45, 0.4, 0.15]), rng.random() < 0.8
    while True:
        pf, chosen = (
            10 ** rng.uniform(-12, -2),
            [shapes[i] for i in rng.integers(len(shapes), size=count)],
        )
        shares = 10 ** rng.uniform(-3, 0, count) if in_series else rng.uniform(0.5, 1, count)
        shares /= shares.sum()
        parts = -np.expm1(shares * np.log1p(-pf)) if in_series else pf**shares
        with suppress(Unreachable):
            modes = tuple(shape(rng, p) for shape, p in zip(chosen, parts, strict=True))
            if sum(mode.latents for mode in modes) <= 3 and parts.max() < 0.05:
                break
    latents = sum(mode.latents for mode in modes)
    dim = max(round(log_uniform(rng, 2, most_inputs)), latents)
    units = 10 ** rng.uniform(-2, 2, count) * log_uniform(rng, 0.1, 10) if count > 1 else np.ones(1)
    name = (" or " if in_series else " and ").join(shape.__name__ for shape in chosen)
    map_index = rng.integers(len(MAPS))
    return RandomProblem(
        name,
        pf,
        modes,
        units,
        in_series,
        map_index,
        _rotation(rng, latents, dim),
        _counts(rng, dim),
    )


def _rotation(rng, latents, dim):
    """A dense rotation, or each latent as the sum of a block of inputs of its own."""
    if rng.random() < 0.5:
        return np.linalg.qr(rng.standard_normal((dim, latents)))[0].T
    owner = np.append(
        np.arange(latents), rng.choice(latents, dim - latents, p=rng.dirichlet(np.ones(latents)))
    )
    blocks = (rng.permutation(owner) == np.arange(latents)[:, None]) * rng.choice([-1.0, 1.0], dim)
    return blocks / np.linalg.norm(blocks, axis=1, keepdims=True)


def _counts(rng, dim):
    counts = rng.multinomial(dim, rng.dirichlet(np.ones(len(MARGINALS))))
    counts[2:] = np.minimum(counts[2:], _MOST_SLOW)
    counts[0] += dim - counts.sum()
    return {name: int(count) for name, count in zip(MARGINALS, counts, strict=True) if count}


class Verdict(NamedTuple):
    ratio: float
    covered: bool
    warned: bool
    n_evals: int

    @property
    def is_silent_miss(self):
        return self.ratio < 0.5 and not self.covered and not self.warned


def judged(problem, model, seed, **options):
    """One default estimate against the exact pf."""
    dt = pmr.estimate("g", model=model, random_seed=seed, progressbar=False, **options)
    low, high = np.quantile(dt["posterior"]["pf"], [0.025, 0.975])
    found = dt["estimate"]
    covered, warned = bool(low <= problem.pf <= high), dt.attrs["status"] != "ok"
    return Verdict(float(found["pf"]) / problem.pf, covered, warned, int(found["n_evals"]))

"""Weighted draws of a posterior that reach far into its tail along chosen directions.

Each rung of a ladder is the posterior times a soft step along one direction. The weights need no
evidence, so a prior may be improper.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, softmax

from pymc_reliability.core.arrays import TINY, Array

# Draws of different groups are about independent, so the groups' spread measures the error.
GROUPS = 16
# The draws of each group in a rung that matters, and in one that only looks further out.
FULL, _LIGHT = 100, 20
# The width of a step, in posterior deviations along its direction.
_SOFTNESS = 0.7
# The share of a rung's draws that the next one keeps, in effect.
_OVERLAP, _LIGHT_OVERLAP = 0.55, 0.35
_MOST_RUNGS = 40


class Step(NamedTuple):
    """Φ of how far ``functional`` @ θ has passed ``level``."""

    functional: Array
    level: float

    def scores(self, thetas: Array) -> Array:
        return np.asarray((thetas @ self.functional - self.level) / _SOFTNESS)

    def tilt(self, thetas: Array) -> tuple[Array, Array]:
        """Its logarithm, with the gradient."""
        logs = log_ndtr(scores := self.scores(thetas))
        rates = np.exp(-(scores**2) / 2 - logs) / (np.sqrt(2 * np.pi) * _SOFTNESS)
        return logs, rates[:, None] * self.functional


@dataclass(frozen=True)
class WeightedDraws:
    """``masses`` sum to 1, and each row of ``masses_without`` does with one group left out."""

    thetas: Array
    masses: Array
    masses_without: Array

    def joined(self, thetas: Array, masses: Array) -> "WeightedDraws":
        """With the draws of another mode, whose ``masses`` are over that of this one."""
        others = np.arange(len(thetas)) % GROUPS != np.arange(GROUPS)[:, None]
        without = np.hstack([self.masses_without, others * masses * GROUPS / (GROUPS - 1)])
        masses = np.append(self.masses, masses)
        without /= without.sum(axis=1, keepdims=True)
        return WeightedDraws(np.vstack([self.thetas, thetas]), masses / masses.sum(), without)


class Foothold(NamedTuple):
    """Draws of a rung, their ``shares`` of it, and its ``mass`` beside the posterior's."""

    thetas: Array
    shares: Array
    mass: float


class Bridge(ABC):
    """Subclasses say how a rung is drawn, and how the draws of all rungs are weighed."""

    # Of any Markov moves that it made.
    least_acceptance = 1.0

    @abstractmethod
    def draw_more(self) -> None:
        """Of the posterior itself."""

    @abstractmethod
    def weighted(self) -> WeightedDraws: ...

    @abstractmethod
    def ground(self) -> Foothold:
        """The posterior itself, from which a new ladder starts."""

    @abstractmethod
    def _step_up(self, last: Foothold, gains: Array, step: Step, size: int) -> Foothold:
        """Draw ``size`` for each group. ``gains`` are the new rung's density over the last's."""

    def draw_around(self, thetas: Array, shares: Array) -> None:
        """More draws about those that carry pf, which no straight ladder may pass through."""
        return

    def climb(self, functional: Array, goal: float, least_mass: float, effort: float) -> None:
        """Up to where ``functional`` @ θ is ``goal``, and with few draws on to ``least_mass``.

        The light part shows whether a larger share of pf lies further out still. ``effort`` is the
        share of the full number of draws for the first part.
        """
        here = self.ground()
        along = here.thetas @ functional
        spread = max(float(np.sqrt(here.shares @ (along - here.shares @ along) ** 2)), TINY)
        step, goal = Step(functional / spread, -np.inf), goal / spread
        size, overlap = int(np.clip(effort * FULL, _LIGHT, FULL)), _OVERLAP
        for _ in range(_MOST_RUNGS):
            if here.shares @ here.thetas @ step.functional >= goal:
                size, overlap = _LIGHT, _LIGHT_OVERLAP
            if overlap == _LIGHT_OVERLAP and here.mass < least_mass:
                return
            before, step = log_ndtr(step.scores(here.thetas)), _next_step(here, step, overlap)
            gains = np.exp(log_ndtr(step.scores(here.thetas)) - before) + TINY
            here = self._step_up(here, gains, step, size)


def _next_step(here: Foothold, last: Step, overlap: float) -> Step:
    along = here.thetas @ last.functional
    before, low = log_ndtr((along - last.level) / _SOFTNESS), max(last.level, along.min() - 3)
    high = max(low, along.max()) + 10
    for _ in range(25):
        gains = softmax(log_ndtr((along - (level := (low + high) / 2)) / _SOFTNESS) - before)
        is_close = (here.shares @ gains) ** 2 > overlap * (here.shares @ gains**2)
        low, high = (level, high) if is_close else (low, level)
    return last._replace(level=float(low))

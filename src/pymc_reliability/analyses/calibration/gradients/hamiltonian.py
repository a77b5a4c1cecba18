"""Hamiltonian moves of many particles at once, on the posterior times a tilt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.calibration.coordinates.frame import CrossFitted, Frame
from pymc_reliability.core.arrays import Array

_TARGET_ACCEPTANCE = 0.8

# By row: a logarithm, and its gradient.
type LogDensity = Callable[[Array], tuple[Array, Array]]


class Particles(NamedTuple):
    """Rows of θ, with the posterior's own log density and its gradient."""

    thetas: Array
    logs: Array
    slopes: Array

    def at(self, rows: Array) -> "Particles":
        return Particles(*(each[rows] for each in self))

    def where(self, chosen: Array, others: "Particles") -> "Particles":
        pairs = zip(self, others, strict=True)
        return Particles(*(np.where(chosen, own.T, other.T).T for own, other in pairs))


def no_tilt(thetas: Array) -> tuple[Array, Array]:
    return np.zeros(len(thetas)), np.zeros(thetas.shape)


@dataclass
class Hamiltonian[F: (Frame, CrossFitted)]:
    """``step_size`` is in the units of ``frame``, and adapts between moves."""

    log_density: LogDensity
    frame: F
    step_size: float
    leaps: int
    acceptance: float = 1.0

    def particles(self, thetas: Array) -> Particles:
        return Particles(thetas, *self.log_density(thetas))

    def trajectory(
        self, rng: np.random.Generator, start: Particles, steps: Array, tilt: LogDensity = no_tilt
    ) -> tuple[Particles, Array]:
        """Where each ends with its own step size, and the log of its chance of acceptance."""
        momentum, here = rng.standard_normal(start.thetas.shape), start
        tilt_logs, tilt_slopes = tilt(start.thetas)
        energy = np.sum(momentum**2, axis=1) / 2 - start.logs - tilt_logs
        with np.errstate(all="ignore"):
            for leap in range(self.leaps):
                momentum += steps / (1 + (not leap)) * self.frame.slope(here.slopes + tilt_slopes)
                here = self.particles(here.thetas + self.frame.step(steps * momentum))
                tilt_logs, tilt_slopes = tilt(here.thetas)
            momentum += steps / 2 * self.frame.slope(here.slopes + tilt_slopes)
            gain = energy - np.sum(momentum**2, axis=1) / 2 + here.logs + tilt_logs
        return here, np.where(np.isnan(gain), -np.inf, gain)

    def moved(
        self, rng: np.random.Generator, start: Particles, tilt: LogDensity = no_tilt
    ) -> Particles:
        # No one step size suits all of a funnel, and one length of path could resonate.
        steps = self.step_size * rng.uniform(0.4, 1.3, (len(start.logs), 1))
        end, gain = self.trajectory(rng, start, steps, tilt)
        accepted = gain > -rng.standard_exponential(len(gain))
        self.acceptance = float(accepted.mean())
        # A longer step would carry a path past the far side of the posterior and back.
        longest = 2.2 / self.leaps if self.leaps < 5 else 0.6
        self.step_size = min(self.step_size * np.exp(self.acceptance - _TARGET_ACCEPTANCE), longest)
        return end.where(accepted, start)

    def afresh(self) -> "Hamiltonian[F]":
        return replace(self)

    def refitted(self, to: Particles, tilt: LogDensity) -> "Hamiltonian[CrossFitted]":
        """In a funnel, the scales change on the way out."""
        frames = (
            self.frame if isinstance(self.frame, CrossFitted) else CrossFitted((self.frame,) * 2)
        )
        if len(to.logs) > 3 * to.thetas.shape[1]:
            frames = frames.refitted(to.thetas, to.slopes + tilt(to.thetas)[1])
        return Hamiltonian(self.log_density, frames, self.step_size, self.leaps)

    def proposed(
        self, rng: np.random.Generator, thetas: Array, reach: float
    ) -> tuple[Array, Array]:
        """One path of about ``reach`` times a full one, and the log of its chance of acceptance."""
        length = 1.5 * reach * rng.uniform(0.3, 2)
        leaps = int(np.ceil(length / self.step_size))
        steps = np.full((len(thetas), 1), length / leaps)
        end, gain = replace(self, leaps=leaps).trajectory(rng, self.particles(thetas), steps)
        return end.thetas, gain

"""Markov kernels in standard normal space, moving all chains at once.

A kernel proposes reversibly with respect to the standard normal law. The target then only has
to judge the rest of its density: an indicator of g, a likelihood, or both.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.problem import Problem

# Near the 0.44 that Papaioannou et al. (2015) aim at; efficiency is flat around it.
TARGET_ACCEPTANCE = 0.4
# In a tail, acceptance answers to the width more sharply than a random walk's does.
_GAIN = 0.55


class Target(Protocol):
    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        """Which proposals ``u`` are accepted, and their values. ``current`` are the chains'."""
        ...


@dataclass(frozen=True)
class Below:
    """The standard normal law given g ≤ threshold."""

    problem: Problem
    threshold: float

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        g = self.problem(u)
        return g <= self.threshold, g


class Chains(NamedTuple):
    """Row i is the state of chain i, with what the target computed there."""

    u: Array
    values: Array


class Kernel(Protocol):
    @property
    def widest(self) -> float:
        """The largest step width that is of use."""

    @property
    def may_stand_still(self) -> bool:
        """Whether a proposal can equal the present state."""

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None: ...


class ConditionalSamplingKernel:
    """Draws each coordinate correlated with its present value (Papaioannou et al. 2015)."""

    widest = 1.0
    may_stand_still = False

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        rng.standard_normal(out=out)
        out *= width
        out += np.sqrt(1 - width**2) * u


class ModifiedMetropolisKernel:
    """A Metropolis step on each coordinate by itself (Au and Beck 2001)."""

    widest = 2.4
    may_stand_still = True

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        rng.standard_normal(out=out)
        out *= width
        out += u
        refused = out**2 - u**2 > 2 * rng.standard_exponential(u.shape)
        np.copyto(out, u, where=refused)


@dataclass(frozen=True)
class WeightedKernel:
    """Steps of ``kernel`` that a law's weights accept, which are reversible for that law."""

    kernel: Kernel
    law: InputLaw
    # A step mostly starts where the last began or ended, and a likelihood can be costly.
    _latest: dict[bytes, float] = field(default_factory=dict, init=False, compare=False)
    may_stand_still = True

    @property
    def widest(self) -> float:
        return self.kernel.widest

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        self.kernel.propose(rng, u, width, out)
        here, there = self._log_weights(u), self.law.log_weights(out)
        self._latest.clear()
        self._latest.update(zip(map(np.ndarray.tobytes, [*u, *out]), [*here, *there], strict=True))
        with np.errstate(invalid="ignore"):
            refused = ~(there - here > -rng.standard_exponential(len(u)))
        out[refused] = u[refused]

    def _log_weights(self, u: Array) -> Array:
        logs = np.array([self._latest.get(row.tobytes(), np.nan) for row in u])
        logs[np.isnan(logs)] = self.law.log_weights(u[np.isnan(logs)])
        return logs


def kernel_for(law: InputLaw, kernel: Kernel) -> Kernel:
    return WeightedKernel(kernel, law) if law.is_weighted else kernel


KERNELS: dict[str, Kernel] = {
    "conditional_sampling": ConditionalSamplingKernel(),
    "modified_metropolis": ModifiedMetropolisKernel(),
}


def step(
    rng: np.random.Generator,
    kernel: Kernel,
    target: Target,
    chains: Chains,
    width: Array,
    out: Array | None = None,
) -> tuple[Chains, Array]:
    """One step of every chain: the new state, written to ``out`` if given, and who moved."""
    u = np.empty_like(chains.u) if out is None else out
    kernel.propose(rng, chains.u, width, u)
    accepted, proposed = target.admit(rng, u, chains.values)
    if kernel.may_stand_still:
        # A proposal that kept every coordinate is no move, and must not widen the steps.
        accepted = accepted & (u != chains.u).any(axis=1)
    stayed = np.flatnonzero(~accepted)
    values = np.array(proposed)  # g may be a view of u
    values[stayed] = chains.values[stayed]
    u[stayed] = chains.u.take(stayed, axis=0)
    return Chains(u, values), accepted


def widths(kernel: Kernel, scale: float, spread: Array) -> Array:
    """Step widths by coordinate; one number if they are all alike, which is faster."""
    width = np.minimum(scale * spread, kernel.widest)
    return width[:1] if np.ptp(width) == 0 else width


def spread_of(u: Array, effective: float) -> Array:
    """Relative step widths: 1, unless ``effective`` samples show that a coordinate is narrower.

    They follow the square root of the spread, since a tail needs steps wider than itself.
    """
    if len(u) < 4:
        return np.ones(u.shape[1])
    log_sd = 0.5 * np.log(np.maximum(u.var(axis=0), 1e-24))
    noise = np.sqrt((2 + np.log(u.shape[1])) / max(effective, 1.0))
    return np.exp(np.where(np.abs(log_sd) > noise, log_sd / 2, 0.0))


def rescaled(scale: float, acceptance: float) -> float:
    """The scale that should give the target acceptance.

    A random walk accepts at about (2/π)·arctan(c/scale), and one rate is enough to find c.
    """
    angle = np.pi / 2 * np.clip(acceptance, 0.03, 0.85)
    gain = _GAIN if acceptance > 0.2 else 0.85
    return float(scale * (np.tan(angle) / np.tan(np.pi / 2 * TARGET_ACCEPTANCE)) ** gain)

"""A bridge by importance sampling, which needs no gradient and suits few parameters.

Moves without a gradient would lag behind the rungs and make the tail too light, with no sign of it.
Here every draw has its exact weight, so a poor fit shows as few draws that carry pf.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from pymc_reliability.analyses.calibration.coordinates.frame import log_normal_density
from pymc_reliability.analyses.calibration.laws.bridge import (
    FULL,
    GROUPS,
    Bridge,
    Foothold,
    Step,
    WeightedDraws,
)
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import (
    GaussianMixture,
    fit_gaussian_mixture,
)
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import TINY, Array, effective_size

# A rung is drawn again, from a better fit, while less than this share of its draws count.
_LEAST_SHARE, _MOST_FITS = 0.15, 3
# Draws with a smaller share of a rung are left out of its foothold.
_NEGLIGIBLE = 1e-12
# Importance weights are less even than a particle's, so it takes this many times as many draws.
_DRAWS_PER_PARTICLE = 2
_KEPT_BY_RUNG = 6000


class WeighingBridge(Bridge):
    """``mixture`` is fitted to the posterior. Each draw is weighed against all the proposals."""

    def __init__(
        self,
        rng: np.random.Generator,
        log_density: Callable[[Array], Array],
        mixture: GaussianMixture,
        hierarchy: tuple[Array, Array],
    ) -> None:
        self._rng, self._log_density = rng, log_density
        self._first_mixture, self._hierarchy = mixture, hierarchy
        self._proposals: list[tuple[Proposal, int]] = []
        self._thetas = np.empty((0, mixture.means.shape[1]))
        # By draw, the logarithms of the posterior's density and of the draws' own.
        self._logs = self._log_intensities = np.empty(0)
        self._steps: list[Step] = []
        self._around_failure: list[Proposal] = []
        self._rounds = 0
        self.draw_more()

    def draw_more(self) -> None:
        self._rounds += 1
        self._draw(self._first_mixture, 2 * FULL)

    def draw_around(self, thetas: Array, shares: Array) -> None:
        mixture = fit_gaussian_mixture(
            self._rng, thetas, shares, self._mixture.frame, self._hierarchy
        )
        self._draw(mixture, 2 * FULL)
        self._around_failure.append(self._proposals[-1][0])

    def _draw(self, mixture: GaussianMixture, size: int) -> None:
        proposal, count = mixture.defensive(), _DRAWS_PER_PARTICLE * GROUPS * size
        self._proposals.append((proposal, count))
        new = proposal.draw(self._rng, count)
        old = np.logaddexp(self._log_intensities, _log_intensity(proposal, count, self._thetas))
        own = logsumexp([_log_intensity(*each, new) for each in self._proposals], axis=0)
        self._thetas, self._log_intensities = np.vstack([self._thetas, new]), np.append(old, own)
        self._logs = np.append(self._logs, self._log_density(new))

    @property
    def _masses(self) -> Array:
        return np.asarray(softmax(self._logs - self._log_intensities))

    def _on(self, step: Step | None) -> Foothold:
        masses = self._masses
        if step is not None:
            masses = masses * np.exp(log_ndtr(step.scores(self._thetas)))
        kept = masses > _NEGLIGIBLE * masses.sum()
        return Foothold(self._thetas[kept], masses[kept] / masses.sum(), float(masses.sum()))

    def ground(self) -> Foothold:
        self._mixture = self._first_mixture
        return self._on(None)

    def _step_up(self, last: Foothold, gains: Array, step: Step, size: int) -> Foothold:
        self._steps.append(step)
        # Fewer draws would be too few to fit the next proposal to.
        here, size = self._on(step), max(size, 3 * FULL // 4)
        if effective_size(here.shares) > self._rounds * GROUPS * size:
            return here
        for _ in range(_MOST_FITS):
            self._mixture = fit_gaussian_mixture(
                self._rng, here.thetas, here.shares, self._mixture.frame, self._hierarchy
            )
            self._draw(self._mixture, size)
            here = self._on(step)
            if effective_size(here.shares) > _LEAST_SHARE * self._proposals[-1][1]:
                break
        return here

    def weighted(self) -> WeightedDraws:
        """Most draws matter little to any rung, and a few of those stand for the rest."""
        masses = self._masses
        shares = masses.copy()
        for step in self._steps:
            on_rung = masses * np.exp(log_ndtr(step.scores(self._thetas)))
            shares = np.maximum(shares, on_rung / max(on_rung.sum(), TINY))
        for proposal in self._around_failure:
            logs = _log_intensity(proposal, 1, self._thetas) - self._log_intensities
            shares = np.maximum(shares, softmax(logs))
        chances = np.minimum(shares * self._rounds * _KEPT_BY_RUNG, 1.0)
        kept = np.flatnonzero(self._rng.random(len(masses)) < chances)
        masses = masses[kept] / chances[kept]
        without = (kept % GROUPS != np.arange(GROUPS)[:, None]) * masses
        without /= without.sum(axis=1, keepdims=True)
        return WeightedDraws(self._thetas[kept], masses / masses.sum(), without)


def _log_intensity(proposal: Proposal, count: int, thetas: Array) -> Array:
    """The logarithm of the density of ``count`` draws."""
    if not len(thetas):
        return np.empty(0)
    return np.asarray(np.log(count) + log_normal_density(thetas) - proposal.shares(thetas)[1])

"""Moves given data and failure."""

from dataclasses import dataclass

import numpy as np

from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.fit import Proposer
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.estimators.levels.kernels import Kernel


@dataclass
class SplitMoves:
    """Kernel and target in one, for rows that hold θ itself, where ``layout`` reads its scores.

    The kernel moves the standard normals, and the fit's own ``proposer`` moves θ.
    """

    kernel: Kernel
    proposer: Proposer
    layout: Whitening
    limit_state: LimitState

    may_stand_still = False

    def __post_init__(self) -> None:
        self.widest = self.kernel.widest
        self._gain = np.empty(0)

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        thetas = self.layout.scores(u)
        # With fresh normals in the place of θ, the rows are standard normal as the kernel needs.
        self.kernel.propose(
            rng, self.layout.with_scores(u, rng.standard_normal(thetas.shape)), width, out
        )
        thetas, self._gain = self.proposer(rng, thetas, float(width.min()))
        out[:] = self.layout.with_scores(out, thetas)

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        accepted, g = self._gain > -rng.standard_exponential(len(u)), np.full(len(u), np.inf)
        if accepted.any():
            g[accepted] = self.limit_state(u[accepted])
        return g <= 0, g

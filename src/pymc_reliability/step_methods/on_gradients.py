"""Moves given data and failure for a model that needs its gradients."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.calibration.gradients.frame import Frame
from pymc_reliability.analyses.calibration.gradients.hamiltonian import Hamiltonian
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.estimators.levels.kernels import Kernel


@dataclass
class SplitMoves:
    """Kernel and target in one, for rows of ``own`` standard normals and then of θ.

    The kernel moves the normals, and a Hamiltonian path moves θ.
    """

    kernel: Kernel
    moves: Hamiltonian[Frame]
    limit_state: LimitState
    own: int

    may_stand_still = False

    def __post_init__(self) -> None:
        self.widest = self.kernel.widest
        self._gain = np.empty(0)

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        normals = np.empty((len(u), self.own))
        self.kernel.propose(rng, u[:, : self.own], width[: max(self.own, 1)], normals)
        # Paths as long as the kernel's step would mostly leave the failure region.
        length = 1.5 * float(width.min()) / self.widest * rng.uniform(0.3, 2)
        leaps = int(np.ceil(length / self.moves.step_size))
        start = self.moves.particles(u[:, self.own :])
        steps = np.full((len(u), 1), length / leaps)
        end, self._gain = replace(self.moves, leaps=leaps).trajectory(rng, start, steps)
        out[:] = np.hstack([normals, end.thetas])

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        accepted, g = self._gain > -rng.standard_exponential(len(u)), np.full(len(u), np.inf)
        if accepted.any():
            g[accepted] = self.limit_state(u[accepted])
        return g <= 0, g

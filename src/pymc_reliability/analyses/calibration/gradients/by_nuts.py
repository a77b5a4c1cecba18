"""The fit by NUTS: its draws, the evidence, and modes that the chains never visited."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.coordinates.spaces import Space
from pymc_reliability.analyses.calibration.draws.matching import sampler_warnings
from pymc_reliability.analyses.calibration.fit import Fit, Proposer
from pymc_reliability.analyses.calibration.gradients.hamiltonian import Hamiltonian
from pymc_reliability.analyses.calibration.gradients.moving_bridge import MovingBridge
from pymc_reliability.analyses.calibration.gradients.nuts import NutsChains, frame_of
from pymc_reliability.analyses.calibration.gradients.other_modes import evidence, other_modes
from pymc_reliability.analyses.calibration.gradients.unconstrained import UnconstrainedModel
from pymc_reliability.analyses.calibration.laws.bridge import Bridge
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.results.tree import Groups


class NutsFit(Fit):
    """``space`` takes the θ of ``model`` to the variables of the user's own."""

    def __init__(
        self, rng: np.random.Generator, model: UnconstrainedModel, chains: NutsChains, space: Space
    ) -> None:
        self.model, self.chains, self.space, self.is_proper = model, chains, space, model.is_proper
        self.stored = model.variables if space.basis is None else ()
        leaps = int(np.clip(max(chains.leaps / 2, 1.3 / chains.step_size), 3, 30))
        step_size = min(chains.step_size, 1.8 / min(leaps, 4))
        self._moves = Hamiltonian(model.log_density, frame_of(model, chains), step_size, leaps)
        self._bridge = MovingBridge(rng, self._moves, chains.rows)
        self.draws = self._bridge.rungs[0].thetas
        own = evidence(rng, self._moves, self._bridge.base)
        seen = chains.scattered.thetas[:, -1] if chains.scattered else chains.rows[:0]
        start = model.vector(model.start)
        self.light = other_modes(rng, self._moves, chains.rows, start, seen, own.value)
        self.evidence = own.with_modes([mode.masses.sum() for mode in self.light])
        self._by_moments = self._moves.frame.with_moments_of(self.draws)

    @property
    def doubts(self) -> Sequence[StatusWarning]:  # type: ignore[override]
        chains = self.chains
        divergences = chains.divergences * chains.diverged
        return sampler_warnings(divergences, {"the parameters": chains.r_hat})

    def log_density(self, thetas: Array) -> Array:
        return self.model.log_density(thetas)[0]

    def modes(self) -> list[tuple[Frame, float]]:
        return [(self._by_moments, 1.0)]

    def by_curvature(self) -> list[Frame]:
        thetas, _, slopes = self._bridge.base
        frame = Frame.for_moves(thetas, slopes)
        return [replace(frame, centre=frame.placed(frame.slope(slopes.mean(axis=0))))]

    def bridge(self, rng: np.random.Generator) -> Bridge:
        return self._bridge

    def proposer(
        self, rng: np.random.Generator, kernel: Kernel, failures: Array, weights: Array
    ) -> Proposer:
        # Paths as long as the kernel's step would mostly leave the failure region.
        return lambda rng, thetas, width: self._moves.proposed(rng, thetas, width / kernel.widest)

    def as_stored(self, theta: Array) -> dict[str, Array]:
        return self.model.split(theta) if self.stored else {}

    @property
    def n_evals(self) -> int:
        return self.model.n_evals

    def groups(self) -> Groups:
        variables = {
            "n_draws": np.int64(len(self.chains.rows)),
            "divergences": np.int64(self.chains.divergences),
            "r_hat": self.chains.r_hat,
        }
        return {"calibration": xr.Dataset(variables, attrs={"sampler": "nuts"})}

    def notes(self) -> list[str]:
        chains = self.chains
        return [f"NUTS made the fit (R-hat {chains.r_hat:.2f}, {chains.divergences} divergences)."]

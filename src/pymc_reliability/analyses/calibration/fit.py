"""A fitted posterior, however it was fitted, and the coordinates that suit it best."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.coordinates.spaces import Space
from pymc_reliability.analyses.calibration.coordinates.warp import WarpedFrame
from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.laws.bridge import Bridge
from pymc_reliability.analyses.calibration.laws.bridged import BridgedLaw, Ladders, LightMode
from pymc_reliability.analyses.calibration.laws.weighted import LogEvidence, Trial, WeightedLaw
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.results.tree import Groups

# Slices describe a posterior only if its parameters are about this little correlated.
_MOST_CORRELATION = 0.15
# Each slice takes some hundreds of evaluations of the log density.
_MOST_SLICES = 300
# A warp must raise the mean log density of the draws by this much.
_LEAST_GAIN = 0.01
# The evidence scales every weight, and the bridge needs none.
_MOST_EVIDENCE_ERROR = 0.03

# From rows of θ and a step's width: proposed rows, and the logs of their chances of acceptance.
type Proposer = Callable[[np.random.Generator, Array, float], tuple[Array, Array]]


class Fit(ABC):
    """``draws`` are rows of θ. They miss the ``light`` modes, whose masses ``evidence`` holds."""

    space: Space
    draws: Array
    evidence: LogEvidence
    light: Sequence[LightMode]
    doubts: Sequence[StatusWarning]
    is_proper: bool = True
    # The variables of which θ holds the very values that PyMC stores.
    stored: Sequence[Variable] = ()

    @abstractmethod
    def log_density(self, thetas: Array) -> Array:
        """Of the prior times the likelihood, by row."""

    @abstractmethod
    def modes(self) -> list[tuple[Frame, float]]:
        """The moments and the share of each mode of the draws, the heaviest first."""

    @abstractmethod
    def by_curvature(self) -> list[Frame] | None:
        """For the same modes, frames from the log density, which are exact for Gaussians."""

    @abstractmethod
    def bridge(self, rng: np.random.Generator) -> Bridge: ...

    @abstractmethod
    def proposer(
        self, rng: np.random.Generator, kernel: Kernel, failures: Array, weights: Array
    ) -> Proposer:
        """For chains that stay among such weighted ``failures``."""

    @property
    @abstractmethod
    def n_evals(self) -> int: ...

    @abstractmethod
    def groups(self) -> Groups:
        """What a result shows of the fit. ``calibration`` is among them."""

    @abstractmethod
    def notes(self) -> list[str]: ...

    def warnings(self) -> list[StatusWarning]:
        """Those that widen no posterior."""
        return []

    def as_stored(self, theta: Array) -> dict[str, Array]:
        return {}

    def _whitening(self, frames: Sequence[Frame | WarpedFrame]) -> Whitening:
        masses = [share for _, share in self.modes()] + [mode.masses.sum() for mode in self.light]
        frames = (*frames, *(mode.frame for mode in self.light))
        return Whitening(tuple(frames), tuple(masses), basis=self.space.basis)

    def _candidates(self) -> Iterator[Whitening]:
        """The cheaper ones first."""
        if (curved := self.by_curvature()) is not None:
            yield self._whitening(curved)
        yield self._by_draws
        [(frame, _), *others] = self.modes()
        if others or frame.size > _MOST_SLICES:
            return
        turn = np.eye(1) if frame.turn is None else frame.turn @ frame.turn
        is_upright = np.abs(turn - np.diag(np.diag(turn))).max() < _MOST_CORRELATION
        if is_upright and (sliced := WarpedFrame.of_slices(self.draws, self.log_density)):
            yield self._whitening([sliced])

    @cached_property
    def _by_draws(self) -> Whitening:
        """A search in coordinates with too light a tail would look too near the centre."""
        frames = [frame for frame, _ in self.modes()]
        if len(frames) > 1:
            return self._whitening(frames)
        both = frames[0], WarpedFrame.of_draws(self.draws, frames[0])
        logs = [each.log_density(each.standardised(self.draws)).mean() for each in both]
        return self._whitening([both[int(logs[1] > logs[0] + _LEAST_GAIN)]])

    def coordinates(self, rng: np.random.Generator, precision: float) -> tuple[Whitening, InputLaw]:
        """A weight where one serves, and otherwise draws that a bridge carries toward failure.

        ``precision`` is the c.o.v. that the evidence should have.
        """
        trials = []
        for whitening in self._candidates():
            trials.append(Trial.of(rng, whitening, self.log_density))
            if trials[-1].is_exact:
                break
        best = max(trials, key=lambda trial: trial.merit)
        self.evidence = self.evidence.improved(rng, best, self.log_density, precision)
        if best.serves and (best.is_even or self.evidence.error < _MOST_EVIDENCE_ERROR):
            fitted = self.log_density, self.evidence, best.is_even, self.draws, self.doubts
            return best.whitening, WeightedLaw(best.whitening, *fitted)
        whitening = self._by_draws
        ladders = Ladders(whitening, self.bridge(rng), self.light)
        return whitening, BridgedLaw(ladders, self.evidence.error, self.doubts)

"""One mode's pf as a function of the Interval nodes of its system, θ.

Each kind has the ``ends`` of its range, their ``places``, and ``curve(points)``, which is cheap.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_reliability.analyses.parametric.bounds import Extremes
from pymc_reliability.analyses.parametric.hyperparameters import Hyperparameters
from pymc_reliability.analyses.reweighting.parameter_box import Box, differenced, minima
from pymc_reliability.analyses.systems.linearity import planes
from pymc_reliability.analyses.systems.mode_bounds.groups import ModePf
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.columns import split_columns
from pymc_reliability.graph.model_function import ModelFunction

# Past this β, pf is 0 or 1 in floating point.
_FARTHEST = 40.0


class SteadyMode:
    """A mode that no interval reaches."""

    def __init__(self, value: ModePf, box: Box) -> None:
        self.ends, self.places = [value, value], np.array([box.centre, box.centre])

    def curve(self, points: Array) -> Array:
        return np.full(len(points), self.ends[0].pf)

    def at(self, point: Array) -> ModePf:
        return self.ends[0]


class NormalMode:
    """A mode that is linear in normal variables whatever θ is, so that pf = Φ(−β(θ))."""

    def __init__(self, rng: np.random.Generator, function: ModelFunction, box: Box) -> None:
        self.function = function
        self.places = np.array([self._extreme(rng, box, end) for end in (-1, 1)])
        self.ends = [self.at(place) for place in self.places]

    def _beta(self, points: Array) -> Array:
        given = split_columns(points, self.function.placeholders)
        return planes(self.function, len(points), *given)[0]

    def _extreme(self, rng: np.random.Generator, box: Box, end: int) -> Array:
        def merit(points: Array) -> Array:
            return end * np.clip(self._beta(points), -1e6, 1e6)

        gradient = differenced(merit, box)
        # Where β is monotone in each parameter, its slopes at the centre name the corner.
        corner = box.pinned(-np.sign(gradient(box.centre)[1])).centre
        return minima(rng, merit, gradient, box, [corner])[0]

    def curve(self, points: Array) -> Array:
        return ndtr(-self._beta(points))

    def at(self, point: Array) -> ModePf:
        return ModePf.exact(self.curve(point[None])[0])


class SimulatedMode:
    """Any other mode. Its curve only locates extremes; values come from runs of their own."""

    def __init__(self, found: Extremes, ends: list[ModePf], hyper: Hyperparameters) -> None:
        self.found, self.ends, self.box = found, ends, found.problem.hyper.cut()
        self.columns = [hyper.labels.index(label) for label in found.problem.hyper.labels]
        self.places = np.tile(hyper.cut().centre, (2, 1))
        self.places[:, self.columns] = [end.point for end in found.ends]
        self._known = {end.point.tobytes(): pf for end, pf in zip(found.ends, ends, strict=True)}
        self._reweights = found.approach == "augmented" and bool(found.function)
        self._sections = np.empty((0, 3))
        self.evals_each: int | None = None

    @property
    def survey(self) -> Array:
        """The points that need a run before there is a curve: three along each axis."""
        if self._reweights:
            return np.empty((0, len(self.columns)))
        steps = np.eye(self.box.size)[:, None, :] * np.array([-0.5, 0.0, 0.5])[:, None]
        return self.box.point(0.5 + steps.reshape(-1, self.box.size))

    def prepare(self) -> None:
        pf = np.array([self._run(point).pf for point in self.survey])
        self._sections = np.clip(-ndtri(pf), -_FARTHEST, _FARTHEST).reshape(-1, 3)

    def curve(self, points: Array) -> Array:
        own = points[:, self.columns]
        if self.found.function and self._reweights:
            pf = np.exp(self.found.function.log_pf(own))
        elif len(self._sections):  # β as a sum of parabolas, one for each parameter
            low, middle, high = self._sections.T
            x = 2 * self.box.unit(own) - 1
            pf = ndtr(-(middle[0] + x @ (high - low) / 2 + x**2 @ ((high + low) / 2 - middle)))
        else:
            pf = np.zeros(len(own))
        return np.clip(pf, self.ends[0].pf, self.ends[1].pf)

    def _run(self, own: Array) -> ModePf:
        if own.tobytes() not in self._known:
            problem = self.found.problem
            if problem.function.dim:
                estimate = problem.session.solve(problem.limit_state(own), self.evals_each)
                value = ModePf.of(estimate)
            else:
                value = ModePf.exact(problem.evaluate(np.empty((1, 0)), own[None])[0] <= 0)
            self._known[own.tobytes()] = value
        return self._known[own.tobytes()]

    def at(self, point: Array) -> ModePf:
        value = self._run(point[self.columns])
        return replace(value, pf=float(np.clip(value.pf, self.ends[0].pf, self.ends[1].pf)))


type IntervalMode = SteadyMode | NormalMode | SimulatedMode

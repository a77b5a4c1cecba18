"""The directions in which the parameters must move for the system to fail."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.gradients.frame import Frame
from pymc_reliability.analyses.calibration.gradients.unconstrained import UnconstrainedModel
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState, SearchHints
from pymc_reliability.core.problem import Problem
from pymc_reliability.graph.backends.batched import Batched

_MOST_DIRECTIONS = 4
# Directions with a cosine above this are one.
_ALIKE = 0.85


class Direction(NamedTuple):
    """Failure is likeliest where ``functional`` @ θ is about ``goal``."""

    functional: Array
    goal: float


@dataclass(frozen=True)
class AsIfGaussian(LimitState):
    """g of its own inputs and then of z, as if the posterior were the Gaussian of ``frame``."""

    function: GraphDrawFunction
    model: UnconstrainedModel
    frame: Frame

    @property
    def dim(self) -> int:
        return self.function.dim + self.model.dim

    def _inputs(self, u: Array) -> tuple[Array, list[Array]]:
        own, z = np.split(u, [self.function.dim], axis=1)
        thetas = self.frame.placed(z)
        return thetas, [own, *self.function.with_data(self.model.constrained(thetas), len(u))]

    def __call__(self, u: Array) -> Array:
        return self.function.function.batched(*self._inputs(u)[1], backend=self.function.backend)[0]

    @cached_property
    def _with_gradients(self) -> Batched | None:
        try:
            gradients = self.function.function.batched.with_gradient(
                range(1 + len(self.model.given))
            )
            origin = self.frame.centre[None]
            self.model.pulled_back(origin, self.model.constrained(origin))
        except Exception:  # PyTensor raises errors of many kinds
            return None
        return gradients

    @property
    def has_gradient(self) -> bool:
        return self._with_gradients is not None

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        assert self._with_gradients is not None
        thetas, inputs = self._inputs(u)
        g, own, *others = self._with_gradients(*inputs)
        return g, np.hstack([own, self.frame.slope(self.model.pulled_back(thetas, others))])

    @property
    def hints(self) -> SearchHints:
        return SearchHints(cheap=self.function.function.is_cheap)


class SafeIfUndefined(AsIfGaussian):
    """The Gaussian reaches values that the posterior does not, so its NaN are no concern."""

    def __call__(self, u: Array) -> Array:
        return np.nan_to_num(super().__call__(u), nan=np.inf, posinf=np.inf, neginf=-np.inf)


def toward_failure(
    rng: np.random.Generator, problem: Problem, estimate: Estimate
) -> list[Direction]:
    """From an ``estimate`` on the Gaussian: its design points, or else some of its failures."""
    limit_state, sample = problem.limit_state, estimate.sample
    assert isinstance(limit_state, AsIfGaussian)
    true = [point for point in estimate.design_points if point.converged]
    # A region further away may gain from tails that are heavier than a Gaussian's.
    points = [point.u for point in true if point.beta < true[0].beta + 4]
    if points:
        return _distinct(limit_state, np.array(points), np.array(points))
    if not len(sample):
        return from_failures(problem, np.zeros((1, problem.dim)))
    failures = sample.u[resample(rng, sample.weight, _MOST_DIRECTIONS)]
    return from_failures(problem, failures, sample.weight @ sample.u / sample.pf)


def from_failures(problem: Problem, u: Array, mean: Array | None = None) -> list[Direction]:
    """Down the gradient at each row; where g is flat there, toward the failures' ``mean``."""
    limit_state = problem.limit_state
    assert isinstance(limit_state, AsIfGaussian)
    u = u[: int(problem.remaining / 8 // (1 + problem.gradient_cost))]
    ways = -problem.gradient(u, problem.tolerant(u)) if len(u) else u
    own = ways[:, limit_state.function.dim :]
    is_flat = ~(np.isfinite(own).all(axis=1) & own.any(axis=1))
    ways[is_flat] = 0.0 if mean is None else mean
    return _distinct(limit_state, ways, u)


def _distinct(limit_state: AsIfGaussian, ways: Array, points: Array) -> list[Direction]:
    frame, own = limit_state.frame, slice(limit_state.function.dim, None)
    units: list[Array] = []
    reaches: list[float] = []
    for way, point in zip(ways[:, own], points[:, own], strict=True):
        if not (size := np.linalg.norm(way)) > 1e-9:
            continue
        alike = next((i for i, unit in enumerate(units) if unit @ way / size > _ALIKE), None)
        if alike is None and len(units) < _MOST_DIRECTIONS:
            units.append(way / size)
            reaches.append(point @ way / size)
    functionals = [frame.functional(unit) for unit in units]
    pairs = zip(functionals, reaches, strict=True)
    return [Direction(each, float(each @ frame.centre + reach)) for each, reach in pairs]

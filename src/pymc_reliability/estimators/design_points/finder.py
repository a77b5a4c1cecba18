"""The whole search for failure: explore, find the directions that matter, and search in them."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint, Wedge
from pymc_reliability.core.input_law import Aim
from pymc_reliability.core.limit_state import as_searched
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.states import NO_STATES, States
from pymc_reliability.estimators.design_points.enclosing import (
    undecided_probability,
)
from pymc_reliability.estimators.design_points.exploration import COMMON_FAILURE, Exploration
from pymc_reliability.estimators.design_points.planes import anchor
from pymc_reliability.estimators.design_points.regions import RegionSearch
from pymc_reliability.estimators.design_points.starts import suggested_starts
from pymc_reliability.estimators.design_points.subspace import Reduced, Subspace, SubspaceSearch
from pymc_reliability.estimators.stage_sizes import StageSizes


class FailureFinder:
    """``search`` works in the coordinates of ``space``, and ``exploration`` in all of u."""

    search: RegionSearch

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        sizes: StageSizes,
        use_states: bool = True,
    ) -> None:
        self._law = law = problem.law
        if not law.is_standard_normal:
            problem = problem.following(as_searched(problem.limit_state))
        self.problem, self._sizes, hints = problem, sizes, problem.limit_state.hints
        states = hints.states if use_states else NO_STATES
        self.exploration = Exploration(rng, problem, states).run(sizes.exploring)
        common = self.exploration.plain_rate > COMMON_FAILURE
        self._given = [_among_continuous(point, states) for point in hints.design_points]
        self._starts = suggested_starts(
            self.exploration, sizes.following * (not common), sizes.exploring / 5
        )
        # The design points of a system's cut sets are exact as they are, in all of u.
        self._subspace = SubspaceSearch(
            self.exploration,
            sizes.reducing * (not (self._given or common)),
            sizes.reserve,
            law.uneven_directions(problem.dim),
        )
        self._subspace.update()
        self._begin_search()
        # A proved bound on the probability of failing outside the known regions.
        self.undecided = 1.0
        enclosable = not len(states) and self.search.g_origin > 0
        if sizes.enclosing and enclosable and hints.least_within is not None:
            self.undecided = undecided_probability(self.search, hints.least_within, sizes.enclosing)

    @property
    def space(self) -> Subspace:
        return self._subspace.space

    def _begin_search(self) -> None:
        space, problem = self.space, self.problem
        own = (
            problem
            if space.directions is None
            else problem.following(Reduced(problem.limit_state, space))
        )
        self._shared = len(self.exploration.batches)
        exploration = self.exploration.seen_through(own, space.own_states, space.coordinates)
        self.search = RegionSearch(exploration, self._sizes.searching, reserve=self._sizes.reserve)
        if len(self._law.uneven_directions(problem.dim)):
            self.search.known.weigh_by(lambda x: self._law.weights(space.point(x)))
        self.search.run(space.coordinates(self._starts), self._given)

    def learn(self, fair: bool) -> None:
        """Take in the exploration's new points. Widened draws are a ``fair`` sample."""
        states, points = self.space.own_states, self.search.points
        earlier = [
            self.space.point(states.joined(states.scores(states.first_of(p.pins)), p.as_wedge.mean))
            for p in (points[i] for i in np.argsort(-self.search.known.masses)[:20])
        ]
        if self._subspace.update():
            self._starts = np.vstack([self._starts, *earlier])
            self._begin_search()
            return
        new, self._shared = self.exploration.batches[self._shared :], len(self.exploration.batches)
        own = self.search.exploration
        known = len(own.g)
        own.absorb(*(each._replace(u=self.space.coordinates(each.u)) for each in new))
        self.search.explain(own.failures if fair else own.u[known:][own.g[known:] <= 0], judge=fair)

    @property
    def in_all_inputs(self) -> list[DesignPoint]:
        """The design points, the nearest first, each state at its edge nearest the median."""
        states, points = self.space.own_states, []
        for point in self.search.points:
            z = np.zeros(len(states))
            pins = [group[0] for group in point.pins]
            z[states.owner[pins]] = np.clip(
                0.0,
                *(end[pins] + side * 1e-9 for end, side in zip(states.ends, (1, -1), strict=True)),
            )
            u = self.space.point(states.joined(z, point.u))
            if pins:
                points.append(replace(anchor(u), converged=point.converged))
            else:
                direction = self.space.point(states.joined(z, point.direction))
                points.append(DesignPoint(u, direction, point.beta, point.converged))
        return sorted(points, key=lambda point: point.beta)

    @property
    def aim(self) -> Aim:
        return Aim(self._ways_that_matter(), self.reported, self.space.states.columns.tolist())

    def _ways_that_matter(self) -> Array:
        """The subspace if there is one, or else the ways to the design points or the failures."""
        space, exploration = self.space, self.exploration
        if space.directions is not None:
            return space.states.lifted(space.directions)
        if exploration.in_few_inputs:
            return space.states.lifted(np.eye(self.problem.dim - len(space.states)))
        ways = [point.direction for point in self.reported if point.converged]
        if not ways and len(exploration.failures):
            ways = [exploration.failures.mean(axis=0)]
        return space.states.lifted(space.states.split(np.reshape(ways, (-1, self.problem.dim)))[1])

    @property
    def reported(self) -> tuple[DesignPoint, ...]:
        """Those in all inputs, without stand-ins that lie behind a true design point."""
        points = self.in_all_inputs
        true = [point for point in points if point.converged]
        return tuple(
            point
            for point in points
            if point.converged or not any(point.u @ p.direction > 0.9 * p.beta for p in true)
        )


def _among_continuous(point: DesignPoint, states: States) -> DesignPoint:
    def own(x: Array) -> Array:
        return states.split(x)[1]

    wedge = point.wedge and Wedge(
        own(point.wedge.apex), own(point.wedge.edges), own(point.wedge.faces), point.wedge.reach
    )
    return replace(point, u=own(point.u), direction=own(point.direction), wedge=wedge)

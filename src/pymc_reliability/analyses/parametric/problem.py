"""A limit state whose imprecise nodes are each one fixed unknown, and the runs made on it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
from pymc_reliability.analyses.imprecise.interval import IntervalRV
from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
from pymc_reliability.analyses.parametric.augmented.augmented_space import (
    AugmentedSpace,
    Instrumental,
)
from pymc_reliability.analyses.parametric.hyperparameters import (
    Hyperparameters,
    check_box,
    moving_axes,
)
from pymc_reliability.analyses.reweighting.densities import densities
from pymc_reliability.analyses.reweighting.reweighted import Reweighted
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Allowance
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import OverRanges
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.method import Method
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.columns import split_columns
from pymc_reliability.graph.model_function import GraphLimitState, model_function
from pymc_reliability.results.tree import Groups, Naming, as_part, groups_of

# Runs that only guide a search are reweighted many times, so they keep few failures.
GUIDE_SAMPLES = 4000


class ParametricProblem:
    """pf(θ) for one limit state. All of its runs together stay within ``max_evals``."""

    def __init__(
        self, session: Session, g: Variable, max_evals: int | None, fuzzy: bool = False
    ) -> None:
        self.session, self.g = session, g
        self.hyper = Hyperparameters(_nodes(session, g, fuzzy))
        self.function = session.function(g, self.hyper.nodes)
        check_box(self.function, self.hyper)
        self.densities = densities(session.model, [g], self.hyper.nodes)
        if max_evals is None and session.fill:
            max_evals = session.method.default_cap
        self._allowance = Allowance(session, max_evals)

    @property
    def draws_samples(self) -> bool:
        return self.session.method.draws_samples

    @property
    def obstacle(self) -> str | None:
        """Why a run cannot be reweighted to other values of θ."""
        if self.densities.obstacle or self.draws_samples:
            return self.densities.obstacle
        return f"{self.session.method.name.upper()} draws no samples"

    @cached_property
    def moving(self) -> Array:
        box = self.hyper.cut()
        if self.densities.obstacle:
            return np.zeros(len(box.lower), dtype=bool)
        return moving_axes(self.function, self.densities, box)

    @cached_property
    def augmented(self) -> tuple[AugmentedSpace, GraphLimitState]:
        """The space in which θ is random too, and the limit state there."""
        session, evidence = self.session, self.session.evidence.coordinates
        instrumental = Instrumental(box := self.hyper.cut(), self.moving)
        key = (AugmentedSpace, self.g, *(x.tobytes() for x in (box.lower, box.upper, self.moving)))
        space = cached(
            session.model,
            key,
            [self.g],
            lambda: AugmentedSpace(evidence, self.hyper, instrumental),
            evidence.home,
        )
        return space, session.limit_state(model_function(session.model, self.g, coordinates=space))

    @property
    def left(self) -> float:
        return self._allowance.left

    def given(self, thetas: Array) -> list[Array]:
        return split_columns(thetas, self.function.placeholders)

    def named(self, thetas: Array) -> dict[str, Array]:
        return {x.name: v for x, v in zip(self.hyper.nodes, self.given(thetas), strict=True)}

    def evaluate(self, u: Array, thetas: Array) -> Array:
        """g with one θ to each row."""
        self.session.charge("locating", len(u))
        return self.function.batched(u, *self.given(thetas), backend=self.session.backend)[0]

    def over_ranges(self) -> OverRanges:
        """g with θ spread over all that it may be."""
        box = self.hyper.cut()
        return OverRanges(self.evaluate, self.function.dim, self.function.law, box.lower, box.upper)

    def limit_state(self, point: Array) -> GraphLimitState:
        return self.session.limit_state(self.function, *self.given(point))

    @property
    def guide_cov(self) -> float | None:
        """A target that is enough for a run that only guides the search."""
        return self.session.target_cov and max(self.session.target_cov, DEFAULT_TARGET_COV)

    def cap(self, evals: float) -> int | None:
        return None if np.isinf(cap := min(evals, self.left)) else int(cap)

    def run(
        self,
        point: Array,
        evals: float,
        method: Method | None = None,
        rng: np.random.Generator | None = None,
    ) -> Estimate:
        return self.session.solve(self.limit_state(point), self.cap(evals), method, rng)

    def reweighted(self, point: Array, estimate: Estimate) -> Reweighted:
        """pf near ``point`` from a run there. It is wrong along axes that move a support."""
        sample = estimate.sample.thinned(self.session.rng, GUIDE_SAMPLES)
        thetas = np.broadcast_to(point, (len(sample), len(point)))
        x = self.densities.observe(self.function, sample.u, *self.given(thetas))
        source = self.densities.log_density(x, point[None])[0]
        return Reweighted.of(self.densities, replace(estimate, sample=sample), x, source)

    def part(self, label: str, point: Array, estimate: Estimate) -> Groups:
        """The groups of a run at one θ."""
        naming = self.session.naming(self.limit_state(point))
        return as_part(label, groups_of(self.session.rng, estimate, naming, 0))

    @property
    def naming(self) -> Naming:
        root = self.session.model.root
        return Naming(self.function.name, [], self.named, root.named_vars_to_dims, root.coords)

    def places(self, points: Array, coords: Mapping[str, Any]) -> xr.Dataset:
        """Points of the box under the nodes' own names and dims, unfolded into ``coords``."""
        return self.naming.dataset(self.named(points), coords)


def _nodes(session: Session, g: Variable, fuzzy: bool) -> Sequence[Variable]:
    nodes = imprecise_nodes(session.model, [g])
    allowed = (IntervalRV, FuzzyRV) if fuzzy else IntervalRV
    for other in (x for x in nodes if not isinstance(x.owner.op, allowed)):
        hint = (
            ", or pmr.membership if every imprecise node is a Fuzzy or an Interval"
            if isinstance(other.owner.op, FuzzyRV)
            else ""
        )
        raise InputError(
            f"'{other.name}' is imprecise but is not an Interval, so it is not one fixed unknown "
            f'in a range. Use pmr.bounds with approach="random_set"{hint}.'
        )
    if not nodes:
        kind = "Fuzzy" if fuzzy else "Interval"
        raise InputError(
            f"The limit state '{g.name or 'g'}' depends on no {kind} node, so pf is one number. "
            f"Use pmr.estimate, or make a parameter a pmr.{kind}."
        )
    return nodes

"""A limit state whose imprecise nodes are each one fixed unknown, and the runs made on it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
from pymc_reliability.analyses.imprecise.interval import IntervalRV
from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
from pymc_reliability.analyses.parametric.augmented.marginal_density import (
    Instrumental,
    MarginalDensity,
    marginal_density,
)
from pymc_reliability.analyses.parametric.hyperparameters import (
    AugmentedLimitState,
    Hyperparameters,
    check_box,
    moving_axes,
)
from pymc_reliability.analyses.reweighting.densities import densities
from pymc_reliability.analyses.reweighting.reweighted import Reweighted
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.method import FORM, Method
from pymc_reliability.estimators.solve import DEFAULT_TARGET_COV, default_cap
from pymc_reliability.graph.columns import split_columns
from pymc_reliability.graph.model_function import GraphLimitState, model_function
from pymc_reliability.results.tree import Groups, Naming, as_part, groups_of

# Runs that only guide a search are reweighted many times, so they keep few failures.
_GUIDE_SAMPLES = 4000


@dataclass(frozen=True)
class AugmentedRun:
    """One run with θ random. ``function`` is pf(θ), if the samples can be reweighted."""

    limit_state: AugmentedLimitState
    estimate: Estimate
    failures: FailureSample
    thetas: Array
    function: Reweighted | None = None
    marginal_density: MarginalDensity | None = None

    @property
    def warnings(self) -> list[StatusWarning]:
        """The run's own, but for its precision, which is that of the mean of pf over the box."""
        found = [each for each in self.estimate.warnings if each.status != "max_evals"]
        if self.marginal_density and self.marginal_density.coarse:
            message = (
                "The inputs' densities are too narrow beside the ranges of their parameters for "
                "quadrature to resolve, so reweighted values may be too low. Split the ranges, or "
                'use pmr.bounds with approach="double_loop".'
            )
            found.append(StatusWarning("few_samples", message))
        lost = (
            self.marginal_density
            and self.failures.weight[~np.isfinite(self.marginal_density.log_density)].sum()
        )
        if lost and lost > 0.01 * self.failures.pf:
            message = (
                f"{lost / self.failures.pf:.0%} of the failures lie so far in a tail that their "
                "density is lost to rounding, so reweighted values are too low. Use pmr.bounds "
                'with approach="double_loop".'
            )
            found.append(StatusWarning("few_samples", message))
        return found


class ParametricProblem:
    """pf(θ) for one limit state. All of its runs together stay within ``max_evals``."""

    def __init__(
        self, session: Session, g: Variable, max_evals: int | None, fuzzy: bool = False
    ) -> None:
        self.session, self.g = session, g
        self.hyper = Hyperparameters(_nodes(session, g, fuzzy))
        self.function = model_function(session.model, g, self.hyper.nodes)
        check_box(self.function, self.hyper)
        self.densities = densities(session.model, [g], self.hyper.nodes)
        if max_evals is None and session.fill:
            max_evals = default_cap(session.method)
        self._last_eval = None if max_evals is None else session.n_evals + max_evals

    @property
    def draws_samples(self) -> bool:
        return not isinstance(self.session.method, FORM)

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

    @property
    def left(self) -> float:
        return np.inf if self._last_eval is None else self._last_eval - self.session.n_evals

    def _given(self, thetas: Array) -> list[Array]:
        return split_columns(thetas, self.function.placeholders)

    def named(self, thetas: Array) -> dict[str, Array]:
        return {x.name: v for x, v in zip(self.hyper.nodes, self._given(thetas), strict=True)}

    def evaluate(self, u: Array, thetas: Array) -> Array:
        """g with one θ to each row."""
        self.session.charge("locating", len(u))
        return self.function.batched(u, *self._given(thetas), backend=self.session.backend)[0]

    def limit_state(self, point: Array) -> GraphLimitState:
        return self.session.limit_state(self.function, *self._given(point))

    @contextmanager
    def aiming_at(self, target_cov: float | None) -> Iterator[None]:
        """Runs in this block stop at another c.o.v. than the user's."""
        own = self.session.target_cov
        self.session.target_cov = target_cov
        try:
            yield
        finally:
            self.session.target_cov = own

    @property
    def guide_cov(self) -> float | None:
        """A target that is enough for a run that only guides the search."""
        return self.session.target_cov and max(self.session.target_cov, DEFAULT_TARGET_COV)

    def _cap(self, evals: float) -> int | None:
        return None if np.isinf(cap := min(evals, self.left)) else int(cap)

    def run(
        self,
        point: Array,
        evals: float,
        method: Method | None = None,
        rng: np.random.Generator | None = None,
    ) -> Estimate:
        return self.session.solve(self.limit_state(point), self._cap(evals), method, rng)

    def reweighted(self, point: Array, estimate: Estimate) -> Reweighted:
        """pf near ``point`` from a run there. It is wrong along axes that move a support."""
        sample = estimate.sample.thinned(self.session.rng, _GUIDE_SAMPLES)
        thetas = np.broadcast_to(point, (len(sample), len(point)))
        x = self.densities.observe(self.function, sample.u, *self._given(thetas))
        source = self.densities.log_density(x, point[None])[0]
        return Reweighted.of(self.densities, replace(estimate, sample=sample), x, source)

    def run_augmented(self, evals: float, most_samples: int = _GUIDE_SAMPLES) -> AugmentedRun:
        box = self.hyper.cut()
        instrumental = Instrumental(box, self.moving)
        limit_state = AugmentedLimitState(self.limit_state(box.centre), instrumental)
        estimate = self.session.solve(limit_state, self._cap(evals))
        sample = _at_most(self.session.rng, estimate.sample, most_samples)
        u, levels = limit_state.split(sample.u)
        thetas = instrumental.theta(levels)
        run = AugmentedRun(limit_state, estimate, replace(sample, u=u), thetas)
        if self.obstacle:
            return run
        x = self.densities.observe(self.function, u, *self._given(thetas))
        delta = marginal_density(self.densities, instrumental, x, levels, sample.weight)
        kept = replace(estimate, sample=sample)
        function = Reweighted.of(self.densities, kept, x, delta.log_density)
        return replace(run, function=function, marginal_density=delta)

    def part(self, label: str, point: Array, estimate: Estimate) -> Groups:
        """The groups of a run at one θ."""
        naming = self.session.naming(self.limit_state(point))
        return as_part(label, groups_of(self.session.rng, estimate, naming, 0))

    def augmented_part(self, label: str, run: AugmentedRun) -> Groups:
        labels = self.function.labels() + [self.hyper.labels[i] for i in self.hyper.cut().free]
        naming = replace(self._naming, inputs=labels, physical=run.limit_state.physical)
        return as_part(label, groups_of(self.session.rng, run.estimate, naming, 0))

    @property
    def _naming(self) -> Naming:
        root = self.session.model.root
        return Naming(self.function.name, [], self.named, root.named_vars_to_dims, root.coords)

    def places(self, points: Array, coords: dict[str, Array]) -> xr.Dataset:
        """Points of the box under the nodes' own names and dims, unfolded into ``coords``."""
        return self._naming.dataset(self.named(points), coords)


def _at_most(rng: np.random.Generator, sample: FailureSample, size: int) -> FailureSample:
    """A choice that is blind to weight, since the lightest failures serve the lowest pf."""
    if len(sample) <= size:
        return sample
    rows = np.sort(rng.choice(len(sample), size, replace=False))
    return sample.select(rows, sample.weight[rows] * (sample.pf / sample.weight[rows].sum()))


def _nodes(session: Session, g: Variable, fuzzy: bool) -> Sequence[Variable]:
    nodes = imprecise_nodes(session.model, [g])
    allowed = (IntervalRV, FuzzyRV) if fuzzy else IntervalRV
    for other in (x for x in nodes if not isinstance(x.owner.op, allowed)):
        hint = ", or pmr.membership" if isinstance(other.owner.op, FuzzyRV) else ""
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

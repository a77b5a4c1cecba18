"""pf as a function of hyper-parameters, from one run in which they are random too."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.parametric.augmented.marginal_density import (
    MarginalDensity,
    marginal_density,
)
from pymc_reliability.analyses.parametric.problem import GUIDE_SAMPLES, ParametricProblem
from pymc_reliability.analyses.reweighting.reweighted import Reweighted
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.doubt import spread_of_few_samples, widened
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_around, posterior_of_no_failure, upper_bound
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.graph.model_function import GraphLimitState
from pymc_reliability.results.tree import Groups, as_part, groups_of


@dataclass(frozen=True)
class AugmentedRun:
    """One run with θ random. ``function`` is pf(θ), if the samples can be reweighted."""

    limit_state: GraphLimitState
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


def augmented_space_integral(
    problem: ParametricProblem, evals: float, most_samples: int = GUIDE_SAMPLES
) -> AugmentedRun:
    """One run within ``evals``, and the function pf(θ) that ``most_samples`` of its failures give.

    The paper's last step, the least and the greatest of that function (its equations 10 and 11),
    is ``extremes.from_samples.optima``.

    References
    ----------
    .. [1] Yuan et al. (2021), on bounds of pf by the augmented space integral, section 3.5 and
       equations 4, 9, 12, 17 and 23.
    """
    # 1. Give θ an instrumental distribution φ.
    space, limit_state = problem.augmented
    densities, instrumental = problem.densities, space.instrumental

    # 2. Estimate P(F) in the space of (x, θ) by any method (eq. 4), and keep its failures.
    estimate = problem.session.solve(limit_state, problem.cap(evals))
    sample = _at_most(problem.session.rng, estimate.sample, most_samples)
    u, levels = space.split(sample.u)
    thetas = instrumental.theta(levels)
    run = AugmentedRun(limit_state, estimate, replace(sample, u=u), thetas)
    if problem.obstacle:  # the failures can still guide a search
        return run
    # 3. With Δ(x) = ∫ f(x | θ) φ(θ) dθ, pf(θ) is Σ weight · f(x | θ) / Δ(x) (eq. 9). The weights
    #    make this eq. 12 for Monte Carlo, 17 for importance sampling and 23 for subset simulation.
    x = densities.observe(problem.function, u, *problem.given(thetas))
    delta = marginal_density(densities, instrumental, x, levels, sample.weight)
    function = Reweighted.of(densities, replace(estimate, sample=sample), x, delta.log_density)
    return replace(run, function=function, marginal_density=delta)


def _at_most(rng: np.random.Generator, sample: FailureSample, size: int) -> FailureSample:
    """A choice that is blind to weight, since the lightest failures serve the lowest pf."""
    if len(sample) <= size:
        return sample
    rows = np.sort(rng.choice(len(sample), size, replace=False))
    return sample.select(rows, sample.weight[rows] * (sample.pf / sample.weight[rows].sum()))


def estimate_at(rng: np.random.Generator, run: AugmentedRun, point: Array) -> Estimate:
    """The run's estimate of pf at one point. Where it saw no failure, the run's own bound."""
    assert run.function is not None
    found = run.function.at(point[None])
    pf, cov, ess = (float(column[0]) for column in found)
    if not pf > 0:
        # A failure that was there would have weighed about as much as those that were seen.
        reached = run.estimate.pf if len(run.function) else 1.0
        draws = posterior_of_no_failure(rng, reached, len(run.function))
        draws = draws if len(run.function) else run.estimate.posterior
        none = run.estimate.sample.select(np.arange(0))
        bound = upper_bound(draws)
        return replace(
            run.estimate, pf=bound, cov=np.inf, posterior=draws, sample=none, design_points=()
        )
    spread = spread_of_few_samples(cov, ess) if found.unsupported[0] else cov
    draws = widened(rng, posterior_around(rng, pf, spread, ess / 2), pf, run.estimate.doubts)
    return replace(run.estimate, pf=pf, cov=cov, posterior=draws, warnings=())


def few_samples(
    problem: ParametricProblem, function: Reweighted, points: Array, remedy: str
) -> list[StatusWarning]:
    found = function.at(points)
    if not len(function) or not found.unsupported.any():
        return []
    worst = int(np.argmax(np.where(found.unsupported, found.cov, -1.0)))
    message = (
        f"Few samples carry pf near {problem.hyper.describe(points[worst])} (effective size "
        f"{found.ess[worst]:.0f}), so it may be far off there, most likely too low. {remedy}, "
        "narrow the ranges or raise max_evals."
    )
    return [StatusWarning("few_samples", message)]


def augmented_part(problem: ParametricProblem, label: str, run: AugmentedRun) -> Groups:
    """The groups of the run itself, in which the free hyper-parameters are inputs."""
    naming = problem.session.naming(run.limit_state)
    return as_part(label, groups_of(problem.session.rng, run.estimate, naming, 0))

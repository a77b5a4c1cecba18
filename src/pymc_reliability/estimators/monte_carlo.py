"""Plain Monte Carlo, in batches of bounded size."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_reliability.core.budget import Budget, more_samples
from pymc_reliability.core.estimate import Estimate, Run, no_failures
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.posterior import posterior_of_count, posterior_of_no_failure
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.method import DrawingMethod
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler, PlainProposal

# Draws are made in batches of about this many numbers, which bounds the memory.
_BATCH_NUMBERS = 2**20
# Failures are counted in full, but only about this many numbers of them are kept per run.
KEPT_NUMBERS = 2**21
# Toward a target, the first round has this many draws, and each later one at most so many times
# all before it. A count knows its own c.o.v. well, so the margin is small.
_FIRST_ROUND, _MOST_GROWTH, _MARGIN = 1000, 4.0, 0.03


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(DrawingMethod):
    """Plain Monte Carlo.

    Parameters
    ----------
    draws : int, optional
        Samples in each run. By default sampling goes on to ``target_cov`` or ``max_evals``.

    References
    ----------
    .. [1] Alvarez, Uribe and Hurtado (2018), "Estimation of the lower and upper bounds on the
       probability of failure using subset simulation and random set theory", section 5. pf is the
       share of draws that fail, and its posterior is Beta(hits + 1/2, misses + 1/2).
    """

    name = "monte_carlo"
    default_cap = 1_000_000
    most_evals_per_draw = 1
    stops_at_nan = True
    reads_signs_only = True
    mode_scaling = "none"

    def rows_held(self, budget: Budget) -> float:
        """It works in batches of a fixed size, and keeps a fixed number of failures."""
        return budget.chains

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        if problem.law.is_weighted:
            sampler = ImportanceSampler(rng, problem, PlainProposal(problem.dim), budget)
            sampler.finish(self.draws)
            return sampler.estimate(self.name)

        streams = rng.spawn(budget.chains)
        parts: list[FailureSample] = []
        trials, hits, spent = np.zeros((3, budget.chains), dtype=int)
        while size := self._next_size(problem, budget, trials.sum(), hits.sum()):
            sizes = np.diff(np.linspace(0, size, budget.chains + 1).round()).astype(int)
            tasks = [(k, n, streams[k].spawn(1)[0]) for k, n in enumerate(sizes) if n]
            for run, part, n_evals in budget.map(partial(_draw, problem.limit_state), tasks):
                problem.charge(n_evals)
                parts.append(part)
                trials[run] += part.n_families
                hits[run] += round(part.pf * part.n_families)
                spent[run] += n_evals
                progress().estimated(hits.sum() / trials.sum(), _cov(hits.sum(), trials.sum()))

        sample = FailureSample.pooled(parts, [part.n_families for part in parts])
        estimate = counted_estimate(rng, int(hits.sum()), sample, problem.n_evals)
        runs = zip(hits, trials, spent, strict=True)
        return replace(
            estimate,
            runs=tuple(Run(k / n, _cov(k, n), int(evals)) for k, n, evals in runs if n),
            warnings=estimate.warnings or budget.missed_target(estimate.cov),
        )

    def _next_size(self, problem: Problem, budget: Budget, trials: int, hits: int) -> int:
        if self.draws is not None:
            wanted = float(self.draws * budget.chains - trials)
        elif budget.target_cov is None:
            wanted = problem.remaining
        elif not trials:
            wanted = _FIRST_ROUND
        else:
            cov = _cov(hits, trials)
            wanted = more_samples(trials, cov, budget.target_cov, _MOST_GROWTH, _MARGIN)
        return int(min(wanted, problem.remaining))


def counted_estimate(
    rng: np.random.Generator, hits: int, sample: FailureSample, n_evals: int
) -> Estimate:
    """The estimate from ``hits`` among the independent draws that ``sample`` came from."""
    trials, name = sample.n_families, MonteCarlo.name
    if hits:
        posterior = posterior_of_count(rng, hits, trials)
        return Estimate(name, hits / trials, _cov(hits, trials), n_evals, posterior, sample)
    posterior = posterior_of_no_failure(rng, 1.0, trials)
    finding, advice = f"None of {trials:,} samples failed", 'Use method="auto", or raise max_evals.'
    return no_failures(name, posterior, n_evals, sample, finding, advice)


def monte_carlo_instead(
    rng: np.random.Generator,
    problem: Problem,
    budget: Budget,
    reason: str = "failure is common",
    draws: int | None = None,
) -> Estimate:
    """For a method that has found that it cannot do better."""
    estimate = MonteCarlo(draws=draws).run(rng, problem, budget)
    return replace(estimate, notes=(f"Plain Monte Carlo was chosen: {reason}.",))


def _cov(hits: int, trials: int) -> float:
    return float(np.sqrt(1 / hits - 1 / trials)) if hits else np.inf


def _draw(
    limit_state: LimitState, task: tuple[int, int, np.random.Generator]
) -> tuple[int, FailureSample, int]:
    run, size, rng = task
    problem = Problem(limit_state)
    batch, room = max(_BATCH_NUMBERS // problem.dim, 1), max(KEPT_NUMBERS // problem.dim, 100)
    hits, kept = 0, []
    for start in range(0, size, batch):
        u = rng.standard_normal((min(batch, size - start), problem.dim))
        g = problem(u)
        rows = np.flatnonzero(g <= 0)
        keep = rows[: max(room - hits, 0)]
        kept.append((u[keep], g[keep], start + keep))
        hits += len(rows)
    u, g, family = (np.concatenate(column) for column in zip(*kept, strict=True))
    weight = np.full(len(g), hits / size / max(len(g), 1))
    return run, FailureSample(u, g, weight, family, np.full(len(g), run), size), problem.n_evals

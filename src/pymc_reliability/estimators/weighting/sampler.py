"""Adaptive importance sampling: rounds of draws, each from a mixture fitted to those before."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import TINY, Array, effective_size
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import (
    missed_target,
    posterior_around,
    posterior_of_no_failure,
    upper_bound,
)
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.design_points.exploration import UNDEFINED_SHARE
from pymc_reliability.estimators.design_points.regions import RegionSearch
from pymc_reliability.estimators.method import Auto
from pymc_reliability.estimators.weighting.low_rank_mixture import Gaussian, LowRankMixture
from pymc_reliability.estimators.weighting.region_mixture import RegionMixture

PARETO_K_LIMIT = 0.7
LEAST_ESS = 25.0
# A heavy tail is harmless while the largest weight is this small a part of the sum.
LARGEST_WEIGHT_LIMIT = 0.05
# Skewed weights understate their own variance more often than they overstate it.
_SKEW_ALLOWANCE = 1.1
_BATCH_NUMBERS = 2**21
_FITTED_POINTS = 3000


@dataclass(frozen=True)
class Round:
    """Draws from one proposal. ``undefined`` is the probability of NaN that they estimate."""

    sample: FailureSample
    undefined: float
    mixture: LowRankMixture

    @property
    def size(self) -> int:
        return self.sample.n_families

    @property
    def unit_variance(self) -> float:
        """The relative variance of a single draw."""
        return self.size * self.sample.cov**2


class ImportanceSampler:
    """The state of adaptation. Rounds before ``settled`` only shape the proposal."""

    def __init__(
        self,
        rng: np.random.Generator,
        search: RegionSearch,
        chains: int,
        guide: FailureSample | None = None,
    ) -> None:
        self.rng, self.search, self.chains = rng, search, chains
        self.problem = search.problem
        self.rounds: list[Round] = []
        self.settled = 0
        self._surprised = False
        self._undefined_at: tuple[float, Array] | None = None

        origin = np.zeros(self.problem.dim)
        defensive = [Gaussian.sphere(origin, search.exploration.scale**2)]
        if not search.points or search.first_order_pf > 0.01:
            defensive.append(Gaussian.sphere(origin))
        undefined = search.undefined_region()
        if undefined is not None and ndtr(0.5 - undefined.beta) > 1e-3 * search.first_order_pf:
            defensive.append(Gaussian.sphere(undefined.u))
        points = [] if search.too_many_regions else _plausible(search.points, guide)
        self.proposal = RegionMixture.around(points, defensive)
        if not points:
            self.proposal = self.proposal.with_whole(search.overall_direction())
        elif 5 < self.problem.dim <= 30 and search.gradients_uninformative:
            self.proposal = self.proposal.with_whole(None)

        # Failures that came before any round, each set with weights that sum to its worth.
        self._guides: list[tuple[Array, Array]] = []
        rows = np.flatnonzero(search.exploration.g <= 0)
        if len(rows) and (search.too_many_regions or not any(p.converged for p in search.points)):
            weights = search.exploration.weights(rows)
            if effective_size(weights) > 3:
                self._guides.append(
                    (search.exploration.u[rows], weights / weights.sum() * effective_size(weights))
                )
        if guide is not None and len(guide):
            ancestors = 1 / (guide.cov**2 + 1 / guide.n_families)
            self._guides.append((guide.u, guide.weight / guide.pf * (2 + ancestors)))
        if self._guides:
            self._refit(keep=0.4 if points else 0.05)

    def draw(self, size: float) -> Round:
        size = int(min(size, self.problem.remaining))
        mixture, parts, undefined = self.proposal.mixture, [], 0.0
        batch = max(_BATCH_NUMBERS // max(self.problem.dim, len(mixture.components)), 100)
        for start in range(0, size, batch):
            u = mixture.draw(self.rng, min(batch, size - start))
            g = self.problem.tolerant(u)
            rows = np.flatnonzero(g <= 0)
            parts.append(
                (u[rows], g[rows], mixture.importance_weights(u[rows]) / size, start + rows)
            )
            if (missing := np.isnan(g)).any():
                weights = mixture.importance_weights(u[missing])
                undefined += weights.sum() / size
                if self._undefined_at is None or weights.max() > self._undefined_at[0]:
                    self._undefined_at = weights.max(), u[missing][np.argmax(weights)]
        u, g, weight, family = (np.concatenate(column) for column in zip(*parts, strict=True))
        self.rounds.append(
            Round(
                FailureSample(u, g, weight, family, family % self.chains, size), undefined, mixture
            )
        )
        return self.rounds[-1]

    def adapt(self, size: float, eval_budget: float) -> Round:
        """Draw and refit until a round is good or the allowance is spent; return that round."""
        self.problem.stage = "adapting"
        last_eval = self.problem.n_evals + eval_budget
        while True:
            latest = self.draw(size)
            self._explain_heavy(latest)
            self._improve(latest)
            good = latest.sample.ess > max(40.0, latest.size / 12)
            barren = len(self.rounds) > 1 and len(latest.sample) < max(latest.size / 30, 2)
            if (
                good
                or barren
                or self.problem.n_evals + size > last_eval
                or self.problem.remaining < 2 * size
            ):
                self.settled = len(self.rounds)
                return latest

    def _explain_heavy(self, latest: Round) -> None:
        """A failure that carries much of the estimate may belong to a region not yet known."""
        sample = latest.sample
        heavy = sample.u[sample.weight > max(0.04, 30 / latest.size) * sample.pf]
        known = len(self.search.points)
        if len(heavy) and not self.search.too_many_regions and latest.sample.ess < latest.size / 10:
            stage = self.problem.stage
            self.search.explain(heavy[:4], judge=False)
            self.problem.stage = stage
        if new := _plausible(self.search.points[known:], sample):
            self.proposal = self.proposal.including(new)

    def _improve(self, latest: Round) -> None:
        """Refit, unless the proposal is good as it is, or the last refit made it miss."""
        if self.proposal.mixture is latest.mixture:  # no new region
            if latest.sample.ess > max(latest.size / 2.2, 100):
                return
            best = max(self.rounds, key=lambda each: each.sample.ess / each.size)
            hit_rates = [len(each.sample) / each.size for each in (latest, best)]
            if best.sample.ess > max(best.size / 10, 100) and hit_rates[0] < hit_rates[1] / 4:
                self.proposal = replace(self.proposal, mixture=best.mixture)
                return
        self._refit()

    def _refit(self, keep: float = 0.0) -> None:
        samples = [each.sample for each in self.rounds if each.sample.pf > 0]
        sets = [
            (s.u, s.weight / s.pf * s.ess)
            for s in (s.thinned(self.rng, _FITTED_POINTS) for s in samples)
        ]
        if sum(sample.ess for sample in samples) < 60:
            sets += self._guides
        if sets:
            u, weights = (np.concatenate(column) for column in zip(*sets, strict=True))
            rows = weights > 1e-30 * weights.max()
            self.proposal = self.proposal.refitted(u[rows], weights[rows], keep)

    def finish(self, budget: Budget, draws: int | None = None) -> None:
        """Sample to the target, to the cap, or for ``draws`` a chain."""
        self.problem.stage = "importance sampling"
        while (size := self._next_size(budget, draws)) >= 1:
            latest = self.draw(size)
            coming = self._next_size(budget, draws)
            surprise = latest.sample.weight.max(initial=0.0) > 0.06 * latest.sample.pf
            if coming > latest.size / 2 or (coming and surprise):
                known = len(self.proposal.regions)
                self._explain_heavy(latest)
                self._surprised |= len(self.proposal.regions) > known
                self._improve(latest)

    def _next_size(self, budget: Budget, draws: int | None) -> float:
        done = sum(each.size for each in self.rounds[self.settled :])
        seen = sum(each.size for each in self.rounds)
        if not (any(len(each.sample) for each in self.rounds) or self.search.points):
            return 0  # there is nothing to aim at
        if draws is not None:
            wanted = float(draws * self.chains - done)
        elif budget.target_cov is None:
            wanted = self.problem.remaining
        elif not done:
            wanted = max(min(self.rounds[-1].unit_variance / budget.target_cov**2, 2 * seen), 800)
        else:
            sample = self.pooled()
            missing = (sample.cov / budget.target_cov) ** 2 - 1
            wanted = done * (1.1 * missing + 0.1) if missing > 0 else 0
            wanted = wanted or (done if not trustworthy(sample) else 0)
        wanted = min(wanted, self.problem.remaining)
        step = max(1.5 * seen, 800)
        if wanted >= 1.6 * step:
            return int(step)
        # Hold some of the cap back, to sample any region that this round comes upon.
        last = wanted == self.problem.remaining and wanted > max(0.3 * done, 1000)
        return int(0.85 * wanted if last else wanted)

    @property
    def typical_pf(self) -> float:
        """What the rounds found without their largest weights: low, but no freak of one draw."""
        samples = [each.sample for each in self.rounds]
        return float(np.median([s.pf - s.weight.max(initial=0.0) for s in samples]))

    def pooled(self) -> FailureSample:
        kept = self.rounds[self.settled :] or self.rounds[-1:]
        sample = FailureSample.pooled([each.sample for each in kept], [each.size for each in kept])
        if not self._surprised:
            return sample
        # The draw that revealed a region has a huge weight under its own round's density. Against
        # all the rounds' densities together (the balance heuristic) it has an ordinary one.
        density = sum(
            each.size / np.maximum(each.mixture.importance_weights(sample.u), TINY**0.9)
            for each in kept
        )
        return replace(sample, weight=1 / np.asarray(density))

    def undefined_probability(self, pf: float) -> float:
        """The probability that g is NaN, which is an error unless it is slight beside ``pf``."""
        sizes = [each.size for each in self.rounds]
        undefined = float(np.average([each.undefined for each in self.rounds], weights=sizes))
        if self._undefined_at is not None and undefined > UNDEFINED_SHARE * pf:
            detail = (
                f"Such inputs have a probability near {undefined:.1g}, beside a pf of {pf:.1g}. "
            )
            raise self.problem.undefined_at(self._undefined_at[1], detail)
        return undefined

    def estimate(self, method: str, budget: Budget) -> Estimate:
        sample = self.pooled()
        undefined = self.undefined_probability(sample.pf)
        estimate = weighted_estimate(self.rng, self.search, sample, method, budget)
        return replace(
            estimate, statistics=estimate.statistics | {"undefined_probability": undefined}
        )


def weighted_estimate(
    rng: np.random.Generator,
    search: RegionSearch,
    sample: FailureSample,
    method: str,
    budget: Budget,
    cost: float = 1.0,
) -> Estimate:
    """The estimate from independent weighted draws, with a posterior as wide as they warrant."""
    if not sample.pf > 0:
        return nothing_found(rng, search, method)
    statistics = weight_statistics(sample, always_k=method != Auto.name)
    warnings = []
    cov = max(sample.cov, 0.5 / sample.n_families)
    missing = 0.0 if search.too_many_regions else min(search.missing, 3.0)
    spread = np.hypot(_SKEW_ALLOWANCE * cov, 0.7 * missing)
    if not trustworthy(sample):
        # Such weights say little of what they missed; it can be several times the estimate.
        spread = max(2 * spread, 3 * statistics["largest_weight"], 1.0)
        warnings.append(_unreliable(statistics))
    if missing > 0.1:
        warnings.append(incomplete(search))
    return Estimate(
        method,
        min(sample.pf, 1.0),
        cov,
        search.problem.n_evals,
        posterior_around(
            rng, min(sample.pf * (1 + missing), 1.0), spread, _degrees_of_freedom(sample)
        ),
        sample,
        runs_of(sample, budget.chains, cost),
        (*warnings, *missed_target(cov, budget)),
        search.reported,
        statistics,
    )


def _plausible(points: list[DesignPoint], sample: FailureSample | None) -> list[DesignPoint]:
    """Without the stand-ins whose distance is mostly noise, as it is in many dimensions."""
    least = 1e-3 * sample.pf if sample is not None else 0.0
    return [point for point in points if point.converged or ndtr(-point.beta) >= least]


def _degrees_of_freedom(sample: FailureSample) -> float:
    """The degrees of freedom of the variance estimate, which a few large weights can dominate."""
    return 2 * effective_size((sample.weight / sample.pf) ** 2) + 2


def pareto_k(weights: Array) -> float:
    """ArviZ's estimate of the shape of the weights' upper tail."""
    if len(weights) < 25 or np.ptp(np.sort(weights)[-5:]) <= 1e-9 * weights.max():
        return np.nan
    from arviz_stats.base import array_stats  # slow to import

    with np.errstate(all="ignore"):
        return float(array_stats.psislw(-np.log(np.maximum(weights, TINY)))[1])


def weight_statistics(sample: FailureSample, always_k: bool = True) -> dict[str, float]:
    """Pareto k matters only beside a large weight, and importing ArviZ for it takes a second."""
    statistics = {"ess": sample.ess, "largest_weight": float(sample.weight.max() / sample.pf)}
    if always_k or statistics["largest_weight"] >= LARGEST_WEIGHT_LIMIT or sample.ess < LEAST_ESS:
        statistics["pareto_k"] = pareto_k(sample.weight)
    return statistics


def trustworthy(sample: FailureSample) -> bool:
    """Whether the weights' own variance can be believed."""
    if sample.ess < LEAST_ESS:
        return False
    slight = sample.weight.max() < LARGEST_WEIGHT_LIMIT * sample.pf
    return bool(slight or not pareto_k(sample.weight) > PARETO_K_LIMIT)


def _unreliable(statistics: dict[str, float]) -> StatusWarning:
    message = (
        f"A few samples carry the estimate (effective size {statistics['ess']:.0f}, Pareto k "
        f"{statistics['pareto_k']:.2f}), so pf may be too low. The posterior is widened. "
        'Raise max_evals, or compare with method="subset".'
    )
    return StatusWarning("heavy_weights", message)


def incomplete(search: RegionSearch) -> StatusWarning:
    message = (
        f"New failure regions were still turning up when the search ended at {len(search.points)}, "
        'so pf may be too low. Raise max_evals, or compare with method="subset".'
    )
    return StatusWarning("missed_region", message)


def nothing_found(rng: np.random.Generator, search: RegionSearch, method: str) -> Estimate:
    """Only the draws at the inputs' own scale can bound a region of unknown shape."""
    trials = sum(size for scale, size in search.exploration.batches if scale == 1)
    draws = posterior_of_no_failure(rng, 1.0, trials)
    message = (
        "No failure was found, so pf is reported as its 95% upper bound. Check whether the system "
        'can fail at all; method="subset" gives a tighter bound.'
    )
    return Estimate(
        method,
        upper_bound(draws),
        np.inf,
        search.problem.n_evals,
        draws,
        FailureSample.empty(search.problem.dim),
        warnings=(StatusWarning("no_failures", message),),
    )


def runs_of(sample: FailureSample, chains: int, cost: float) -> tuple[Run, ...]:
    """The estimate from each run's equal share of the draws, at ``cost`` evaluations a draw."""
    size = max(sample.n_families / chains, 1.0)
    totals = np.bincount(sample.run, sample.weight / sample.pf, chains)
    squares = np.bincount(sample.run, (sample.weight / sample.pf) ** 2, chains)
    return tuple(
        Run(
            total * chains * sample.pf,
            float(np.sqrt(max(square / total**2 - 1 / size, 0.0))) if total else np.inf,
            round(size * cost),
        )
        for total, square in zip(totals, squares, strict=True)
    )

"""Importance densities for prior times likelihood over the failure region."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_reliability.analyses.calibration.data.conditioning import log_weights
from pymc_reliability.analyses.calibration.data.failure_fit import fitted_proposal
from pymc_reliability.analyses.calibration.data.moves import Preconditioned
from pymc_reliability.analyses.calibration.data.tempering import population_ess
from pymc_reliability.analyses.calibration.data.updated_inputs import UpdatedInputs
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array, effective_size, resample
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import run_chains
from pymc_reliability.estimators.levels.kernels import KERNELS, Chains, rescaled
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.low_rank_mixture import Gaussian
from pymc_reliability.estimators.weighting.sampler import FITTED_POINTS, AdaptiveProposal, Round
from pymc_reliability.estimators.weighting.weights import (
    UnseenError,
    pareto_k,
    trustworthy,
)

# The share of draws kept for the first proposal, which covers regions that later fits drop.
_DEFENSIVE_WEIGHT = 0.15
# The chains that spread out a few heavy points.
_CHAIN_LENGTH = 8
# The effective size at which a round would show a slow drift along a curved ridge.
_CALM_ESS = 1200
# A proposal that had to creep along a ridge still falls this far short, unseen by its weights.
_CREEP_ERROR = 0.07


def _flattened(weights: Array, wanted: float) -> Array:
    """Where a few points dominate, flatter weights lead toward them without collapsing."""
    while effective_size(weights) < min(wanted, len(weights) / 2):
        weights = (weights / weights.max()) ** 0.8
    return weights


type _Rounds = Sequence[Round[Proposal]]


class FixedProposal(AdaptiveProposal[Proposal]):
    """Weights that estimate pf given the data. The likelihood sees failures only."""

    # Each refit is of a full covariance, which takes larger rounds than without data.
    least_round = 2000

    def __init__(self, updated: UpdatedInputs, density: Proposal) -> None:
        self.updated, self.density = updated, density
        self.normaliser_cov = updated.posterior.evidence_cov

    def weights(self, u: Array, density: Proposal) -> Array:
        logs = log_weights(self.updated.data, density, u, self.updated.data.columns)
        weights = np.exp(np.minimum(logs - self.updated.posterior.log_evidence, 100.0))
        return np.where(weights > 1e-290, weights, np.nan)

    def plain_trials(self, drawn: int) -> float:
        """Draws from the fitted posterior count for about half as many from the true one."""
        return drawn / 2 if self.density is self.updated.target.proposal else 0

    def is_sound(self, sample: FailureSample) -> bool:
        """A poor fit to a posterior shows only as a moderately heavy tail, yet pf is too low."""
        efficient = sample.ess > len(sample) / 8
        return trustworthy(sample) and (efficient or not pareto_k(sample.weight) > 0.6)


class FailureProposal(FixedProposal):
    """Starts from what the searches found, ``first``, and follows the weighted failures."""

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        updated: UpdatedInputs,
        first: Sequence[Proposal],
        hints: Sequence[Gaussian],
        round_size: float,
    ) -> None:
        self._aimed = bool(first)
        self.first = Proposal.blend(first, [1.0] * len(first)) if first else updated.target.proposal
        super().__init__(updated, self.first)
        self.rng, self.problem, self.hints = rng, problem, hints
        self.round_size = round_size
        self.adapting_evals = (0.7 if updated.curved else 0.4) * problem.remaining
        self._fitted_mean: Array | None = None
        self._restless = self._crept = 0

    def observe(self, latest: Round[Proposal]) -> None:
        # A proposal that is still creeping toward the failures gives a low pf with small error
        # bars. The longer it has crept, the more calm rounds it takes to be believed.
        drifts = self._drifts(latest.sample)
        self._crept += drifts
        self._restless = min(self._restless + 1, 2) if drifts else max(self._restless - 1, 0)

    def _drifts(self, latest: FailureSample) -> bool:
        """Whether the weighted failures lie clearly off those that the proposal was fitted to."""
        if self._fitted_mean is None or not len(latest):
            return False
        x, shares = latest.u[:, self.updated.data.columns], latest.weight / latest.pf
        offset = shares @ x - self._fitted_mean
        variance = shares @ (x - shares @ x) ** 2
        return bool(np.any(offset**2 > variance * (0.02 + 12 / latest.ess)))

    def adapt(self, rounds: _Rounds, size: float, left: float) -> float:
        latest = rounds[-1].sample
        if not (self._aimed or len(latest)):
            return 0
        if latest.ess < 8 * len(self.updated.basis) + 20 and left > 2 * size:
            self._refit_to_chains(latest, int(size))
            return size
        self._refit(rounds)
        good = latest.ess > max(60.0, size / 8) and not self._restless
        if self.updated.curved and latest.ess < _CALM_ESS and left > 1.5 * size:
            return size * (1.5 if good else 1.0)
        return 0 if good else size

    def refine(self, rounds: _Rounds, coming: float) -> None:
        if coming > rounds[-1].size / 2:
            self._refit(rounds)

    def _refit_to_chains(self, latest: FailureSample, size: int) -> None:
        """Weights that a few points dominate teach little. Markov chains from them spread out."""
        if not len(latest):
            return
        rng, weights = self.rng, _flattened(latest.weight, 10)
        seeds = resample(rng, weights, max(size // _CHAIN_LENGTH, 2))
        u, g, width = latest.u[seeds], latest.g[seeds], 0.5
        defined = self.problem.view(NanAs(self.problem.limit_state, np.inf))
        target = replace(self.updated.target, problem=defined, threshold=0.0)
        for _ in range(3):
            if self.problem.remaining < 2 * size:
                return
            target = replace(target, proposal=self.density)
            kernel = Preconditioned(KERNELS["conditional_sampling"], self.density)
            chains = Chains(u, target.values(u, g))
            moved = run_chains(rng, kernel, target, chains, seeds, np.array([width]), size)
            self._fit(moved.u, np.ones(size), _DEFENSIVE_WEIGHT, 2 * population_ess(moved))
            u, g = moved.u[-len(seeds) :], moved.values[-len(seeds) :, 0]
            width = min(rescaled(width, moved.acceptance), 1.0)

    def _refit(self, rounds: _Rounds) -> None:
        samples = [each.sample for each in rounds if each.sample.pf > 0]
        found = [sample.thinned(self.rng, FITTED_POINTS) for sample in samples]
        if not found:
            return
        u = np.concatenate([each.u for each in found])
        # An early round that gave far less than the latest saw only part of the failures.
        seen = np.minimum([each.pf / found[-1].pf * 1.2 for each in found], 1.0) ** 4
        pairs = zip(found, np.maximum(seen, 1e-12), strict=True)
        weights = np.concatenate([each.weight / each.pf * each.ess * part for each, part in pairs])
        wanted = min(4 * len(self.updated.basis) + 20, len(u) / 2)
        defensive_weight = _DEFENSIVE_WEIGHT if effective_size(weights) >= wanted else 0.4
        if len(u) >= 10:
            self._fit(u, _flattened(weights, wanted), defensive_weight)

    def _fit(
        self, u: Array, weights: Array, defensive_weight: float, effective_samples: float = np.inf
    ) -> None:
        fitted = fitted_proposal(self.rng, self.updated, u, weights, effective_samples, self.hints)
        self._fitted_mean = np.average(u[:, self.updated.data.columns], axis=0, weights=weights)
        self.density = Proposal.blend(
            [fitted, self.first], [1 - defensive_weight, defensive_weight]
        )

    @property
    def has_aim(self) -> bool:
        return self._aimed

    @property
    def least_trial_ess(self) -> float:
        return min(12, self.round_size / 20)

    def objection(self, check: SubsetRun) -> str | None:
        if self.normaliser_cov > max(check.cov / 3, 0.1):
            return "the evidence, which scales the importance weights, is too uncertain"
        return None

    def is_sound(self, sample: FailureSample) -> bool:
        return not self._restless and super().is_sound(sample)

    def unseen_error(self) -> UnseenError:
        return UnseenError(cov=_CREEP_ERROR if self._crept > 1 else 0.0)

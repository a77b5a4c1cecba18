"""Adaptive importance sampling of prior times likelihood over the failure region."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, orth

from pymc_reliability.analyses.calibration.data.moves import Preconditioned
from pymc_reliability.analyses.calibration.data.subset_run import Updated
from pymc_reliability.analyses.calibration.data.tempering import log_weights, population_ess
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import (
    GaussianMixture,
    fit_gaussian_mixture,
)
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array, effective_size, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.core.posterior import missed_target, posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.design_points.exploration import UNDEFINED_SHARE
from pymc_reliability.estimators.levels.driver import run_chains
from pymc_reliability.estimators.levels.kernels import KERNELS, Chains, rescaled
from pymc_reliability.estimators.weighting.low_rank_mixture import Gaussian
from pymc_reliability.estimators.weighting.sampler import (
    pareto_k,
    runs_of,
    trustworthy,
    weight_statistics,
)

# Up to this many uninformed columns are all fitted. Of more, only the directions that stand out.
_FEW_COLUMNS = 8
# The share of draws kept for the first proposal, which watches regions that later fits drop.
_DEFENSIVE_WEIGHT = 0.15
_CHAIN_LENGTH = 8
_CALM_ESS = 1200
# A proposal that had to creep along a ridge still falls this far short, unseen by its weights.
_CREEP_ERROR = 0.07
_BATCH_NUMBERS = 2**20


def active_basis(
    updated: Updated, u: Array, weights: Array, effective_samples: float, hints: Sequence[Gaussian]
) -> Array:
    """Orthonormal rows: the informed columns, then the directions in which failures lie."""
    others = np.setdiff1d(np.arange(updated.dim), updated.data.columns)
    if len(others) <= _FEW_COLUMNS:
        directions = np.eye(len(others))
    else:
        y, shares = u[:, others], weights / weights.sum()
        effective_samples = min(effective_samples, effective_size(shares))
        known = np.array([hint.mean[others] for hint in hints[:12]]).reshape(-1, len(others))
        directions = orth(known.T, 0.05).T if known.any() else known[:0]
        rest = y - y @ directions.T @ directions
        if (mean := shares @ rest) @ mean > 2 * len(others) / effective_samples or not len(
            directions
        ):
            directions = np.vstack([directions, mean / np.linalg.norm(mean)])
            rest = y - y @ directions.T @ directions
        _, sizes, axes = np.linalg.svd(rest * np.sqrt(shares)[:, None], full_matrices=False)
        wide = sizes > 1.1 * (1 + np.sqrt(len(others) / effective_samples))
        directions = np.vstack([directions, axes[wide][:_FEW_COLUMNS]])
    rows = np.zeros((len(directions), updated.dim))
    rows[:, others] = directions
    return np.vstack([updated.basis, rows])


def fitted_proposal(
    rng: np.random.Generator,
    updated: Updated,
    u: Array,
    weights: Array,
    effective_samples: float = np.inf,
    hints: Sequence[Gaussian] = (),
) -> Proposal:
    """A mixture for weighted failures: each cluster as it is, wider, and wider still."""
    basis = active_basis(updated, u, weights, effective_samples, hints)
    inner = updated.posterior.gaussian_mixture.frame
    frame = block_diag(inner, np.eye(len(basis) - len(inner)))
    gaussian_mixture = fit_gaussian_mixture(
        rng, u @ basis.T, weights, frame, updated.data.hierarchy, effective_samples
    )
    wider = 1 + 2 / len(basis) ** 0.75
    # Weights have a finite variance only if no direction is much narrower than the posterior.
    root = np.linalg.cholesky(frame)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ gaussian_mixture.covariances @ inverse.T)
    axes = root @ vectors * np.sqrt(np.maximum(values * wider, 1.0))[:, None]
    broad = GaussianMixture(
        gaussian_mixture.weights, gaussian_mixture.means, axes @ axes.transpose(0, 2, 1)
    )
    close = gaussian_mixture.layered(basis, {1.0: 0.55, wider: 0.35, wider**2: 0.1})
    return Proposal.blend([close, broad.layered(basis, {1.0: 1.0})], [0.8, 0.2])


def _flattened(weights: Array, wanted: float) -> Array:
    """Where a few points dominate, flatter weights lead toward them without collapsing."""
    while effective_size(weights) < min(wanted, len(weights) / 2):
        weights = (weights / weights.max()) ** 0.8
    return weights


def sound(sample: FailureSample) -> bool:
    """Whether the weights can be believed.

    A proposal that fits a posterior poorly shows only as a moderately heavy tail, while the
    estimate is low by several of its standard errors.
    """
    efficient = sample.ess > len(sample) / 8
    return trustworthy(sample) and (efficient or not pareto_k(sample.weight) > 0.6)


class PosteriorSampler:
    """Rounds of draws, weighted to estimate pf given the data. The likelihood sees failures only.

    Rounds before ``settled`` only shape the proposal.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        updated: Updated,
        first: Proposal,
        chains: int,
        hints: Sequence[Gaussian] = (),
    ) -> None:
        self.rng, self.problem, self.updated = rng, problem, updated
        self.first = self.mixture = first
        self.chains, self.hints = chains, hints
        self.rounds: list[FailureSample] = []
        self.settled = 0
        self._fitted_mean: Array | None = None
        self._restless = self._crept = 0
        self._undefined = 0.0
        self._undefined_at: tuple[float, Array] | None = None

    def draw(self, size: float) -> FailureSample:
        size, data, parts = int(min(size, self.problem.remaining)), self.updated.data, []
        batch = max(_BATCH_NUMBERS // max(self.problem.dim, len(self.mixture.weights)), 100)
        for start in range(0, size, batch):
            u = self.mixture.draw(self.rng, min(batch, size - start))
            g = self.problem.tolerant(u)
            rows = np.flatnonzero(~(g > 0))
            logs = log_weights(data, self.mixture, u[rows], data.columns)
            weights = np.exp(np.minimum(logs - self.updated.posterior.log_evidence, 100.0))
            if (missing := np.where(np.isnan(g[rows]), weights, 0.0)).any():
                self._undefined += missing.sum()
                if self._undefined_at is None or missing.max() > self._undefined_at[0]:
                    self._undefined_at = missing.max(), u[rows[np.argmax(missing)]]
            kept = (weights > 1e-290) & ~np.isnan(g[rows])
            parts.append((u[rows[kept]], g[rows[kept]], weights[kept] / size, start + rows[kept]))
        u, g, weight, family = (np.concatenate(column) for column in zip(*parts, strict=True))
        self.rounds.append(FailureSample(u, g, weight, family, family % self.chains, size))
        # A proposal that is still creeping toward the failures gives a low pf with small error
        # bars. The longer it has crept, the more calm rounds it takes to be believed.
        drifts = self._drifts(self.rounds[-1])
        self._crept += drifts
        self._restless = min(self._restless + 1, 2) if drifts else max(self._restless - 1, 0)
        return self.rounds[-1]

    def _drifts(self, latest: FailureSample) -> bool:
        """Whether the weighted failures lie clearly off those that the proposal was fitted to."""
        if self._fitted_mean is None or not len(latest):
            return False
        x, shares = latest.u[:, self.updated.data.columns], latest.weight / latest.pf
        offset = shares @ x - self._fitted_mean
        variance = shares @ (x - shares @ x) ** 2
        return bool(np.any(offset**2 > variance * (0.02 + 12 / latest.ess)))

    def adapt(self, size: float, eval_budget: float) -> FailureSample:
        """Draw and refit until a round is good or the allowance is spent; return that round."""
        self.problem.stage = "adapting"
        last_eval = self.problem.n_evals + eval_budget
        while True:
            latest = self.draw(size)
            left = min(last_eval - self.problem.n_evals, self.problem.remaining - size)
            if latest.ess < 8 * len(self.updated.basis) + 20 and left > 2 * size:
                self._refit_to_chains(latest, int(size))
                continue
            self._refit()
            good = latest.ess > max(60.0, size / 8) and not self._restless
            # Along a curved ridge, only a large round can show a slow drift.
            if self.updated.curved and latest.ess < _CALM_ESS and left > 1.5 * size:
                good, size = False, size * (1.5 if good else 1.0)
            if good or left < size:
                self.settled = len(self.rounds)
                return latest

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
            target = replace(target, proposal=self.mixture)
            kernel = Preconditioned(KERNELS["conditional_sampling"], self.mixture)
            chains = Chains(u, target.values(u, g))
            moved = run_chains(rng, kernel, target, chains, seeds, np.array([width]), size)
            self._fit(moved.u, np.ones(size), _DEFENSIVE_WEIGHT, 2 * population_ess(moved))
            u, g = moved.u[-len(seeds) :], moved.values[-len(seeds) :, 0]
            width = min(rescaled(width, moved.acceptance), 1.0)

    def _refit(self) -> None:
        found = [each.thinned(self.rng, 3000) for each in self.rounds if each.pf > 0]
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
        self.mixture = Proposal.blend(
            [fitted, self.first], [1 - defensive_weight, defensive_weight]
        )

    def finish(self, budget: Budget, draws: int | None = None, adapting: bool = True) -> None:
        """Sample to the target, to the cap, or for ``draws`` a chain."""
        self.problem.stage = "importance sampling" if adapting else "sampling"
        while (size := self._next_size(budget, draws)) >= 1:
            self.draw(size)
            if adapting and self._next_size(budget, draws) > size / 2:
                self._refit()

    def _next_size(self, budget: Budget, draws: int | None) -> int:
        done = sum(each.n_families for each in self.rounds[self.settled :])
        wanted = self.problem.remaining
        if draws is not None:
            wanted = draws * self.chains - done
        elif budget.target_cov is not None and not done:
            wanted = 2000
        elif budget.target_cov is not None:
            sample, own = self.pooled(), self.updated.posterior.evidence_cov
            allowed = max(budget.target_cov**2 - own**2, budget.target_cov**2 / 4)
            missing = sample.cov**2 / allowed - 1
            wanted = done * (1.1 * missing + 0.1) if missing > 0 else 0
            wanted = wanted or (0 if sound(sample) and not self._restless else done)
        step = max(1.5 * sum(each.n_families for each in self.rounds), 2000)
        wanted = min(wanted, self.problem.remaining)
        return int(wanted if wanted < 1.6 * step else step)

    def pooled(self) -> FailureSample:
        kept = self.rounds[self.settled :] or self.rounds[-1:]
        return FailureSample.pooled(kept, [each.n_families for each in kept])

    def estimate(self, method: str, budget: Budget) -> Estimate | None:
        """The estimate, with the error of the evidence included; None if nothing failed."""
        sample = self.pooled()
        undefined = self._undefined / sum(each.n_families for each in self.rounds)
        if self._undefined_at is not None and undefined > UNDEFINED_SHARE * sample.pf:
            detail = f"Given the data, such inputs have a probability near {undefined:.1g}. "
            raise self.problem.undefined_at(self._undefined_at[1], detail)
        if not sample.pf > 0:
            return None
        statistics = weight_statistics(sample) | {"undefined_probability": undefined}
        cov = spread = float(np.hypot(sample.cov, self.updated.posterior.evidence_cov))
        if self._crept > 1:
            spread = float(np.hypot(cov, _CREEP_ERROR))
        warnings = list(missed_target(cov, budget))
        if not sound(sample) or self._restless:
            spread = max(3 * cov, 3 * statistics["largest_weight"], 0.25)
            message = (
                f"The importance density does not yet fit the failures (effective size "
                f"{sample.ess:.0f}), so pf may be too low. The posterior is widened. Raise "
                'max_evals, or compare with method="subset".'
            )
            warnings.insert(0, StatusWarning("heavy_weights", message))
        degrees_of_freedom = 2 * effective_size((sample.weight / sample.pf) ** 2) + 2
        pf = min(sample.pf, 1.0)
        return Estimate(
            method,
            pf,
            cov,
            self.problem.n_evals,
            posterior_around(self.rng, pf, spread, degrees_of_freedom),
            replace(sample, weight=sample.weight * (pf / sample.pf)),
            runs_of(sample, budget.chains, 1.0),
            tuple(warnings),
            statistics=statistics,
        )

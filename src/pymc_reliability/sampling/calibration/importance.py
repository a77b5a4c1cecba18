"""Adaptive importance sampling of prior times likelihood over the failure region."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, orth

from pymc_reliability.sampling import belief
from pymc_reliability.sampling.calibration.clusters import Clusters, fit_clusters
from pymc_reliability.sampling.calibration.subset import Updated
from pymc_reliability.sampling.calibration.tempering import log_weights
from pymc_reliability.sampling.importance import (
    UNDEFINED_SHARE,
    runs_of,
    trustworthy,
    weight_statistics,
)
from pymc_reliability.sampling.mixture import Gaussian, Mixture, effective_size
from pymc_reliability.sampling.outcome import FailureSample, Outcome, Shortfall
from pymc_reliability.sampling.problem import Array, Effort, Problem

# Up to this many uninformed columns are all fitted. Of more, only the directions that stand out.
_FEW_COLUMNS = 8
# The share of draws kept for the first proposal, which watches regions that later fits drop.
_WATCH = 0.15
_BATCH_NUMBERS = 2**20


def active_basis(
    updated: Updated, u: Array, weights: Array, worth: float, hints: Sequence[Gaussian]
) -> Array:
    """Orthonormal rows: the informed columns, then the directions in which failures lie."""
    others = np.setdiff1d(np.arange(updated.dim), updated.data.columns)
    if len(others) <= _FEW_COLUMNS:
        directions = np.eye(len(others))
    else:
        y, shares = u[:, others], weights / weights.sum()
        worth = min(worth, effective_size(shares))
        known = np.array([hint.mean[others] for hint in hints[:12]]).reshape(-1, len(others))
        directions = orth(known.T, 0.05).T if known.any() else known[:0]
        rest = y - y @ directions.T @ directions
        if (mean := shares @ rest) @ mean > 2 * len(others) / worth or not len(directions):
            directions = np.vstack([directions, mean / np.linalg.norm(mean)])
            rest = y - y @ directions.T @ directions
        _, sizes, axes = np.linalg.svd(rest * np.sqrt(shares)[:, None], full_matrices=False)
        wide = sizes > 1.1 * (1 + np.sqrt(len(others) / worth))
        directions = np.vstack([directions, axes[wide][:_FEW_COLUMNS]])
    rows = np.zeros((len(directions), updated.dim))
    rows[:, others] = directions
    return np.vstack([updated.basis, rows])


def fitted_proposal(
    rng: np.random.Generator,
    updated: Updated,
    u: Array,
    weights: Array,
    worth: float = np.inf,
    hints: Sequence[Gaussian] = (),
) -> Mixture:
    """A mixture for weighted failures: each cluster as it is, wider, and wider still."""
    basis = active_basis(updated, u, weights, worth, hints)
    inner = updated.posterior.clusters.frame
    frame = block_diag(inner, np.eye(len(basis) - len(inner)))
    clusters = fit_clusters(rng, u @ basis.T, weights, frame, worth)
    wider = 1 + 2 / len(basis) ** 0.75
    # Weights have a finite variance only if no direction is much narrower than the posterior.
    root = np.linalg.cholesky(frame)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ clusters.covariances @ inverse.T)
    axes = root @ vectors * np.sqrt(np.maximum(values * wider, 1.0))[:, None]
    broad = Clusters(clusters.weights, clusters.means, axes @ axes.transpose(0, 2, 1))
    shares = 0.85 * clusters.weights + 0.15 / len(clusters.weights)
    return Mixture(
        [*clusters.gaussians(basis), *clusters.gaussians(basis, wider), *broad.gaussians(basis)],
        np.outer([0.45, 0.25, 0.3], shares).ravel(),
    )


def blend(mixtures: Sequence[Mixture], shares: Sequence[float]) -> Mixture:
    pairs = list(zip(mixtures, shares, strict=True))
    return Mixture(
        [component for mixture, _ in pairs for component in mixture.components],
        np.concatenate([share * mixture.weights for mixture, share in pairs]),
    )


class PosteriorSampler:
    """Rounds of draws, weighted to estimate pf given the data. The likelihood sees failures only.

    Rounds before ``settled`` only shape the proposal.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        updated: Updated,
        first: Mixture,
        chains: int,
        hints: Sequence[Gaussian] = (),
    ) -> None:
        self.rng, self.problem, self.updated = rng, problem, updated
        self.first = self.mixture = first
        self.chains, self.hints = chains, hints
        self.rounds: list[FailureSample] = []
        self.settled = 0
        self._undefined = 0.0
        self._undefined_at: tuple[float, Array] | None = None

    def draw(self, size: float) -> FailureSample:
        size, data, parts = int(min(size, self.problem.remaining)), self.updated.data, []
        batch = max(_BATCH_NUMBERS // max(self.problem.dim, len(self.mixture.components)), 100)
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
        return self.rounds[-1]

    def adapt(self, size: float, allowance: float) -> FailureSample:
        """Draw and refit until a round is good or the allowance is spent; return that round."""
        self.problem.stage = "adapting"
        last_eval = self.problem.n_evals + allowance
        while True:
            latest = self.draw(size)
            self._refit()
            good = latest.ess > max(60.0, size / 10)
            if good or self.problem.n_evals + size > last_eval or self.problem.remaining < 2 * size:
                self.settled = len(self.rounds)
                return latest

    def _refit(self) -> None:
        found = [each.thinned(self.rng, 3000) for each in self.rounds if each.pf > 0]
        if not found:
            return
        u = np.concatenate([each.u for each in found])
        weights = np.concatenate([each.weight / each.pf * each.ess for each in found])
        # Where a few points dominate, flatter weights lead toward them without collapsing.
        wanted = min(4 * len(self.updated.basis) + 20, len(u) / 2)
        watch = _WATCH if effective_size(weights) >= wanted else 0.4
        while effective_size(weights) < wanted:
            weights = (weights / weights.max()) ** 0.8
        if len(u) >= 10:
            fitted = fitted_proposal(self.rng, self.updated, u, weights, hints=self.hints)
            self.mixture = blend([fitted, self.first], [1 - watch, watch])

    def finish(self, effort: Effort, draws: int | None = None, adapting: bool = True) -> None:
        """Sample to the target, to the cap, or for ``draws`` a chain."""
        self.problem.stage = "importance sampling" if adapting else "sampling"
        while (size := self._next_size(effort, draws)) >= 1:
            self.draw(size)
            if adapting and self._next_size(effort, draws) > size / 2:
                self._refit()

    def _next_size(self, effort: Effort, draws: int | None) -> int:
        done = sum(each.n_families for each in self.rounds[self.settled :])
        wanted = self.problem.remaining
        if draws is not None:
            wanted = draws * self.chains - done
        elif effort.target_cov is not None and not done:
            wanted = 2000
        elif effort.target_cov is not None:
            sample, own = self.pooled(), self.updated.posterior.evidence_cov
            allowed = max(effort.target_cov**2 - own**2, effort.target_cov**2 / 4)
            missing = sample.cov**2 / allowed - 1
            wanted = done * (1.1 * missing + 0.1) if missing > 0 else 0
            wanted = wanted or (0 if trustworthy(sample) else done)
        step = max(1.5 * sum(each.n_families for each in self.rounds), 2000)
        wanted = min(wanted, self.problem.remaining)
        return int(wanted if wanted < 1.6 * step else step)

    def pooled(self) -> FailureSample:
        kept = self.rounds[self.settled :] or self.rounds[-1:]
        return FailureSample.pooled(kept, [each.n_families for each in kept])

    def outcome(self, method: str, effort: Effort) -> Outcome | None:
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
        shortfalls = list(belief.missed_target(cov, effort))
        if not trustworthy(sample):
            spread = max(2 * cov, 3 * statistics["largest_weight"])
            message = (
                f"A few samples carry the estimate (effective size {sample.ess:.0f}), so pf may be "
                'too low. The posterior is widened. Raise max_evals, or use method="subset".'
            )
            shortfalls.insert(0, Shortfall("heavy_weights", message))
        freedom = 2 * effective_size((sample.weight / sample.pf) ** 2) + 2
        pf = min(sample.pf, 1.0)
        return Outcome(
            method,
            pf,
            cov,
            self.problem.n_evals,
            belief.around(self.rng, pf, spread, freedom),
            replace(sample, weight=sample.weight * (pf / sample.pf)),
            runs_of(sample, effort.chains, 1.0),
            tuple(shortfalls),
            statistics=statistics,
        )

"""A Gaussian mixture for weighted failures, in the directions that matter."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, orth

from pymc_reliability.analyses.calibration.data.updated_inputs import UpdatedInputs
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import (
    GaussianMixture,
    fit_gaussian_mixture,
)
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.estimators.low_rank_mixture import Gaussian

# Up to this many uninformed columns are all fitted. Of more, only the directions that stand out.
_FEW_COLUMNS = 8


def active_basis(
    updated: UpdatedInputs,
    u: Array,
    weights: Array,
    effective_samples: float,
    hints: Sequence[Gaussian],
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
    updated: UpdatedInputs,
    u: Array,
    weights: Array,
    effective_samples: float = np.inf,
    hints: Sequence[Gaussian] = (),
) -> Proposal:
    """A mixture for weighted failures: each component as it is, wider, and wider still."""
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

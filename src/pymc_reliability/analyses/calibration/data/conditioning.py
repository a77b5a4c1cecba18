"""The posterior of the inputs that the data inform, and the evidence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_reliability.analyses.calibration.data.likelihood import ScoreLikelihood
from pymc_reliability.analyses.calibration.data.moves import (
    LOG_LIKELIHOOD,
    VIOLATION,
    TemperedTarget,
)
from pymc_reliability.analyses.calibration.data.tempering import FEASIBLE, Tempered, temper
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import (
    GaussianMixture,
    fit_gaussian_mixture,
)
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.driver import Population
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.estimators.weighting.weights import pareto_k

# Where the likelihood is nearly always zero, the search for a start gives up after this many.
_MOST_PRIOR_DRAWS = 400_000
# Runs whose log evidence scatters by more than this have not mixed.
_SCATTER_LIMIT = 1.0
# With a good fit this many give the evidence to about a per cent.
_EVIDENCE_DRAWS = 3000


@dataclass(frozen=True)
class Posterior:
    """The posterior of the columns that the data inform, and the evidence with its c.o.v."""

    runs: tuple[Tempered, ...]
    gaussian_mixture: GaussianMixture
    log_evidence: float
    evidence_cov: float
    warnings: tuple[StatusWarning, ...]


def condition(
    rng: np.random.Generator,
    data: ScoreLikelihood,
    kernel: Kernel,
    chains: int,
    target_cov: float,
    report: Callable[[str, int], None],
) -> Posterior:
    """Independent tempering runs, then importance sampling of the evidence."""
    dim = data.size
    chain_length = int(np.clip(4 + dim, 6, 30))
    # Too few runs could not show that they differ.
    count = max(chains, 3)
    draws = int(chain_length * np.clip(60 + 10 * dim, 80, 200))
    for last in (False, True):
        runs = []
        for own in rng.spawn(count):
            report("conditioning on data", 0)
            runs.append(_run(own, data, kernel, draws, chain_length))
        logs = np.array([run.log_evidence for run in runs])
        gaussian_mixture = fit_gaussian_mixture(
            rng,
            np.concatenate([run.population.u for run in runs]),
            np.concatenate([run.weights / run.weights.sum() for run in runs]),
            np.mean([run.frame for run in runs], axis=0),
            data.hierarchy,
            sum(run.effective_samples for run in runs),
        )
        gaussian_mixture, weighed = _weigh(rng, data, gaussian_mixture, target_cov)
        tempered = float(logsumexp(logs) - np.log(count))
        own_variance = np.mean([sum(level.variance for level in run.levels) for run in runs])
        error = float(np.sqrt(max(logs.var(ddof=1), own_variance) / count))
        # Weights that leave out part of the posterior would give less than the runs did.
        if weighed is not None and weighed[0] > tempered - 4 * error - 0.3:
            return Posterior(tuple(runs), gaussian_mixture, *weighed, ())
        mixed = logs.std(ddof=1) < _SCATTER_LIMIT / (1 if last else 2)
        if mixed or last:
            break
        draws, chain_length = 4 * draws, 3 * chain_length
    message = (
        f"Independent runs put the log evidence between {logs.min():.1f} and {logs.max():.1f}, so "
        "they did not explore the same posterior, and pf may be far off. The posterior of pf is "
        "widened. Calibrate with pm.sample and pass the result as posterior=."
    )
    warnings = () if mixed else (StatusWarning("poor_mixing", message),)
    return Posterior(tuple(runs), gaussian_mixture, tempered, error, warnings)


def _run(
    rng: np.random.Generator, data: ScoreLikelihood, kernel: Kernel, draws: int, chain_length: int
) -> Tempered:
    dim = data.size
    target = TemperedTarget(data, GaussianMixture.standard(dim).defensive(), power=0.0)
    u = rng.standard_normal((draws, dim))
    values = target.values(u)
    # A likelihood that is nearly always zero gives no hint where to go, so look for longer.
    while (
        np.isfinite(values[:, LOG_LIKELIHOOD]).sum() < draws / 20
        and np.mean(values[:, VIOLATION] <= 0) >= FEASIBLE
        and len(u) * max(dim / 10, 1) < _MOST_PRIOR_DRAWS
    ):
        more = rng.standard_normal(u.shape)
        u, values = np.concatenate([u, more]), np.concatenate([values, target.values(more)])
    start = Population.independent(u, values)
    if run := temper(rng, start, target, kernel, draws, chain_length):
        return run
    cause = "zero"
    if data.undefined_at is not None:
        cause = f"zero or NaN (as at {data.describe(data.undefined_at)})"
    raise InputError(
        f"The likelihood was {cause} wherever the search went, so the data are impossible, or "
        "nearly so, under the prior. Check the data, their units and the priors. State an "
        "inequality with pmr.observe_inequality, which can be followed far into a tail."
    )


def _log_weights(data: ScoreLikelihood, mixture: Proposal, u: Array) -> Array:
    """The log of prior times likelihood over the density of ``mixture``."""
    return data(u)[0] + mixture.shares(u)[1]


def _weigh(
    rng: np.random.Generator,
    data: ScoreLikelihood,
    gaussian_mixture: GaussianMixture,
    target_cov: float,
) -> tuple[GaussianMixture, tuple[float, float] | None]:
    """A better fit, with the log evidence and its c.o.v. if importance weights can be trusted."""
    size = max(_EVIDENCE_DRAWS, 400 * data.size)
    for _ in range(4):
        mixture = gaussian_mixture.defensive()
        x = mixture.draw(rng, size)
        logs = _log_weights(data, mixture, x)
        if not np.isfinite(logs).any():
            return gaussian_mixture, None
        weights = np.exp(logs - logs.max())
        if (ess := effective_size(weights)) < 5 * (data.size + 2):
            break
        gaussian_mixture = fit_gaussian_mixture(
            rng, x, weights, gaussian_mixture.frame, data.hierarchy
        )
        if ess > size / 3:
            break
    # The evidence should take a small part of the error that is allowed.
    wanted = (size / ess - 1) / (target_cov / 3) ** 2
    size = int(np.clip(wanted, size, 6 * size))
    mixture = gaussian_mixture.defensive()
    logs = _log_weights(data, mixture, mixture.draw(rng, size))
    weights = np.exp(logs - logs.max()) if np.isfinite(logs).any() else np.zeros(size)
    ess = effective_size(weights)
    if ess < 100 or (weights.max() > 0.02 * weights.sum() and pareto_k(weights) > 0.7):
        return gaussian_mixture, None
    cov = np.sqrt(max(1 / ess - 1 / size, 0.0))
    return gaussian_mixture, (float(logs.max() + np.log(weights.mean())), float(cov))

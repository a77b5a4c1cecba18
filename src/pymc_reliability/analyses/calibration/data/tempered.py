"""``estimate`` on a model with data, by tempering from the prior."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.analyses.calibration.data.conditioning import Posterior
from pymc_reliability.analyses.calibration.data.likelihood import conditioned_model
from pymc_reliability.analyses.calibration.data.moves import CountedLikelihood
from pymc_reliability.analyses.calibration.data.posterior_law import (
    PosteriorLaw,
    conditioned,
    solve_given_data,
)
from pymc_reliability.analyses.calibration.data.updated_inputs import UpdatedInputs
from pymc_reliability.analyses.calibration.parameter_shifts import shifts_group
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.graph.model_function import GraphLimitState
from pymc_reliability.results.tree import Groups, groups_of, posterior_group

# Overflow far out in a vague prior makes a few NaN, which no user needs to hear of.
_UNDEFINED_SHARE = 0.02


def by_tempering(session: Session) -> tuple[Groups, Estimate]:
    """The groups of the tree, and the estimate with its warnings and notes."""
    limit_state, likelihood = conditioned_model(session.model, session.g).bind(session.backend)
    name = limit_state.function.name
    if not limit_state.dim:
        raise InputError(f"Neither '{name}' nor the data depend on any random variable.")
    with session:
        budget = session.budget(session.max_evals)
        rng = session.rng.spawn(1)[0]
        updated = conditioned(rng, limit_state.dim, likelihood, session.method, budget)

        def analysis() -> tuple[Estimate, PosteriorLaw]:
            estimate, law = solve_given_data(rng, limit_state, updated, session.method, budget)
            session.rests_on(Target(limit_state, pf=estimate.pf))
            return estimate, law

        estimate, law = session.run(
            analysis, lambda: Target(limit_state, PosteriorLaw(updated), *updated.frame)
        )
    data, posterior = law.updated.data, law.updated.posterior

    naming = replace(session.naming(limit_state), typical=law.updated.typical)
    groups = groups_of(session.rng, estimate, naming)
    totals = {"log_evidence": posterior.log_evidence, "n_likelihood_evals": np.int64(data.n_evals)}
    groups["estimate"] = groups["estimate"].assign(totals)
    groups |= _calibration_groups(law) | _parameter_shifts(limit_state, updated, estimate.sample)
    groups["calibration"] = groups["calibration"].assign(totals)

    note = (
        f"The log evidence is {posterior.log_evidence:.2f} ± {posterior.evidence_cov:.2f}. The "
        f"likelihood was evaluated {data.n_evals:,} times, apart from n_evals."
    )
    warnings = (*estimate.warnings, *_undefined(data))
    return groups, replace(estimate, warnings=warnings, notes=(note, *estimate.notes))


def _parameter_shifts(
    limit_state: GraphLimitState, updated: UpdatedInputs, sample: FailureSample
) -> Groups:
    if not len(sample):
        return {}
    fit, columns = updated.posterior.gaussian_mixture, updated.data.columns
    centre = fit.weights @ fit.means
    covariance = fit.frame + (fit.means - centre).T * fit.weights @ (fit.means - centre)
    offsets, weight = sample.u[:, columns] - centre, sample.weight / sample.pf
    scores = offsets / np.sqrt(np.diag(covariance))
    shift = weight @ offsets
    # The second serves where failure lies on both sides, and the mean does not move.
    joint = max(shift @ np.linalg.solve(covariance, shift), np.abs(weight @ scores**2 - 1).max())
    return shifts_group(
        np.array(limit_state.function.labels())[columns].tolist(), sample, scores, joint
    )


def _calibration_groups(law: PosteriorLaw) -> Groups:
    posterior, before = law.updated.posterior, law.scouted.before_data
    variables = {
        "log_evidence_error": posterior.evidence_cov,
        "n_likelihood_undefined": np.int64(law.updated.data.n_undefined),
        "n_modes": np.int64(len(posterior.gaussian_mixture.modes().weights)),
    }
    groups = {
        "calibration": xr.Dataset(
            variables, attrs={"source": "data", "sampler": "tempering", "proper_prior": 1}
        ),
        "tempering": _tempering_group(posterior),
    }
    if before is not None and before.found_failure:
        groups["calibration"] = groups["calibration"].assign(prior_pf=before.pf)
        groups["before_data"] = posterior_group(before.posterior)
    return groups


def _tempering_group(posterior: Posterior) -> xr.Dataset:
    runs = posterior.runs
    depth = max(len(run.levels) for run in runs)
    table = np.full((3, len(runs), depth), np.nan)
    for k, run in enumerate(runs):
        for j, level in enumerate(run.levels):
            table[:, k, j] = level.threshold, level.acceptance, level.ess
    columns = zip(("power", "acceptance", "ess"), table, strict=True)
    return xr.Dataset(
        {name: (("chain", "level"), values) for name, values in columns}
        | {"log_evidence": ("chain", [run.log_evidence for run in runs])},
        {"chain": np.arange(len(runs)), "level": np.arange(depth)},
    )


def _undefined(data: CountedLikelihood) -> list[StatusWarning]:
    if data.undefined_at is None or data.n_undefined < _UNDEFINED_SHARE * data.n_evals:
        return []
    message = (
        f"The likelihood was NaN in {data.n_undefined / data.n_evals:.0%} of its evaluations, as "
        f"at {data.likelihood.describe(data.undefined_at)}. Such inputs were taken as ruled out "
        "by the data. If they are possible, define the likelihood there."
    )
    return [StatusWarning("likelihood_undefined", message)]

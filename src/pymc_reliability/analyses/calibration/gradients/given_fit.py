"""``estimate`` on a model with data, by way of its gradients."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.calibration.draws.average import naming_over_draws
from pymc_reliability.analyses.calibration.draws.matching import sampler_warnings
from pymc_reliability.analyses.calibration.gradients.bridged import BridgedPosterior, Found
from pymc_reliability.analyses.calibration.parameter_shifts import shifts_among_draws
from pymc_reliability.core.budget import DEFAULT_TARGET_COV
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import POSTERIOR_DRAWS, upper_bound
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.core.widening import higher_by_decades, widened, with_sampling_error
from pymc_reliability.results.limits import FEW_DRAWS
from pymc_reliability.results.tree import Groups, groups_of

# Where the draws cannot be trusted, half of the posterior is moved up by as many decades.
_DECADES_OF_DOUBT = 2.0
_LEAST_ACCEPTANCE = 0.2
# The groups' spread has this many degrees of freedom, about.
_DEGREES_OF_FREEDOM = 12


def result_of(posterior: BridgedPosterior) -> tuple[Groups, Estimate]:
    """The groups of the tree, and the estimate with its warnings and notes."""
    session, model, fit = posterior.session, posterior.model, posterior.fit
    found = session.run(posterior.estimate, lambda: posterior.as_if_gaussian, most_targets=1)
    estimate = _with_error_of_draws(posterior, found)
    others = sum(mode.masses.sum() for mode in posterior.modes)
    log_evidence = posterior.evidence.log + np.log1p(others) if model.is_proper else np.nan
    totals = {"log_evidence": log_evidence, "n_likelihood_evals": np.int64(model.n_evals)}
    variables = {
        "log_evidence_error": posterior.evidence.error if model.is_proper else np.nan,
        "n_modes": np.int64(1 + len(posterior.modes)),
        "n_draws": np.int64(len(found.draws.masses)),
        "divergences": np.int64(fit.divergences),
        "r_hat": fit.r_hat,
        "effective_draws": found.effective_draws,
        "draw_cov": found.draw_cov,
    }
    naming = naming_over_draws(session.model, found.function, found.average)
    groups = groups_of(session.rng, estimate, naming)
    groups["estimate"] = groups["estimate"].assign(totals)
    attrs = {"source": "data", "sampler": "nuts", "proper_prior": int(model.is_proper)}
    groups["calibration"] = xr.Dataset(variables | totals, attrs=attrs)
    groups |= shifts_among_draws(found.function, found.average, found.draws.masses)
    note = (
        f"The log evidence is {log_evidence:.2f} ± {posterior.evidence.error:.2f}."
        if model.is_proper
        else "A prior is improper, so there is no evidence."
    )
    notes = (
        f"NUTS draws of the posterior (R-hat {fit.r_hat:.2f}, {fit.divergences} divergences) were "
        f"extended toward failure, and add a c.o.v. of {found.draw_cov:.2g}.",
        f"{note} The log density was evaluated {model.n_evals:,} times, apart from n_evals.",
    )
    return groups, replace(estimate, notes=(*notes, *estimate.notes))


def _with_error_of_draws(posterior: BridgedPosterior, found: Found) -> Estimate:
    session, fit, rng = posterior.session, posterior.fit, posterior.session.rng
    estimate = replace(found.average.estimate, n_evals=session.n_evals, design_points=())
    doubts = sampler_warnings(fit.divergences * fit.diverged, {"the parameters": fit.r_hat})
    if not len(estimate.sample):
        # No draw fails, which says nothing of the directions in which none was sent.
        unseen = rng.beta(1.0, len(fit.rows), POSTERIOR_DRAWS) ** rng.uniform(1, 3, POSTERIOR_DRAWS)
        draws = np.maximum(estimate.posterior, unseen)
        warnings = (*estimate.warnings, *doubts)
        return replace(estimate, pf=upper_bound(draws), posterior=draws, warnings=warnings)
    draw_cov = np.hypot(found.draw_cov, _error_of_modes(posterior, found))
    cov = float(np.hypot(estimate.cov, draw_cov))
    # The simulation aimed below the target, to leave room for the draws' error.
    warnings = tuple(each for each in estimate.warnings if each.status != "max_evals")
    if cov > 2 * (session.target_cov or np.inf) or cov > max(
        session.target_cov or 0, 10 * DEFAULT_TARGET_COV
    ):
        message = (
            f"The estimate has a c.o.v. of {cov:.2g}, of which {draw_cov:.2g} is from the draws of "
            "the posterior. Raise max_evals, or accept a larger target_cov."
        )
        warnings += (StatusWarning("max_evals", message),)
    draws = with_sampling_error(rng, estimate.posterior, draw_cov, _DEGREES_OF_FREEDOM)
    estimate = replace(estimate, cov=cov, posterior=draws, warnings=warnings)
    if found.effective_draws < FEW_DRAWS:
        message = (
            f"About {found.effective_draws:.0f} draws carry pf, although they were extended toward "
            "failure, so it may be too low. The posterior is widened. Raise max_evals."
        )
        doubts.append(StatusWarning("posterior_tail", message))
    if posterior.bridge.least_acceptance < _LEAST_ACCEPTANCE:
        message = (
            "Hamiltonian moves were seldom accepted on the way toward failure, so pf may be too "
            "low. The posterior is widened. Reparameterise the model, for instance as non-centred."
        )
        doubts.append(StatusWarning("poor_mixing", message))
    if not doubts:
        return estimate
    return widened(rng, estimate, higher_by_decades(rng, draws, _DECADES_OF_DOUBT), *doubts)


def _error_of_modes(posterior: BridgedPosterior, found: Found) -> float:
    """The other modes' masses are over the evidence, and have its error."""
    sample, count = found.average.estimate.sample, sum(len(x.masses) for x in posterior.modes)
    is_other = found.average.draws_of(sample.u) >= len(found.draws.masses) - count
    shift = sample.weight @ is_other / sample.pf - found.draws.masses[::-1][:count].sum()
    return float(abs(shift) * posterior.evidence.error)

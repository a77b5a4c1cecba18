"""pf of a series of many modes that are planes, or nearly so.

References
----------
.. [1] Au and Beck (2001), "First excursion probabilities for linear systems by very efficient
   importance sampling". docs/methods/many-modes.md carries it beyond planes.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget, more_samples
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import GRADIENT_COST, UNDEFINED_SHARE, Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.cross_check import (
    CHECK_GROWTH,
    CHECK_SETTINGS,
    DISAGREEMENT,
    LARGEST_CHECK,
    TELLING_COV,
    UNDEFINED,
    USABLE_COV,
    disagreeing,
    errors_apart,
    rival_variance,
    unconfirmed,
)
from pymc_reliability.estimators.half_spaces.mixture import Drawn, Mixture
from pymc_reliability.estimators.half_spaces.planes import Modes
from pymc_reliability.estimators.half_spaces.shared import (
    COST_OF_AXES,
    ParameterDensity,
    shared_axes,
)
from pymc_reliability.estimators.input_law import SubsetRuns
from pymc_reliability.estimators.levels.planning import planned_runs
from pymc_reliability.estimators.levels.pooling import pool
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.standard_normal import STANDARD_NORMAL
from pymc_reliability.estimators.weighting.weights import (
    LEAST_ESS,
    UnseenError,
    trustworthy,
    weighted_estimate,
)

_FIRST_DRAWS, _LEAST_DRAWS, _TRIAL_DRAWS, _CHECK_DRAWS = 400, 60, 200, 300
_LEAST_ROUND = 10
# Draws are cheap beside finding the planes, so sampling aims this far below the target.
_AIM = 0.7
# Curved modes are tried only if neighbours are this alike, as along a process or in a field.
_ALIKE, _PLAIN_DRAWS = 0.8, 24
# Half of the first draws of the parameters are wide, to find what a subset run passes by.
_FIRST_WIDE_SHARE = 0.5
# With pf this many times that of the likeliest curved mode, design points cannot cover it.
_MANY_REGIONS = 8
# Of so many of a subset run's failures, this share may lie where a draw weighs so many times pf.
_COMPARED, _MOST_UNREACHED, _OUT_OF_REACH = 100, 0.04, 100.0
# The design points that are kept hold at most this many numbers.
_DESIGN_NUMBERS = 2**15


def by_modes(
    rng: np.random.Generator, problem: Problem, method: str, budget: Budget
) -> Estimate | None:
    """None if g is no such series, or if this would not serve. Evaluations may have been spent."""
    if (series := problem.limit_state.series) is None:
        return None
    modes, problem.stage = Modes(problem, series), "reading the modes"
    if not (_is_affordable(modes) and _suits(rng, modes)):
        return None
    if series.is_plane:
        return _of_planes(rng, modes, method, budget)
    return _guided(rng, modes, method, budget)


def _is_affordable(modes: Modes) -> bool:
    series, left = modes.series, modes.problem.remaining
    needs_slopes = len(series.parameters) > 0 or not modes.keeps_coefficients
    if series.is_plane:
        least = modes.cost_of_planes + (1 + GRADIENT_COST * needs_slopes) * 2 * _LEAST_DRAWS
    else:
        least = 3 * modes.cost_of_planes + COST_OF_AXES + 10 * _CHECK_DRAWS
    return left >= least + _FIRST_DRAWS / 4 and (not needs_slopes or modes.has_slopes)


def _suits(rng: np.random.Generator, modes: Modes) -> bool:
    """Whether g is indeed their least margin, and whether curved ones are worth a trial."""
    series = modes.series
    u = rng.standard_normal((3 if series.is_linear else _PLAIN_DRAWS, modes.dim))
    if series.is_linear:
        u[:, series.parameters] = u[0, series.parameters]
        u[2] = (u[0] + u[1]) / 2
    margins = modes.margins(u)[:, series.counted]
    if not np.isfinite(margins).all():
        return False
    rounding = 1e-9 * np.abs(margins).max()
    if not np.allclose(margins[:2].min(axis=1), modes.problem.tolerant(u[:2]), 1e-7, rounding):
        return False
    if series.is_linear:
        # All rests on the graph's proof, so it is put to one test.
        return np.allclose(margins[2], margins[:2].mean(axis=0), 1e-7, rounding)
    spread = margins.std(axis=0)
    scores = (margins - margins.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    likeness = np.mean(scores[:, 1:] * scores[:, :-1], axis=0)
    return bool(len(likeness) and np.median(likeness) > _ALIKE)


def _of_planes(
    rng: np.random.Generator, modes: Modes, method: str, budget: Budget
) -> Estimate | None:
    planes = modes.planes(np.zeros(modes.dim))
    beta = np.where(modes.series.counted, planes.beta, np.inf)
    if np.isnan(beta).any() or not special.ndtr(-beta.min()) > 1e-200:
        return None
    mixture = Mixture(modes, planes, beta)
    note = (
        f"Each of {modes.series.counted.sum():,} modes is linear in the normals, so the mixture of "
        "their exact laws given failure was sampled. That leaves no region unseen."
    )
    estimate = _sampled(rng, mixture, method, budget)
    return replace(estimate, design_points=_design_points(mixture), notes=(note,))


def _guided(rng: np.random.Generator, modes: Modes, method: str, budget: Budget) -> Estimate | None:
    """A subset run shows where to start, and then checks the result."""
    problem, series = modes.problem, modes.series
    check = _subset_check(rng, problem, _CHECK_DRAWS)
    if not len(check.sample) or (check.sample.g == UNDEFINED).any():
        return None
    problem.stage = "adapting"
    if (mixture := _first_mixture(rng, modes, check)) is None:
        return None
    mixture, serves = _adapted(rng, mixture, check, budget)
    # Wide draws of the parameters see all of linear modes. Curved ones rest on the subset run.
    if serves and not series.is_linear:
        check = _grown(rng, problem, check)
        serves = _reaches(rng, mixture, check)
    if not serves:
        is_scattered = check.pf > _MANY_REGIONS * special.ndtr(-mixture.beta.min())
        if is_scattered and not series.is_linear:
            return _by_levels(rng, problem, check, budget)
        return None
    estimate = _sampled(rng, mixture, method, budget)
    given = f"{len(series.parameters)} input{'s' * (len(series.parameters) > 1)}"
    how = f"linear given {given}" if series.is_linear else "nearly linear"
    estimate = replace(
        estimate,
        statistics=estimate.statistics | {"check_pf": check.pf, "check_cov": check.cov},
        design_points=_design_points(mixture)[:1],
        notes=(f"Each of {series.counted.sum():,} modes is {how}, so their mixture was sampled.",),
    )
    if errors_apart(check.pf, check.cov, estimate.pf, estimate.cov) > DISAGREEMENT:
        other = posterior_around(rng, check.pf, check.cov, 8)
        return disagreeing(rng, estimate, check.pf, other, "subset simulation")
    note = f"A subset run gave {check.pf:.2g}, with a c.o.v. of {check.cov:.2g}."
    estimate = replace(estimate, notes=(*estimate.notes, note))
    if series.is_linear or check.cov <= USABLE_COV:
        return estimate
    return unconfirmed(rng, estimate, cut_short=False)


def _subset_check(rng: np.random.Generator, problem: Problem, draws: int) -> SubsetRun:
    problem.stage, tolerant = "subset check", problem.view(NanAs(problem.limit_state, UNDEFINED))
    return subset_run(rng, tolerant, CHECK_SETTINGS, draws, problem.remaining / 3, 0)


def _grown(rng: np.random.Generator, problem: Problem, check: SubsetRun) -> SubsetRun:
    """Larger runs, until one can confirm an estimate or the next would cost too much."""
    while check.cov > TELLING_COV and (
        CHECK_GROWTH * check.n_evals <= min(problem.remaining / 3, LARGEST_CHECK)
    ):
        check = _subset_check(rng, problem, int(CHECK_GROWTH * check.size))
    return check


def _adapted(
    rng: np.random.Generator, mixture: Mixture, check: SubsetRun, budget: Budget
) -> tuple[Mixture, bool]:
    """After some trials, and whether the last of them did better than the subset run."""
    problem = mixture.modes.problem
    for _ in range(2 + len(mixture.parameters.axes) // 3 if mixture.parameters else 1):
        size = int(min(_TRIAL_DRAWS, problem.remaining / 6 / mixture.cost))
        before, trial = problem.n_evals, mixture.draw(rng, size, budget.chains).sample
        mixture = mixture.refitted(trial)
    rival = rival_variance(check)
    is_better = trial.pf > 0 and (problem.n_evals - before) * trial.cov**2 <= rival
    return mixture, is_better and trial.ess >= LEAST_ESS / (4 if mixture.parameters else 1)


def _reaches(rng: np.random.Generator, mixture: Mixture, check: SubsetRun) -> bool:
    """Whether draws would come near all but a few of the failures that the subset run found."""
    if not len(check.sample) or (check.sample.g == UNDEFINED).any():
        return False
    size = int(min(_COMPARED, mixture.modes.problem.remaining / 6 / mixture.cost))
    some = check.sample.thinned(rng, size)
    is_far = mixture.weights_at(rng, some.u) > _OUT_OF_REACH * check.pf
    return bool(some.weight[is_far].sum() <= _MOST_UNREACHED * check.pf)


def _by_levels(
    rng: np.random.Generator, problem: Problem, check: SubsetRun, budget: Budget
) -> Estimate:
    """Subset simulation with all that is left, which a search for design points would halve."""
    problem.stage, probing = "subset simulation", STANDARD_NORMAL.probe_budget(problem)
    kind = SubsetRuns(CHECK_SETTINGS, STANDARD_NORMAL, problem.limit_state)
    runs = planned_runs(rng, problem, kind, budget, probing, earlier=[check])
    note = "Subset simulation was chosen, since failure is spread over many strongly curved modes."
    estimate = replace(pool(rng, runs, CHECK_SETTINGS, budget), notes=(note,))
    return STANDARD_NORMAL.probe(rng, problem, estimate, probing)


def _first_mixture(rng: np.random.Generator, modes: Modes, check: SubsetRun) -> Mixture | None:
    series, origin, density = modes.series, np.zeros(modes.dim), None
    if series.is_linear:
        axes = (series.parameters[:, None] == np.arange(modes.dim)).astype(float)
    else:
        axes = shared_axes(rng, modes)
    if len(axes):
        size = len(np.unique(check.sample.family))
        density = ParameterDensity.fitted(axes, check.sample.u, check.sample.weight, size)
        density = replace(density, wide_share=_FIRST_WIDE_SHARE)
        origin = density.mean @ axes
    planes = modes.planes(origin)
    beta = np.where(series.counted, planes.beta, np.inf)
    if np.isnan(beta).any() or not np.isfinite(beta.min()):
        return None
    if not series.is_linear:
        some = check.sample.thinned(rng, _PLAIN_DRAWS)
        beta = _rescaled(beta, float(some.weight @ (modes.margins(some.u) <= 0).sum(axis=1)))
    return Mixture(modes, planes, beta, density)


def _rescaled(beta: Array, total: float) -> Array:
    """Indices of tangent planes, times the factor at which their probabilities sum to ``total``."""

    def excess(log_factor: float) -> float:
        log_p = special.log_ndtr(-beta * np.exp(log_factor))
        return float(special.logsumexp(log_p) - np.log(total))

    return beta * np.exp(optimize.brentq(excess, -4, 2)) if excess(-4) > 0 > excess(2) else beta


def _sampled(rng: np.random.Generator, mixture: Mixture, method: str, budget: Budget) -> Estimate:
    problem, is_plane = mixture.modes.problem, mixture.modes.series.is_plane
    start = problem.n_evals
    problem.stage, rounds, wanted = "importance sampling", list[Drawn](), float(_FIRST_DRAWS)
    while (size := int(min(wanted, problem.remaining / mixture.cost))) >= (
        _LEAST_ROUND if rounds else 1
    ):
        rounds.append(mixture.draw(rng, size, budget.chains))
        sizes = [each.sample.n_families for each in rounds]
        sample = FailureSample.pooled([each.sample for each in rounds], sizes)
        progress().estimated(sample.pf, sample.cov)
        mixture, wanted = mixture.refitted(sample), 3.0 * sum(sizes)
        if budget.target_cov is not None and (is_plane or trustworthy(sample)):
            wanted = more_samples(sum(sizes), sample.cov, _AIM * budget.target_cov, 3.0)
    undefined = float(np.average([each.undefined for each in rounds], weights=sizes))
    if undefined > UNDEFINED_SHARE * sample.pf:
        raise problem.undefined_at(max(rounds, key=lambda each: each.undefined).undefined_at)
    # The weights of planes are bounded, so their variance can be believed.
    sound = is_plane or trustworthy(sample)
    estimate = weighted_estimate(
        rng,
        sample,
        method,
        problem.n_evals,
        budget,
        sound=sound,
        unseen=UnseenError(),
        evals_per_draw=(problem.n_evals - start) / sum(sizes),
        always_k=False,
    )
    return replace(estimate, statistics=estimate.statistics | {"undefined_probability": undefined})


def _design_points(mixture: Mixture) -> tuple[DesignPoint, ...]:
    """Those of the likeliest modes. Only a plane's is exact."""
    modes, planes, beta = mixture.modes, mixture.planes, mixture.beta
    which = np.argsort(beta)[: max(_DESIGN_NUMBERS // modes.dim, 1)]
    which = which[np.isfinite(beta[which]) & (beta[which] < beta.min() + 2)]
    if planes.coefficients is None:
        which = which[: int(modes.problem.remaining >= GRADIENT_COST)]
    if not len(which):
        return ()
    points = []
    for own, direction in zip(beta[which], planes.directions(which, modes.slopes), strict=True):
        u = planes.origin + own * direction
        index = float(np.copysign(np.linalg.norm(u), own))
        unit = u / index if index else direction
        points.append(DesignPoint(u, unit, index, modes.series.is_plane))
    return tuple(points)

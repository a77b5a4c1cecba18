"""pf of a series of many modes that are planes, or nearly so.

References
----------
.. [1] Au and Beck (2001), "First excursion probabilities for linear systems by very efficient
   importance sampling". docs/methods/many-modes.md carries it beyond planes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.input_law import Aim
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import GRADIENT_COST, Problem
from pymc_reliability.core.system import Elements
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
from pymc_reliability.estimators.half_spaces.mixture import Mixture
from pymc_reliability.estimators.half_spaces.planes import (
    Modes,
    reliability_indices,
    toward_failure,
)
from pymc_reliability.estimators.half_spaces.shared import (
    COST_OF_AXES,
    ParameterDensity,
    shared_axes,
)
from pymc_reliability.estimators.levels.planning import SubsetRuns, planned_runs
from pymc_reliability.estimators.levels.pooling import pool
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.many_directions import by_learned_density
from pymc_reliability.estimators.probe import probe, probe_budget
from pymc_reliability.estimators.weighting.sampler import (
    AdaptiveProposal,
    Draws,
    ImportanceSampler,
    Round,
)
from pymc_reliability.estimators.weighting.weights import LEAST_ESS, trustworthy

_FIRST_DRAWS, _LEAST_DRAWS, _TRIAL_DRAWS, _CHECK_DRAWS = 400, 60, 200, 300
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


class ModeProposal(AdaptiveProposal[Mixture]):
    """The mixture over the modes, whose density along the parameters follows the failures."""

    least_round = _FIRST_DRAWS
    # Draws are cheap beside finding the planes.
    share_of_target = 0.7

    def __init__(self, mixture: Mixture) -> None:
        self.density, self.evals_per_draw = mixture, mixture.cost
        left = mixture.modes.problem.remaining
        self.round_size, self.adapting_evals = min(_TRIAL_DRAWS, left / 6 / mixture.cost), left
        self._trials = 2 + len(mixture.parameters.axes) // 3 if mixture.parameters else 1

    def draws(self, rng: np.random.Generator, problem: Problem, size: int) -> Iterator[Draws]:
        return self.density.draws(rng, size)

    def plain_trials(self, drawn: int) -> float:
        return 0

    def adapt(self, rounds: Sequence[Round[Mixture]], size: float, left: float) -> float:
        self.density = self.density.refitted(rounds[-1].sample)
        return size if len(rounds) < self._trials else 0

    def refine(self, rounds: Sequence[Round[Mixture]], coming: float) -> None:
        self.density = self.density.refitted(rounds[-1].sample)

    def is_sound(self, sample: FailureSample) -> bool:
        """The weights of planes are bounded, so their variance can be believed."""
        modes = self.density.modes
        return (modes.series.is_plane and not modes.problem.law.is_weighted) or trustworthy(sample)


def by_modes(
    rng: np.random.Generator, problem: Problem, method: str, budget: Budget
) -> Estimate | None:
    """None if g is no such series, or if this would not serve. Evaluations may have been spent."""
    if (series := _with_law_held(problem)) is None:
        return None
    modes, problem.stage = Modes(problem, series), "reading the modes"
    if not (_is_affordable(modes) and _suits(rng, modes)):
        return None
    if series.is_plane:
        return _of_planes(rng, modes, method, budget)
    if problem.law.has_draws:
        problem.take_law(problem.law.aimed(rng, _aim_at_modes(rng, problem), budget))
    return _guided(rng, modes, method, budget)


def _with_law_held(problem: Problem) -> Elements | None:
    """The elements, with the law's columns among their parameters unless its weights are even."""
    series, law = problem.limit_state.system.elements(), problem.law
    if series is None or not (law.has_draws or len(law.uneven_directions(problem.dim))):
        return series
    return replace(series, parameters=np.union1d(series.parameters, np.arange(law.columns)))


def _aim_at_modes(rng: np.random.Generator, problem: Problem) -> Aim:
    """The part in the law's own columns of the way to each of the likeliest tangent planes."""
    series, columns = problem.limit_state.system.elements(), problem.law.columns
    assert series is not None
    if (slopes := series.slopes()) is None:
        return Aim(np.empty((0, problem.dim)))
    origin = np.zeros((_PLAIN_DRAWS, problem.dim))
    problem.charge(1 + GRADIENT_COST * len(origin))
    margins = np.where(series.counted, series.margins(origin[:1])[0], np.inf)
    least = np.argsort(margins, kind="stable")[: max(series.counted.sum() // 4, 1)]
    offset, slope = slopes(origin, rng.choice(least, len(origin)))
    direction, sd = toward_failure(np.nan_to_num(slope))
    beta = reliability_indices(offset, sd)
    order = [i for i in np.argsort(beta) if np.isfinite(beta[i])]
    points = [DesignPoint(beta[i] * direction[i], direction[i], beta[i], True) for i in order]
    return Aim(
        direction[order] * (np.arange(problem.dim) < columns), points, range(columns, problem.dim)
    )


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
    modes.problem.charge(2)
    whole = series.whole(modes.problem.law.placed(u[:2]))
    if not np.allclose(margins[:2].min(axis=1), whole, 1e-7, rounding):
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
    estimate = _sampled(
        ImportanceSampler(rng, modes.problem, ModeProposal(mixture), budget), method
    )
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
    sampler = ImportanceSampler(rng, problem, ModeProposal(mixture), budget)
    trial, mixture = sampler.adapt(), sampler.proposal.density
    least_ess = LEAST_ESS / (4 if mixture.parameters else 1)
    serves = trial.sample.ess >= least_ess and trial.unit_variance <= rival_variance(check)
    # Wide draws of the parameters see all of linear modes. Curved ones rest on the subset run.
    if serves and not series.is_linear:
        check = _grown(rng, problem, check)
        serves = _reaches(rng, mixture, check)
    if not serves:
        is_scattered = check.pf > _MANY_REGIONS * special.ndtr(-mixture.beta.min())
        if is_scattered and not series.is_linear:
            learned = by_learned_density(rng, problem, check, budget)
            return learned or _by_levels(rng, problem, check, budget)
        return None
    estimate = _sampled(sampler, method)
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
        return disagreeing(estimate, check.pf, other, "subset simulation")
    note = f"A subset run gave {check.pf:.2g}, with a c.o.v. of {check.cov:.2g}."
    estimate = replace(estimate, notes=(*estimate.notes, note))
    if series.is_linear or check.cov <= USABLE_COV:
        return estimate
    return unconfirmed(estimate, cut_short=False)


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


def _reaches(rng: np.random.Generator, mixture: Mixture, check: SubsetRun) -> bool:
    """Whether draws would come near all but a few of the failures that the subset run found."""
    if not len(check.sample) or (check.sample.g == UNDEFINED).any():
        return False
    size = int(min(_COMPARED, mixture.modes.problem.remaining / 6 / mixture.cost))
    some = check.sample.thinned(rng, size)
    weights = mixture.weights_at(rng, some.u) * mixture.modes.problem.law.weights(some.u)
    is_far = weights > _OUT_OF_REACH * check.pf
    return bool(some.weight[is_far].sum() <= _MOST_UNREACHED * check.pf)


def _by_levels(
    rng: np.random.Generator, problem: Problem, check: SubsetRun, budget: Budget
) -> Estimate:
    """Subset simulation with all that is left, which a search for design points would halve."""
    problem.stage, probing = "subset simulation", probe_budget(problem)
    kind = SubsetRuns(CHECK_SETTINGS, problem.limit_state)
    runs = planned_runs(rng, problem, kind, budget, probing, earlier=[check])
    note = "Subset simulation was chosen, since failure is spread over many strongly curved modes."
    estimate = replace(pool(rng, runs, CHECK_SETTINGS, budget), notes=(note,))
    return probe(rng, problem, estimate, probing)


def _first_mixture(rng: np.random.Generator, modes: Modes, check: SubsetRun) -> Mixture | None:
    series, origin, density = modes.series, np.zeros(modes.dim), None
    law = modes.problem.law
    axes = law.uneven_directions(modes.dim)
    if series.is_linear:
        own = series.parameters[series.parameters >= law.columns * bool(law.has_draws or len(axes))]
        axes = np.vstack([axes, own[:, None] == np.arange(modes.dim)])
    else:
        axes = np.vstack([axes, shared_axes(rng, modes)])
    if len(axes) or len(series.parameters):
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


def _sampled(sampler: ImportanceSampler, method: str) -> Estimate:
    sampler.finish()
    return sampler.estimate(method, always_k=False)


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

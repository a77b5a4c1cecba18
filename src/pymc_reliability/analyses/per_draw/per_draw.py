"""pf for every draw of a posterior, from far fewer runs than there are draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.per_draw.gaussian_process import IndexFit
from pymc_reliability.analyses.per_draw.margins import (
    Solve,
    margins,
    normal_scores,
    principal_order,
    standardised,
    telling_points,
)
from pymc_reliability.analyses.reweighting.densities import Densities
from pymc_reliability.analyses.reweighting.reweighted import (
    FEW_SAMPLES,
    ConditionalDensity,
    Reweighted,
)
from pymc_reliability.core.arrays import TINY, Array, blocks
from pymc_reliability.core.estimate import EXACT, Estimate
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.problem import GRADIENT_COST, Problem
from pymc_reliability.estimators.diagrams.event_sum import EventSum
from pymc_reliability.graph.model_function import GraphLimitState

# The fewest evaluations with which a run is worth making.
LEAST_RUN_EVALS = 600
# The cap is shared among about this many runs. After the second number of them it is judged
# whether reweighting works.
_REWEIGHTED_RUNS = 12
_TRIAL_RUNS = 3
# About as many runs at single draws as a smooth fit in a few parameters needs.
_ANCHORS = 26
# These two bound the time and the memory of a table of failures by draws.
_KEPT_FAILURES = 2500
_TABLE_NUMBERS = 2**21
# A run that finds no failure only bounds pf, so its index is given this standard error.
_BOUND_ERROR = 1.0
# A first-order index beyond this means that the gradient is of no use.
_FARTHEST = 100.0


@dataclass(frozen=True)
class PerDraw:
    """pf and its c.o.v. by draw, and the runs behind them. ``mean_cov`` is that of their mean.

    Where ``cov`` is infinite no failure was seen, and ``pf`` is an upper bound.
    """

    pf: Array
    cov: Array
    mean_cov: float
    runs: tuple[Estimate, ...]
    approach: str


def by_reweighting(
    rng: np.random.Generator,
    function: GraphDrawFunction,
    density: Densities,
    over: Callable[[Array], GraphLimitState],
    solve: Solve,
    problem: Problem,
    tolerance: float,
) -> PerDraw:
    """Runs on mixtures of draws, reweighted to each of them. ``over`` mixes some by their numbers.

    The first mixes all draws, and each later one only some that are still covered badly. A draw
    is judged only by runs that it took part in, whose samples are sure to cover its support.
    """
    thetas, n = function.thetas, len(function.thetas)
    pf, cov, guess = np.zeros(n), np.full(n, np.inf), np.zeros(n)
    ceiling, tried = np.ones(n), np.zeros(n, dtype=int)
    errors: list[Array] = []
    runs = []
    run_size = max(problem.remaining / _REWEIGHTED_RUNS, 2000)
    members = principal_order(function.features)
    while True:
        limit_state = over(members)
        estimate = solve(limit_state, int(min(run_size, problem.remaining)))
        runs.append(estimate)
        tried[members] += 1
        # No draw can exceed the mixture's pf by more than their number, nor do most by much.
        ceiling[members] = np.minimum(ceiling[members], upper_bound(estimate.posterior))
        new, error = np.zeros(n), np.full(n, np.inf)
        if len(estimate.sample):
            x = density.observe(limit_state.function, estimate.sample.u)
            found = _reweighted(rng, density, estimate, x, thetas[members])
            new[members], error[members], ess = found.at(thetas[members])
            # With so few samples the estimate is usually too low, and its error bar too.
            error[members] = np.where(ess < FEW_SAMPLES, 2 * error[members], error[members])
            guess[members] = np.where(new[members] > 0, new[members], guess[members] / 2)
        old_share = _merge(pf, cov, new, error)
        errors = [each * old_share for each in errors]
        errors.append(np.where(np.isfinite(error), error, 0.0) * (1 - old_share))

        never_failed = np.isinf(cov) & (tried > 2)
        bad = np.flatnonzero((cov > tolerance) & ~never_failed)
        if not len(bad) or problem.remaining < LEAST_RUN_EVALS or len(runs) > 10 * _REWEIGHTED_RUNS:
            break
        # Where draws hardly overlap, each run serves too few of them.
        if len(runs) == _TRIAL_RUNS and np.mean(np.isfinite(cov) & (cov > 0.2)) > 0.4:
            other = by_interpolation(rng, function, solve, problem, tolerance)
            better = cov < other.cov
            pf, cov = np.where(better, pf, other.pf), np.where(better, cov, other.cov)
            mean_cov = float(cov[np.isfinite(cov)] @ pf[np.isfinite(cov)] / pf.sum())
            return PerDraw(pf, cov, mean_cov, (*runs, *other.runs), "reweighting and interpolation")
        members = _next_members(bad[np.argsort(guess[bad], kind="stable")], guess, cov)
    # Within a run the errors of draws are taken to move together, which is the cautious view.
    mean_cov = float(np.linalg.norm(np.array(errors) @ pf / pf.sum())) if pf.any() else np.inf
    pf = np.where(np.isinf(cov), ceiling, pf)
    return PerDraw(pf, cov, mean_cov, tuple(runs), "reweighting")


def _reweighted(
    rng: np.random.Generator,
    density: ConditionalDensity,
    estimate: Estimate,
    x: Array,
    thetas: Array,
) -> Reweighted:
    rows = np.arange(len(x))
    sample = estimate.sample
    if len(x) > _KEPT_FAILURES:
        # Thinning by weight alone would drop the light samples that serve the mild draws.
        relevance = np.sqrt(sample.weight / sample.pf)
        chance = np.minimum(_KEPT_FAILURES * (relevance / relevance.sum() + 1 / len(x)) / 2, 1.0)
        rows = np.flatnonzero(rng.random(len(x)) < chance)
        estimate = replace(estimate, sample=sample.select(rows, sample.weight[rows] / chance[rows]))
    sums = [
        logsumexp(density.log_density(x[rows], thetas[some]), axis=0)
        for some in blocks(len(thetas), len(rows), _TABLE_NUMBERS)
    ]
    return Reweighted.of(density, estimate, x[rows], logsumexp(sums, axis=0) - np.log(len(thetas)))


def _merge(pf: Array, cov: Array, new: Array, error: Array) -> Array:
    """Fold new estimates into ``pf`` and ``cov``, and return the share that the old ones keep."""
    precisions = 1 / np.maximum([cov, error], 1e-6) ** 2
    # A much rougher estimate is left out, since weighing it by its own error would bias low.
    precisions *= precisions > precisions.max(axis=0) / 6
    total = precisions.sum(axis=0)
    old = np.divide(precisions[0], total, out=np.ones(len(pf)), where=total > 0)
    pf[:] = old * pf + (1 - old) * new
    cov[:] = np.divide(1, np.sqrt(total), out=np.full(len(pf), np.inf), where=total > 0)
    return old


def _next_members(bad: Array, guess: Array, cov: Array) -> Array:
    """Of draws sorted by pf, those of like pf that need a run the most.

    A run serves the most severe of its draws, so much milder ones would gain nothing from it.
    """
    log = np.log10(np.maximum(guess[bad], 1e-300))
    starts = np.searchsorted(log, log - 1.5)
    need = np.append(0.0, np.cumsum(np.minimum(cov[bad], 0.5) ** 2))
    last = int(np.argmax(need[1:] - need[starts]))
    return bad[starts[last] : last + 1]


def _index_of(estimate: Estimate) -> tuple[float, float]:
    """A run's reliability index and its standard error."""
    beta = float(-ndtri(np.clip(estimate.pf, 1e-300, 1 - 1e-6)))
    if not estimate.found_failure:
        return beta, _BOUND_ERROR
    cov = np.nan_to_num(estimate.cov, nan=0.01)  # FORM and SORM have no noise
    return beta, float(np.clip(np.sqrt(np.log1p(cov**2)) / _log_slope(beta), 1e-3, _BOUND_ERROR))


def _log_slope(beta: Array | float) -> Array:
    """How fast log pf falls with the index."""
    return np.exp(-np.square(beta) / 2 - log_ndtr(np.negative(beta))) / np.sqrt(2 * np.pi)


def by_interpolation(
    rng: np.random.Generator,
    function: GraphDrawFunction,
    solve: Solve,
    problem: Problem,
    tolerance: float,
) -> PerDraw:
    """Runs at a few draws, each placed where the index is least certain, and a smooth fit.

    Besides θ the fit sees g for every draw at a typical failure, which to first order is the
    change in the index. So it works with many parameters.
    """
    z, run_size = standardised(normal_scores(function.features)), anchor_size(problem.remaining)
    anchors = [int(np.argmin(np.sum(z**2, axis=1)))]
    runs = [solve(function.at(anchors[0]), int(min(run_size, problem.remaining)))]
    points = telling_points(rng, runs[0], function.dim)
    trend = _trend(rng, function, problem, points)
    if z.shape[1] > 6:  # in many dimensions every draw is far from every other
        z = z @ np.linalg.svd(z[:1000], full_matrices=False)[2][:12].T / np.sqrt(z.shape[1] / 6)
    fit = IndexFit(
        trend, z, lambda beta, error: np.quantile(error * _log_slope(beta), 0.99) < tolerance
    )
    # A straight trend is best pinned down near its ends, and at the draws that carry the mean.
    lead = np.argsort(trend[:, 0] if trend.shape[1] else z[:, 0])
    opening = [int(lead[int(q * (len(lead) - 1))]) for q in (0.03, 0.97, 0.0, 0.998, 0.25, 0.75)]
    while True:
        beta, error = fit(np.array(anchors), *np.transpose([*map(_index_of, runs)]))
        cov = error * _log_slope(beta)
        opening = [draw for draw in opening if draw not in anchors]
        settled = (
            not opening and len(runs) >= 10 + z.shape[1] and np.quantile(cov, 0.99) < tolerance
        )
        if settled or problem.remaining < LEAST_RUN_EVALS or len(runs) > 4 * _ANCHORS:
            break
        if len(runs) == len(z) or (not any(run.found_failure for run in runs) and not opening):
            break
        fresh = np.setdiff1d(np.arange(len(z)), anchors)
        # The very worst draws are outliers; those a little less so stand for more.
        ranked = fresh[np.argsort(-cov[fresh], kind="stable")]
        unsure = ranked[int(0.01 * len(ranked))]
        if len(runs) % 4 == 3:  # now and then, the draw that adds most to the error of the mean
            unsure = fresh[np.argmax((cov * ndtr(-beta))[fresh])]
        anchors.append(opening[0] if opening else int(unsure))
        runs.append(solve(function.at(anchors[-1]), int(min(run_size, problem.remaining))))
    pf = np.maximum(ndtr(-beta), TINY)
    # Near a run that found no failure, the fit follows that run's upper bound.
    features = np.column_stack([trend, z])
    nearest = np.argmin([np.sum((features - features[k]) ** 2, axis=1) for k in anchors], axis=0)
    mean_cov = float(cov @ pf / pf.sum())
    cov[~np.array([run.found_failure for run in runs])[nearest]] = np.inf
    return PerDraw(
        pf, cov, mean_cov if np.isfinite(cov).any() else np.inf, (*runs,), "interpolation"
    )


def _trend(
    rng: np.random.Generator, function: GraphDrawFunction, problem: Problem, points: Array
) -> Array:
    """Standardised first-order guesses at each draw's index, one for each of ``points``."""
    n = len(function.thetas)
    affordable = int(problem.remaining / 3 / (GRADIENT_COST * n))
    if function.has_gradient and affordable:
        columns = []
        for point in points[:affordable]:
            g, slope = function.value_and_gradient(np.tile(point, (n, 1)), np.arange(n))
            problem.charge(GRADIENT_COST * n)
            with np.errstate(all="ignore"):  # the distance to the tangent plane
                columns.append((g - slope @ point) / np.linalg.norm(slope, axis=1))
        if np.all(np.abs(columns) < _FARTHEST):
            least = [np.min(columns, axis=0)] if len(columns) > 1 else []
            return standardised(np.column_stack([*least, *columns]))
    table = margins(rng, problem, function.features, points, problem.remaining / 3)
    # A skewed g gives its margins long tails, which the index does not have.
    return 4 * np.arcsinh(standardised(table) / 4)


def exactly(function: GraphDrawFunction, solve: Solve, problem: Problem) -> PerDraw | None:
    """Where the draws only set the chances of events, a decision diagram serves them all."""
    logic, count = function.at(0).logic(), len(function.thetas)
    if logic is None or not logic.is_fixed or function.function.logic.held:
        return None
    if problem.remaining < count + LEAST_RUN_EVALS:
        return None
    # This run checks the diagram against g itself.
    run = solve(function.at(0), int(problem.remaining - count))
    if run.method != EXACT:
        return None
    problem.charge(count)
    chances = logic.chances_given(function.given(np.arange(count)))
    if (events := EventSum.of(logic, chances[0])) is None or np.isnan(chances).any():
        return None
    pf = np.maximum(events.pf(chances), TINY)
    return PerDraw(pf, np.zeros(count), 0.0, (run,), "exact for each draw")


def one_by_one(function: GraphDrawFunction, solve: Solve, run_size: int) -> PerDraw:
    """A run for each draw, where there are few."""
    runs = [solve(function.at(draw), run_size) for draw in range(len(function.thetas))]
    pf, cov = np.array([[run.pf, run.cov] for run in runs]).T
    found = ~np.isinf(cov)
    mean_cov = np.linalg.norm(pf[found] / pf.sum() * cov[found]) if found.any() else np.inf
    return PerDraw(pf, cov, float(mean_cov), tuple(runs), "a run for each draw")


def anchor_size(cap: float) -> int:
    """The evaluations for a run at a single draw."""
    return int(max(0.85 * cap / _ANCHORS, LEAST_RUN_EVALS))

"""Bias, spread and coverage over fixed seeds, on limit states with exact answers."""

import numpy as np
import pytest
from scipy import special, stats

import pymc_reliability as pmr
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.limit_state import FunctionLimitState
from pymc_reliability.estimators.registry import as_method
from pymc_reliability.estimators.solve import solve
from tests.accuracy import assert_accurate, assert_unbiased
from validation.suite import BASELINES, WIDER, any_beyond, linear, paraboloid

SUITE = BASELINES | WIDER


def outcomes(case, method, seeds, **budget):
    limit_state = FunctionLimitState(case.numpy, case.dim)
    return [
        solve(np.random.default_rng(s), limit_state, method, Budget(**budget)) for s in range(seeds)
    ]


def ratios(results, pf):
    return [result.pf / pf for result in results]


def assert_covers(results, pf, excess=2.0):
    intervals = np.array([np.quantile(result.posterior, [0.025, 0.975]) for result in results])
    covered = np.sum((intervals[:, 0] <= pf) & (pf <= intervals[:, 1]))
    assert covered >= stats.binom(len(results), 0.95).ppf(1e-3)
    # An interval that is too wide covers too.
    half_width = np.median(np.log(intervals[:, 1] / intervals[:, 0])) / 2
    assert half_width < excess * 1.96 * np.sqrt(np.mean(np.log(ratios(results, pf)) ** 2))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"p0": 0.27, "chain_length": 7},
        {"p0": 0.6, "chain_length": 25},
        {"step": "modified_metropolis"},
    ],
    ids=str,
)
def test_subset_is_unbiased_with_honest_intervals(settings):
    case = linear(6, 1e-4)
    results = outcomes(case, pmr.Subset(draws=400, probe=False, **settings), 60, chains=2)
    # The documented 0.2 comes to 0.35 for a fifth of the draws and two thirds of the levels.
    assert_unbiased(ratios(results, case.pf), 0.55)
    # Sixteen chains over eighteen levels leave one family, for which the interval is cautious.
    assert_covers(results, case.pf, 4.5 if settings.get("p0") == 0.6 else 2.5)


def test_bias_correction_removes_the_textbook_bias():
    # With 5 seeds in 10 draws and long chains, each level overstates by about a quarter.
    case, settings = linear(1, 2e-2), {"draws": 10, "p0": 0.5, "chain_length": 1, "probe": False}
    corrected = outcomes(case, pmr.Subset(**settings), 30, chains=40)
    textbook = outcomes(case, pmr.Subset(bias_correction=False, **settings), 30, chains=40)
    errors = [
        abs(np.mean([r.pf for r in results]) / case.pf - 1) for results in (corrected, textbook)
    ]
    # Runs this small keep a bias of 0.12, against 0.34, and each mean has an error of 0.04.
    assert errors[0] < min(errors[1], 0.27)


def test_beta_posterior_has_the_textbook_spread():
    [result] = outcomes(linear(5, 1e-5), pmr.Subset(posterior="beta", probe=False), 1, chains=1)
    textbook = np.sqrt(sum((1 / level.probability - 1) / 1000 for level in result.runs[0].levels))
    assert result.posterior.std() / result.posterior.mean() == pytest.approx(textbook, rel=0.1)
    assert result.posterior.mean() == pytest.approx(result.pf, rel=0.1)


@pytest.mark.parametrize(
    ("method", "case", "rmse"),
    [
        (pmr.MonteCarlo(), linear(3, 0.01), 0.21),
        (pmr.Importance(), SUITE["oscillator"], 0.06),
        (pmr.Line(), SUITE["four branches"], 0.06),
        (pmr.Line(), SUITE["thin slab"], 0.06),
        (pmr.Line(), SUITE["two conditions"], 0.12),
        (pmr.Auto(), SUITE["piecewise trap"], 0.035),
        (pmr.Auto(), SUITE["concave, 10 inputs"], 0.15),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_method_is_unbiased_with_honest_intervals(method, case, rmse):
    results = outcomes(case, method, 30, max_evals=6000, fill=True)
    assert_unbiased(ratios(results, case.pf), rmse)
    assert_covers(results, case.pf)


# By the RMSE in the benchmarks: ceilings on the median error in log pf, and on the median
# spread of the posterior. The kinds that are not listed have an RMSE of 0.02 or less.
CEILINGS = {
    **dict.fromkeys(
        [
            *("oscillator", "ball, 10 inputs", "concave, 10 inputs", "four balls", "ripples"),
            *("exponentials, upper", "exponentials, lower", "two corners", "correlated modes"),
            *("100 exponentials, upper", "100 exponentials, lower", "thin slab, 30 inputs"),
            *("outside a sphere", "inside a sphere", "rare event, 60 inputs"),
            "two rare events at once",
        ],
        (0.15, 0.1),
    ),
    # Some seeds or all fall back on subset simulation, whose RMSE is about 0.5 here.
    **dict.fromkeys(
        [
            *("200 equal regions", "small ball", "five conditions", "concave, 100 inputs"),
            "two staircases",
        ],
        (1.0, 0.7),
    ),
    "count of 20 events": (1.8, 1.6),
}


@pytest.mark.parametrize("name", SUITE)
def test_auto_is_within_its_error_bar_on_every_kind(name):
    case, (max_error, max_spread) = SUITE[name], CEILINGS.get(name, (0.05, 0.04))
    results = outcomes(case, pmr.Auto(), 3, max_evals=10_000, fill=True)
    errors = np.abs(np.log(ratios(results, case.pf)))
    spreads = np.array([np.log(result.posterior).std() for result in results])
    # Any kind falls back now and then, so a single run may be as rough as subset simulation.
    assert np.all(errors < np.minimum(4.5 * spreads, max_error + 1.5))
    assert np.median(errors) < max_error
    assert np.median(spreads) < max_spread


@pytest.mark.parametrize(
    ("name", "max_cov"),
    [
        ("small ball", 0.15),
        ("five conditions", 0.15),
        ("concave, 100 inputs", 0.12),
        ("two staircases", 0.12),
        ("count of 20 events", 0.3),
    ],
)
def test_auto_closes_in_on_the_hard_kinds_with_more_evaluations(name, max_cov):
    [result] = outcomes(SUITE[name], pmr.Auto(), 1, max_evals=200_000, fill=True)
    assert_accurate({"pf": result.pf, "cov": result.cov}, SUITE[name].pf, max_cov)


def test_auto_finds_200_regions_or_owns_up():
    case = SUITE["200 equal regions"]
    [result] = outcomes(case, pmr.Auto(), 1, max_evals=200_000, fill=True)
    if result.warnings:
        low, high = np.quantile(result.posterior, [0.005, 0.995])
        assert case.pf / 100 < low < case.pf < high
        assert result.pf > 0.75 * case.pf
    else:
        assert_accurate({"pf": result.pf, "cov": result.cov}, case.pf, 0.12)


def test_auto_stops_at_its_target():
    for result in outcomes(SUITE["oscillator"], pmr.Auto(), 5, target_cov=0.05):
        assert 0.015 < result.cov <= 0.05
        assert result.n_evals < 15_000


def test_auto_falls_back_where_regions_are_too_many():
    [result] = outcomes(SUITE["200 equal regions"], pmr.Auto(), 1, max_evals=10_000, fill=True)
    assert result.method == "subset"
    assert "was chosen" in result.notes[0]


@pytest.mark.parametrize("name", ["piecewise trap", "plateau trap"])
def test_subset_warns_when_it_misses_the_main_region(name):
    case = SUITE[name]
    low = [r for r in outcomes(case, pmr.Subset(), 20, chains=1) if r.pf < case.pf / 10]
    assert len(low) > 5
    for result in low:
        assert result.warnings[0].status == "missed_region"
        assert np.quantile(result.posterior, 0.975) > case.pf / 2


@pytest.mark.parametrize("method", ["auto", "subset", "importance", "line", "monte_carlo", "sorm"])
@pytest.mark.parametrize("cap", [200, 537, 3001])
@pytest.mark.parametrize("name", ["oscillator", "staircase", "linear, 100 inputs"])
def test_every_evaluation_is_counted_and_capped(method, cap, name):
    case, rows = SUITE[name], []

    def counting(u):
        rows.append(len(u))
        return case.numpy(u)

    settings = as_method(method)
    budget = Budget(max_evals=cap, fill=True)
    try:
        result = solve(
            np.random.default_rng(0), FunctionLimitState(counting, case.dim), settings, budget
        )
    except pmr.ReliabilityError:
        assert method in ("sorm", "line")  # these need a direction
    else:
        assert result.n_evals == sum(rows)
    assert sum(rows) <= cap


def test_form_adds_up_separate_regions():
    case = any_beyond(3, 4.0)
    [result] = outcomes(case, pmr.FORM(), 1)
    assert len(result.design_points) == 6
    assert result.pf == pytest.approx(case.pf, rel=1e-3)


@pytest.mark.parametrize("curvature", [0.05, -0.03])
def test_sorm_corrects_for_curvature(curvature):
    case = paraboloid(5, 4.5, curvature)
    [first], [second] = outcomes(case, pmr.FORM(), 1), outcomes(case, pmr.SORM(), 1)
    assert first.pf == pytest.approx(special.ndtr(4 * curvature - 4.5), rel=1e-3)
    assert second.pf == pytest.approx(case.pf, rel=0.05)
    assert abs(first.pf / case.pf - 1) > 0.3


def test_form_warns_of_a_region_that_has_no_design_point():
    [result] = outcomes(SUITE["rare event"], pmr.FORM(), 1)
    assert [shortfall.status for shortfall in result.warnings] == ["not_converged"]


def test_form_handles_medians_that_fail():
    [result] = outcomes(linear(4, 0.9), pmr.FORM(), 1)
    assert result.pf == pytest.approx(0.9, rel=1e-6)

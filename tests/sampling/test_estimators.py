"""Bias, spread and coverage over fixed seeds, on limit states with exact answers."""

import numpy as np
import pytest
from scipy import special, stats

import pymc_reliability as pmr
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.limit_state import FunctionLimitState
from pymc_reliability.estimators.registry import as_method
from pymc_reliability.estimators.solve import solve
from validation.suite import BASELINES, WIDER, any_beyond, linear, paraboloid

SUITE = BASELINES | WIDER


def outcomes(case, method, seeds, **budget):
    limit_state = FunctionLimitState(case.numpy, case.dim)
    return [
        solve(np.random.default_rng(s), limit_state, method, Budget(**budget)) for s in range(seeds)
    ]


def assert_unbiased(results, pf):
    ratios = np.array([result.pf for result in results]) / pf
    assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / np.sqrt(len(ratios))


def assert_covers(results, pf):
    intervals = np.array([np.quantile(result.posterior, [0.025, 0.975]) for result in results])
    covered = np.sum((intervals[:, 0] <= pf) & (pf <= intervals[:, 1]))
    assert covered >= stats.binom(len(results), 0.95).ppf(1e-3)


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
    assert_unbiased(results, case.pf)
    assert_covers(results, case.pf)


def test_bias_correction_removes_the_textbook_bias():
    # With 5 seeds in 10 draws and long chains, each level overstates by about a quarter.
    case, settings = linear(1, 2e-2), {"draws": 10, "p0": 0.5, "chain_length": 1, "probe": False}
    corrected = outcomes(case, pmr.Subset(**settings), 30, chains=40)
    textbook = outcomes(case, pmr.Subset(bias_correction=False, **settings), 30, chains=40)
    errors = [
        abs(np.mean([r.pf for r in results]) / case.pf - 1) for results in (corrected, textbook)
    ]
    assert errors[0] < errors[1]


def test_beta_posterior_has_the_textbook_spread():
    [result] = outcomes(linear(5, 1e-5), pmr.Subset(posterior="beta", probe=False), 1, chains=1)
    textbook = np.sqrt(sum((1 / level.probability - 1) / 1000 for level in result.runs[0].levels))
    assert result.posterior.std() / result.posterior.mean() == pytest.approx(textbook, rel=0.1)
    assert result.posterior.mean() == pytest.approx(result.pf, rel=0.1)


@pytest.mark.parametrize(
    ("method", "case"),
    [
        (pmr.MonteCarlo(), linear(3, 0.01)),
        (pmr.Importance(), SUITE["oscillator"]),
        (pmr.Line(), SUITE["four branches"]),
        (pmr.Line(), SUITE["thin slab"]),
        (pmr.Line(), SUITE["two conditions"]),
        (pmr.Auto(), SUITE["piecewise trap"]),
        (pmr.Auto(), SUITE["concave, 10 inputs"]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_method_is_unbiased_with_honest_intervals(method, case):
    results = outcomes(case, method, 30, max_evals=6000, fill=True)
    assert_unbiased(results, case.pf)
    assert_covers(results, case.pf)


@pytest.mark.parametrize("name", SUITE)
def test_auto_is_within_its_error_bar_on_every_kind(name):
    case = SUITE[name]
    for result in outcomes(case, pmr.Auto(), 2, max_evals=10_000, fill=True):
        spread = np.log(result.posterior).std()
        assert abs(np.log(result.pf / case.pf)) < 4.5 * spread
        assert result.cov < 0.06 or name not in BASELINES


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

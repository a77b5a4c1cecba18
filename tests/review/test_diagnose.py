import json
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_reliability as pmr
from models import piecewise_trap, sums
from pymc_reliability.results.limits import LIMITS
from validation.suite import BASELINES

ROOT = Path(__file__).parents[2]


def doubts(dt):
    checks = pmr.diagnose(dt)
    return dict(checks.loc[checks["verdict"] != "ok", "verdict"])


def edited(dt, group, **values):
    dt = dt.copy(deep=True)
    for name, value in values.items():
        dt[group][name] = xr.full_like(dt[group].get(name, xr.DataArray(0.0)), value)
    return dt


@pytest.mark.parametrize("method", ["auto", "subset", "importance"])
def test_sound_results_pass(run, method):
    model = sums.build_model("g2a", 10, 1e-6)
    assert sum(bool(doubts(run(model, method, seed))) for seed in range(8)) <= 1


@pytest.mark.parametrize("method", ["monte_carlo", "line"])
def test_sound_results_on_a_parabola_pass(run, method):
    assert doubts(run(lambda x, y: 2 - x + 0.1 * y**2, method)) == {}


def test_each_verdict_follows_from_its_value_and_limit(by_subset):
    checks = pmr.diagnose(by_subset)
    assert {"acceptance", "level_ess", "ancestors", "r_hat", "run_spread"} < set(checks.index)
    within = np.where(
        checks.rule == "≤", checks.value <= checks.limit, checks.value >= checks.limit
    )
    assert list(within) == list(checks.verdict == "ok")


@pytest.mark.parametrize(
    ("column", "value", "check"),
    [("acceptance", 0.02, "acceptance"), ("ess", 5, "level_ess"), ("ancestors", 0.5, "ancestors")],
)
def test_poor_levels_are_doubted_with_advice(by_subset, column, value, check):
    row = pmr.diagnose(edited(by_subset, "levels", **{column: value})).loc[check]
    assert row.verdict == "warn"
    assert "Raise" in row.advice


def test_a_heavy_tail_matters_only_with_a_large_weight(by_auto):
    heavy = edited(by_auto, "statistics", pareto_k=1.2, largest_weight=0.1)
    assert doubts(heavy) == {"pareto_k": "warn"}
    slight = edited(heavy, "statistics", largest_weight=0.01)
    assert doubts(slight) == {}
    assert "Harmless" in pmr.diagnose(slight).advice["pareto_k"]


def test_the_worst_part_is_found_and_named(by_auto, by_subset):
    stuck = edited(by_subset, "levels", acceptance=0.01)
    groups = {"/": by_auto.to_dataset(), "estimate": by_auto["estimate"].to_dataset()}
    groups["posterior"] = by_auto["posterior"].to_dataset()
    for label, part in {"lower": by_subset, "upper": stuck}.items():
        groups |= {f"parts/{label}/{k}": node.to_dataset() for k, node in part.children.items()}
    row = pmr.diagnose(xr.DataTree.from_dict(groups)).loc["acceptance"]
    assert (row.verdict, row.value) == ("warn", pytest.approx(0.01))
    assert row["at"].startswith("upper, level")


def test_runs_in_different_regions_are_noticed(run):
    model, split = piecewise_trap.build_model(), []
    for seed in range(12):
        dt = run(model, pmr.Subset(probe=False), seed)
        main = (dt["failure"]["u1"] >= 4).mean("draw")
        if main.max() > 0.8 and main.min() == 0:
            split.append(doubts(dt))
    assert len(split) >= 4
    assert all("r_hat" in each for each in split)
    assert np.mean(["region_overlap" in each for each in split]) >= 0.7


def test_runs_that_differ_beyond_their_error_bars_are_noticed(by_subset):
    dt = by_subset.copy(deep=True)
    dt["runs"]["pf"].values[0] *= 100
    assert "run_spread" in doubts(dt)


def test_a_region_that_every_chain_missed_fails(run):
    case = BASELINES["plateau trap"]
    model = case.model()
    results = [run(model, pmr.Subset(draws=1000), seed, chains=1) for seed in range(10)]
    low = [doubts(dt) for dt in results if dt["estimate"]["pf"] < case.pf / 10]
    assert len(low) >= 7
    assert all(each["missed_region"] == "fail" and "probe_ratio" in each for each in low)


def test_a_subset_run_without_its_probe_is_doubted(run, plane):
    assert doubts(run(plane, pmr.Subset(probe=False)))["probed"] == "warn"


def test_stalled_thresholds_fail(run):
    found = doubts(run(lambda x, y: pm.math.maximum(1, 3 - x), "subset"))
    assert (found["no_failures"], found["stalled"], found["flat_levels"]) == (
        "fail",
        "fail",
        "warn",
    )


def test_limits_that_were_reached_fail(run, plane):
    assert doubts(run(plane, pmr.Subset(max_levels=3)))["max_levels"] == "fail"
    assert doubts(run(plane, max_evals=1500, target_cov=0.001))["max_evals"] == "fail"


def test_a_cap_that_was_spent_on_purpose_passes(run, plane):
    assert doubts(run(plane, max_evals=5000, target_cov=None)) == {}


def test_approximations_and_unproved_images_are_doubted(run, plane, by_auto):
    assert doubts(run(plane, "form")) == {"error_measured": "warn"}
    dt = by_auto.copy()
    dt.attrs = dt.attrs | {"images_proved": 0}
    assert doubts(dt) == {"images_proved": "warn"}


def test_every_shortfall_is_a_failed_check_at_the_top(by_auto):
    dt = by_auto.copy()
    listed = [("novel", "One."), ("novel", "Two."), ("cov", "Three.")]
    warnings = json.dumps([{"status": status, "message": text} for status, text in listed])
    dt.attrs = dt.attrs | {"status": "novel", "warnings": warnings}
    checks = pmr.diagnose(dt)
    assert checks.index.is_unique
    assert list(checks.advice[:2]) == ["One. Two.", "Three."]
    assert list(checks.verdict[:3]) == ["fail", "fail", "ok"]
    assert "novel: One. Two." in repr(checks)


def test_the_manual_lists_every_check():
    page = (ROOT / "docs" / "checks.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^\| `(\w+)` \|", page, flags=re.MULTILINE))
    assert set(LIMITS) - listed == set()

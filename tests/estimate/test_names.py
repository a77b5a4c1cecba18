"""Users' names may be ones that the tree uses too, or belong to a parent model."""

import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 1, "progressbar": False}


def test_node_named_as_a_dimension():
    with pm.Model():
        dt = pmr.membership(4 - pm.Normal("x", pmr.Fuzzy("alpha", [0, 0.5, 1])), [0, 1], **QUIET)
    upper = dt.estimate["pf"].sel(alpha=0, bound="upper")
    assert float(upper) == pytest.approx(stats.norm.sf(3), rel=0.2)


def test_node_named_as_a_result():
    with pm.Model():
        dt = pmr.pf_function(3 - pm.Normal("x", pmr.Interval("cov", 0, 1)), **QUIET)
        at = pmr.pf_at(dt, {"cov": 0.5})
    assert_accurate(at, stats.norm.sf(2.5))


def test_nested_model_finds_its_parents_variable():
    with pm.Model():
        pm.Deterministic("g", 3 - pm.Normal("x"))
        with pm.Model("inner"):
            assert float(pmr.estimate("g", "form", **QUIET).estimate["beta"]) == pytest.approx(3)


def test_unnamed_limit_state_is_passed_to_sensitivity():
    with pm.Model():
        g = 3 - pm.Normal("x")
        dt = pmr.estimate(g, **QUIET)
        with pytest.raises(pmr.ReliabilityError, match="g="):
            pmr.sensitivity(dt)
        assert "x.mu" in pmr.sensitivity(dt, g=g)["sensitivity"]["parameter"]

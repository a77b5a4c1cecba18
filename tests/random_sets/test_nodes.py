"""Imprecise nodes: bad input, and how they are shown."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.analyses.random_sets.input_shapes import input_shapes

NODES = {
    "interval": lambda **kwargs: pmr.Interval("x", 0, 1, **kwargs),
    "fuzzy": lambda **kwargs: pmr.Fuzzy("x", [0, 1, 2], **kwargs),
    "pbox": lambda **kwargs: pmr.PBox("x", pm.Normal, mu=(0, 1), sigma=1, **kwargs),
    "evidence": lambda **kwargs: pmr.DempsterShafer("x", [(0, 1), (1, 2)], [0.5, 0.5], **kwargs),
}


def normal(mu, sigma=1):
    return pm.Normal.dist(mu, sigma)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: pmr.Interval("x", 2, 1), "reversed"),
        (lambda: pmr.Interval("x", 0, np.inf), "finite"),
        (lambda: pmr.Interval("x", "low", 1), "numbers"),
        (lambda: pmr.Fuzzy("x", [0, 2, 1]), "rising"),
        (lambda: pmr.Fuzzy("x", [0, 1]), "3 points"),
        (lambda: pmr.Fuzzy("x", [0, 1, 2], level=2), "level"),
        (lambda: pmr.PBox("x", pm.Normal, mu=(1, 0), sigma=1), "mu.*reversed"),
        (lambda: pmr.PBox("x", pm.Normal, mu=(0, 1, 2), sigma=1), "range"),
        (lambda: pmr.PBox("x", pm.Normal, mu=0, sigma=(-1, 1)), "invalid"),
        (lambda: pmr.PBox("x", pm.Normal, mean=(0, 1)), "parameters"),
        (lambda: pmr.PBox("x", normal(0)), "class"),
        (lambda: pmr.PBox("x", left=normal(0)), "both"),
        (lambda: pmr.PBox("x", left=normal(1), right=normal(0)), "cross"),
        (lambda: pmr.PBox("x", left=normal(0), right=normal(1, 2)), "cross"),
        (lambda: pmr.PBox("x", left=normal(0), right=normal(1), masses=[0.5, 0.4]), "sum to 1"),
        (lambda: pmr.PBox("x", left=normal(0), right=normal(1), masses=0), "at least 1"),
        (lambda: pmr.DempsterShafer("x", [(0, 1), (1, 2)], [0.5, 0.6]), "sum to 1"),
        (lambda: pmr.DempsterShafer("x", [(0, 1), (1, 2)], [1.5, -0.5]), "≥ 0"),
        (lambda: pmr.DempsterShafer("x", [(0, 1), (2, 1)], [0.5, 0.5]), "reversed"),
        (lambda: pmr.DempsterShafer("x", [(0, 1), (1, 2)], [1.0]), "2 intervals"),
        (lambda: pmr.DempsterShafer("x", [0, 1], [0.5, 0.5]), "pairs"),
    ],
)
def test_bad_input_names_the_node_and_the_cause(build, cause):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=f"'x'.*{cause}"):
        build()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda one: pmr.Interval("x", one, 0), "reversed"),
        (lambda one: pmr.Fuzzy("x", [0, one, 0.5]), "rising"),
        (lambda one: pmr.DempsterShafer("x", [(0, 1), (1, 2)], [one, 0.5]), "sum to 1"),
        (lambda one: pmr.DempsterShafer("x", [(0, 1)], [1], level=2 * one), "level"),
        (lambda one: pmr.PBox("x", left=normal(one), right=normal(0)), "cross"),
    ],
)
def test_bad_data_are_refused_when_used(build, cause):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=f"'x'.*{cause}"):
        pmr.bounds(build(pm.Data("one", 1.0)), "random_set", progressbar=False)


@pytest.mark.parametrize("kind", NODES)
def test_estimate_refuses_imprecise_nodes_even_after_bounds(kind):
    with pm.Model(coords={"bay": range(3)}):
        x = NODES[kind](dims="bay")
        g = x.sum() + pm.Normal("y") - 3
        pmr.bounds(
            g, "random_set", method=pmr.MonteCarlo(draws=200), progressbar=False, random_seed=1
        )
        with pytest.raises(pmr.ReliabilityError, match=r"'x' is imprecise.*pmr\.bounds"):
            pmr.estimate(g)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"approach": "sets"}, "approach"),
        ({"images": "corners"}, "images"),
        ({"monotone": True}, "monotone"),
        ({"monotone": {"x": 2}}, "'x'"),
        ({"monotone": {"y": 1}}, "'y'"),
        ({"monotone": {"x": [1, 1]}}, "shape"),
        ({"approach": "double_loop", "images": "vertices"}, "fixed unknown"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=cause):
        pmr.bounds(NODES["pbox"]() + pm.Normal("y"), progressbar=False, **options)


def test_data_are_not_ignored():
    with pm.Model():
        pm.Normal("seen", y := pm.Normal("y"), observed=2.0)
        g = 4 - y - pmr.Interval("load", 0, 1)
        dt = pmr.bounds(g, "random_set", random_seed=1, progressbar=False)
    exact = stats.norm.sf([4, 3], 1, np.sqrt(0.5))
    np.testing.assert_allclose(dt["estimate"]["pf"], exact, rtol=0.2)


@pytest.mark.parametrize("kind", NODES)
def test_a_node_has_a_shape_in_the_model_graph_but_no_draws(kind):
    with pm.Model(coords={"bay": range(3)}) as model:
        x = NODES[kind](dims="bay")
        pm.Gumbel("load", x, 1)
    assert "bay (3)" in pm.model_to_mermaid(model)
    assert model.eval_rv_shapes()["load"] == (3,)
    with pytest.raises(pmr.ReliabilityError, match="no draws"):
        pm.draw(x, mode="FAST_COMPILE")


def test_inputs_are_drawn_as_their_cdf_bounds_or_membership():
    with pm.Model():
        NODES["pbox"]()
        pmr.Fuzzy("f", [0, 1, 3], shape=2)
        box, _, fuzzy = input_shapes(None, ["x", "f"], 12)
        drawn = pmr.plot_input(["x", "f"], backend="none")
    np.testing.assert_allclose(box.cdf, stats.norm.cdf(box.x - [[1], [0]]), atol=1e-3)
    assert (fuzzy.name, list(fuzzy.points)) == ("f[1]", [0, 1, 1, 3])
    assert {"bound", "membership"} <= set(drawn.viz.children)

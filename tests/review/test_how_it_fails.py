"""What a result records of its model, and the failures beside the inputs' own laws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.results.answer import tree_as_html
from pymc_reliability.results.drivers import drivers
from pymc_reliability.results.inputs import inputs_in

QUIET = {"random_seed": 1, "progressbar": False}


def test_each_law_is_recorded_as_it_was_written():
    with pm.Model():
        limit, level = pm.Data("limit", 30.0), pmr.GaussianCopula("level", 0.5)
        mean = pm.Exponential("mean", 4)
        terms = [
            pmr.Marginal("wind", pmr.from_moments(None, pm.Gumbel, mean=10, cov=0.2), level[1]),
            pm.Normal("sag", mean, 0.5, shape=3).sum(),
            pm.Truncated("gap", pm.Laplace.dist(0, 1), lower=0, upper=2),
            pmr.from_scipy("creep", stats.gamma(2, scale=0.3)),
        ]
        pm.Normal("unused")
        pmr.estimate(g := limit - sum(terms), "form", **QUIET)
        limit.set_value(28.0)
        dt = pmr.estimate(g, "form", **QUIET)
    assert {each.name: each.law for each in inputs_in(dt)} == {
        "limit": "28",
        "level": "GaussianCopula([[1, 0.5], [0.5, 1]])",
        "mean": "Exponential(lam=4)",
        "wind": "Gumbel(mean=10, cov=0.2)",
        "sag": "Normal(mu=mean, sigma=0.5)",
        "gap": "TruncatedLaplace(mu=0, b=1, lower=0, upper=2)",
        "creep": "stats.gamma(2, scale=0.3)",
    }
    assert drivers(dt)[0].quantity.variable == "wind"


@pytest.fixture(scope="module")
def many(run):
    """Importances of 0.49 and 0.25, and 0.26 over the other 98."""
    weights = np.full(100, np.sqrt(0.26 / 98))
    weights[[3, 70]] = 0.7, -0.5
    with pm.Model(coords={"member": [f"m{i}" for i in range(100)]}) as model:
        pm.Deterministic("g", 4.5 - pm.Normal("load", dims="member") @ weights)
    return run(model, target_cov=0.02)


def test_elements_that_stand_out_are_named_and_the_rest_count_as_one(many):
    found = {each.quantity.label(many): each for each in drivers(many)}
    assert next(iter(found)) == "load[m3]" and found["load"].count == 98
    for name, share in {"load[m3]": 0.49, "load[m70]": 0.25, "load": 0.26}.items():
        assert found[name].share == pytest.approx(share, abs=0.06)
    assert found["load[m70]"].shift == pytest.approx(-0.5 * 4.7, abs=0.15)


def axes_of(collection):
    return [axes for axes in collection.viz["figure"].item().axes if axes.get_xlabel()]


def test_the_plot_shows_the_leading_inputs_singly_and_in_pairs(many):
    single = [axes.get_xlabel() for axes in axes_of(pmr.plot_failures(many))]
    assert single[0] == "load[m3]" and sorted(single[1:]) == ["element", "load[m70]"]
    [axes] = axes_of(pmr.plot_failures(many, ["load[m70]", "load[3]"], pairs=True))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("load[m70]", "load[m3]")
    typical, failing = (np.mean(each.get_offsets(), axis=0) for each in axes.collections[:2])
    assert [*typical, *failing] == pytest.approx([0, 0, -0.5 * 4.7, 0.7 * 4.7], abs=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"var_names": "lod"}, "hold no 'lod'"),
        ({"var_names": "load[100]"}, "hold no"),
        ({"var_names": "load[0]", "pairs": True}, "two scalars"),
        ({"part": "upper"}, "part must be"),
    ],
)
def test_what_the_plot_cannot_show_is_refused(many, arguments, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.plot_failures(many, **arguments)


@pytest.mark.parametrize("prior", [lambda: pm.Normal("mean", 0, 100), lambda: pm.Flat("mean")])
def test_given_data_an_inputs_own_law_is_its_posterior(prior):
    with pm.Model():
        pm.Normal("y", mean := prior(), 1, observed=[4.0, 5.0, 6.0, 5.0])
        typical = pmr.estimate(9 - pm.Normal("load", mean, 1), **QUIET)["typical"]
    found = [float(f(typical[name])) for name in ("mean", "load") for f in (np.mean, np.std)]
    assert found == pytest.approx([5, 0.5, 5, np.sqrt(1.25)], abs=0.12)


def test_a_tree_leads_with_its_answer_and_stays_plain(by_auto, unseen):
    assert type(by_auto) is xr.DataTree
    low, high = pmr.summary(by_auto).iloc[0, 1:3]
    line = f"pf = {float(by_auto['estimate']['pf']):.3g}, 95% interval {low:.3g} to {high:.3g}"
    top = "\n".join(repr(by_auto).splitlines()[:6])
    assert line in top and "ok" in top
    assert line in tree_as_html(by_auto)[:300] and "no_failures" in tree_as_html(unseen)[:300]
    assert not tree_as_html(by_auto["failure"]).startswith("<p")

"""Each status is provoked by a problem that earns it whatever the random numbers are."""

import json
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.core.status import Status
from validation.calibration_cases import (
    Conjugate,
    as_posterior,
    in_the_tail,
    mean_and_spread,
)
from validation.suite import WIDER

QUIET = {"random_seed": 1, "progressbar": False}


def estimate(margin, method="auto", **options):
    with pm.Model():
        return pmr.estimate(margin(pm.Normal("x")), method, **QUIET | options)


def drifting(before, after, evaluations):
    """A solver that answers otherwise once it has been called so often."""
    sizes = []

    def solver(x):
        sizes.append(len(x))
        return before(x) if sum(sizes) <= evaluations else after(x)

    return pmr.blackbox(solver, vectorized=True)


def with_data(margin):
    """``margin`` of a variable that is standard normal given the data."""

    def observed(x):
        pm.Normal("y", x, 1, observed=0.0)
        return margin(np.sqrt(2) * x)

    return observed


def no_failures():
    return estimate(lambda x: 6 - x, "monte_carlo", max_evals=1000)


def max_evals():
    return estimate(lambda x: 3 - x, max_evals=2000, target_cov=0.001)


def max_levels():
    return estimate(lambda x: 6 - x, pmr.Subset(max_levels=3, probe=False))


def stalled():
    return estimate(lambda x: pt.maximum(1, 3 - x), "subset")


def runs_disagree():
    solver = drifting(lambda x: 1 - x, lambda x: 3 - x, 5000)
    return estimate(solver, pmr.Subset(draws=1000, probe=False), chains=8)


def missed_region():
    """Descent on g leads away from a region of probability 3e-7, to one of 1e-9."""
    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        return pmr.estimate(pt.minimum(6 - x, 100 * (5 - y)), "subset", **QUIET)


def estimates_disagree():
    """The subset check comes before the drift, and most of the importance draws after it."""
    solver = drifting(lambda x: 3 - x, lambda x: 5 - x, 40_000)
    return estimate(solver, max_evals=300_000, target_cov=None)


def unconfirmed():
    """The graph shows a thin window, which neither widened draws nor subset runs can find."""
    with pm.Model():
        total = pm.Normal("x", shape=16).sum() / 4
        return pmr.estimate(pt.switch(abs(total - 4) < 1e-4, -1.0, 1.0), max_evals=3000, **QUIET)


def coarse_steps():
    with pm.Model():
        return pmr.first_passage(4 - pm.Normal("x", shape=100), **QUIET)


def heavy_weights():
    """Twenty draws cannot have an effective size of 25."""
    return estimate(lambda x: 3 - x, pmr.Importance(draws=5), chains=4)


def not_converged():
    """Every point of a sphere is a design point, so SORM's factor is infinite."""
    with pm.Model():
        g = 16 - (pm.Normal("x", shape=3) ** 2).sum()
        return pmr.estimate(g, pmr.SORM(), **QUIET)


def unresolved_images():
    """Interval arithmetic cannot see that sin² + cos² is 1."""
    with pm.Model():
        a = pmr.Interval("a", 0, 100, shape=4)
        g = 1 - pm.Normal("x") + (pt.sin(a) ** 2 + pt.cos(a) ** 2 - 1).sum()
        method = pmr.MonteCarlo(draws=25)
        return pmr.bounds(g, "random_set", images="enclosure", method=method, **QUIET)


def few_samples():
    with pm.Model():
        g = 16 - pm.Normal("x", pmr.Interval("a", 6, 12), 0.5) - pm.Normal("y")
        return pmr.pf_function(g, max_evals=5000, target_cov=None, **QUIET)


def not_monotone():
    with pm.Model():
        g = 2 + pm.Data("t", 0.0) ** 2 - pm.Normal("x")
        return pmr.pf_curve(g, given="t", span=(-1, 1), **QUIET)


def outside_span():
    with pm.Model():
        tail = pmr.tail_cdf(pm.Normal("R", 10, 1), p_min=1e-3, **QUIET)
    return pmr.lifetime(tail, stats.norm(5, 0.3), years=1)


def poor_mixing():
    sizes = []

    def sinking(x):
        sizes.append(len(x))
        return np.full(len(x), -sum(sizes) / 300)

    def margin(x):
        pm.Potential("fit", pmr.blackbox(sinking, vectorized=True)(x) - x**2 / 2)
        return 2 - x

    return estimate(margin, max_evals=5000)


def likelihood_undefined():
    def margin(x):
        pm.Normal("y", pt.sqrt(x), 1, observed=0.5)
        return 3 - x

    return estimate(margin)


def posterior_tail():
    base = in_the_tail()
    posterior = as_posterior(mu=base.draws(QUIET["random_seed"]))
    return pmr.estimate("g", model=base.build(data=False), posterior=posterior, **QUIET)


def poorly_covered():
    model, posterior, _ = mean_and_spread(8, False, size=400)
    return pmr.pf_posterior("g", posterior, model=model, max_evals=2400, **QUIET)


def calibrated(shifts=0.0, data=False, **groups):
    base = Conjugate(20)
    mu = base.draws(0, 1000).reshape(4, -1) + np.reshape(shifts, (-1, 1))
    groups["posterior"] = xr.Dataset({"mu": (("chain", "draw"), mu)})
    posterior = xr.DataTree.from_dict(groups)
    return pmr.estimate("g", model=base.build(data), posterior=posterior, **QUIET)


def divergences():
    flags = np.arange(1000).reshape(4, -1) < 3
    return calibrated(sample_stats=xr.Dataset({"diverging": (("chain", "draw"), flags)}))


def poor_r_hat():
    return calibrated(shifts=[0, 0, 0, 1.0])


def data_not_used():
    return calibrated(data=True, observed_data=xr.Dataset({"earlier": 1.0}))


PROVOKED = {
    "no_failures": no_failures,
    "max_evals": max_evals,
    "max_levels": max_levels,
    "stalled": stalled,
    "runs_disagree": runs_disagree,
    "missed_region": missed_region,
    "estimates_disagree": estimates_disagree,
    "unconfirmed": unconfirmed,
    "coarse_steps": coarse_steps,
    "heavy_weights": heavy_weights,
    "not_converged": not_converged,
    "unresolved_images": unresolved_images,
    "few_samples": few_samples,
    "not_monotone": not_monotone,
    "outside_span": outside_span,
    "poor_mixing": poor_mixing,
    "likelihood_undefined": likelihood_undefined,
    "posterior_tail": posterior_tail,
    "poorly_covered": poorly_covered,
    "divergences": divergences,
    "poor_r_hat": poor_r_hat,
    "data_not_used": data_not_used,
}

# A pf that the posterior must reach, where the docs say that it is widened or gives a bound.
# Each lies far above the estimate's own error bar.
REACHES = {
    "no_failures": 2 / 1000,
    "missed_region": ndtr(-5) / 1.5,
    "estimates_disagree": ndtr(-3) / 1.5,
    "unconfirmed": 100 * 2e-4 * stats.norm.pdf(4),
    "heavy_weights": 3 * ndtr(-3),
    "outside_span": 1e-4,
    "poor_mixing": ndtr(-2 * np.sqrt(2)),
    "posterior_tail": ndtr(-5.2),
}


def raising(status, provoke):
    """The result of ``provoke``, which must warn of ``status``, record it and fail its check."""
    with pytest.warns(pmr.ReliabilityWarning) as caught:
        dt = provoke()
    recorded = json.loads(dt.attrs["warnings"])
    messages = [each["message"] for each in recorded if each["status"] == status]
    assert messages, recorded
    assert any(messages[0] in str(warning.message) for warning in caught)
    assert dt.attrs["status"] == recorded[0]["status"]
    assert pmr.diagnose(dt).loc[status, "verdict"] == "fail"
    return dt


def interval(dt):
    return np.quantile(dt["posterior"]["pf"], [0.025, 0.975])


@pytest.mark.parametrize("status", PROVOKED)
def test_status_is_raised_recorded_and_allowed_for(status):
    dt = raising(status, PROVOKED[status])
    if status in REACHES:
        low, high = interval(dt)
        assert high > REACHES[status]
        assert low < 2 * dt["estimate"]["pf"].max()


def test_every_documented_status_is_provoked():
    page = (Path(__file__).parents[2] / "docs" / "statuses.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^### `(\w+)`$", page, flags=re.MULTILINE)) == set(PROVOKED)
    assert page.count("**What to do.**") == len(PROVOKED)
    assert set(get_args(Status.__value__)) == set(PROVOKED)


def test_the_cross_check_fires_given_data():
    solver = drifting(lambda x: 1 - x, lambda x: 5 - x, 30_000)
    dt = raising(
        "estimates_disagree",
        lambda: estimate(with_data(solver), max_evals=300_000, target_cov=None),
    )
    assert interval(dt)[1] > ndtr(-1) / 1.5


def test_heavy_weights_widen_the_posterior_given_data():
    method = pmr.Importance(draws=5)
    dt = raising("heavy_weights", lambda: estimate(with_data(lambda x: 3 - x), method, chains=4))
    assert np.log(dt["posterior"]["pf"]).std() > 2 * dt["estimate"]["cov"]


def test_tempering_runs_that_disagree_widen_the_posterior():
    dt = raising("poor_mixing", poor_mixing)
    low, high = interval(dt)
    assert high > 1000 * low


def test_runs_that_disagree_raise_the_error_bar_to_their_spread():
    dt = raising("runs_disagree", runs_disagree)
    by_run = dt["runs"]["pf"].values
    assert dt["estimate"]["cov"] > 0.8 * stats.sem(by_run) / by_run.mean()


def test_the_probe_notices_a_region_twelve_times_as_likely():
    with pm.Model():
        g = pt.minimum(5.46 - pm.Normal("x"), 100 * (5 - pm.Normal("y")))
        dt = raising("missed_region", lambda: pmr.estimate(g, "subset", chains=8, **QUIET))
    assert interval(dt)[1] > ndtr(-5) / 1.5


def test_a_heavy_tail_is_reported_though_the_effective_size_suffices(run):
    """About a quarter of these runs have such a tail, in the corner of five conditions."""
    model, by_tail = WIDER["five conditions"].model(), 0
    for seed in range(30):
        dt = run(model, pmr.Importance(draws=200), seed, max_evals=4000, target_cov=None)
        weights = dt["statistics"]
        few = bool(weights["ess"] < 25)
        tail = bool(weights["pareto_k"] > 0.7 and weights["largest_weight"] > 0.05)
        assert ("heavy_weights" in dt.attrs["warnings"]) == (few or tail)
        by_tail += tail and not few
    assert by_tail

"""What every registered estimator must do. A new one comes here by its line in the registry."""

import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_of_count
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.registry import METHODS, as_method

CALIBRATING = [name for name in METHODS if as_method(name).supports_calibration]
# Active learning takes seconds a run, so its bias and coverage are in ``make validate``.
SAMPLING = [name for name in METHODS if name != "active"]
SEEDS = 30
# Twice the c.o.v. of subset simulation, the roughest method, at the cap of the replicates.
MOST_COV = 0.6


def model_with(beta, calls=None):
    """A lognormal capacity against a lognormal load, so pf = Φ(−beta)."""

    def margin(capacity, load):
        if calls is not None:
            calls.append(len(load))
        return capacity - load

    with pm.Model() as model:
        capacity, load = pm.LogNormal("capacity", beta / 2, 0.3), pm.LogNormal("load", 0, 0.4)
        solver = margin if calls is None else pmr.blackbox(margin, vectorized=True)
        pm.Deterministic("g", solver(capacity, load))
    return model


def estimate(model, method, seed=0, **options):
    with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        return pmr.estimate(
            "g", method, model=model, random_seed=seed, progressbar=False, **options
        )


@pytest.mark.parametrize("name", METHODS)
def test_it_is_registered_under_its_own_name_and_cites_its_source(name):
    assert as_method(name).name == name
    assert "References\n" in type(as_method(name)).__doc__


@pytest.mark.parametrize("cap", [200, 537, 3001])
@pytest.mark.parametrize("name", METHODS)
def test_the_cap_is_strict_and_every_call_is_counted(name, cap):
    calls = []
    dt = estimate(model_with(2.0, calls), name, max_evals=cap, target_cov=None)
    assert 0 < sum(calls) <= int(dt["estimate"]["n_evals"]) <= cap


@pytest.mark.parametrize("name", METHODS)
def test_a_cap_below_its_least_is_refused(name):
    with pytest.raises(pmr.errors.InputError, match="max_evals"):
        estimate(model_with(2.0), name, max_evals=as_method(name).min_evals - 1)


@pytest.mark.parametrize("name", METHODS)
def test_the_seed_alone_decides_the_result(name):
    model, method = model_with(2.0), as_method(name)
    first, other, again = (estimate(model, method, seed, max_evals=3000) for seed in (1, 2, 1))
    assert first.identical(again)
    assert not first["posterior"].equals(other["posterior"])


@pytest.fixture(scope="module", params=SAMPLING)
def replicates(request):
    """pf and the ends of its interval over seeds, as ratios to the exact pf."""
    method = as_method(request.param)
    beta = 2.0 if method.reads_signs_only else 4.0
    model = model_with(beta)
    trees = [estimate(model, method, s, max_evals=8000, target_cov=None) for s in range(SEEDS)]
    rows = [
        [dt["estimate"]["pf"], *np.quantile(dt["posterior"]["pf"], [0.025, 0.975])] for dt in trees
    ]
    return method, np.array(rows, dtype=float).T / stats.norm.sf(beta)


def test_it_is_unbiased(replicates):
    method, (ratio, _, _) = replicates
    spread = ratio.std(ddof=1)
    # The surface is a plane in standard normals, so an approximation is exact to its tolerance.
    allowed = 4 * spread / np.sqrt(SEEDS) if method.draws_samples else 0.01
    assert spread < MOST_COV
    assert abs(ratio.mean() - 1) < allowed


def test_its_interval_covers_and_is_no_wider_than_it_must_be(replicates):
    method, (ratio, low, high) = replicates
    assert np.sum((low <= 1) & (high >= 1)) >= stats.binom(SEEDS, 0.95).ppf(1e-3)
    if method.draws_samples:
        assert np.median(np.log(high / low)) / 4 < 2 * np.log(ratio).std(ddof=1)


@pytest.mark.parametrize("name", METHODS)
def test_its_tree_is_whole_and_can_be_saved_and_reviewed(name, tmp_path):
    dt, method = estimate(model_with(2.0), name), as_method(name)
    assert (dt.attrs["method"], dt.attrs["status"]) == (name, "ok")
    assert ("failure" in dt.children) == method.draws_samples
    assert np.isfinite(dt["estimate"]["cov"]) == method.draws_samples
    if method.draws_samples:
        assert (dt["failure"]["capacity"] <= dt["failure"]["load"]).all()
        assert float(dt["weighted"]["weight"].sum()) == pytest.approx(float(dt["estimate"]["pf"]))
    dt.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    saved = pmr.load(tmp_path / "result.nc")
    assert pmr.summary(saved).equals(pmr.summary(dt))
    assert ("error_measured" in pmr.diagnose(saved).index) != method.draws_samples


def model_with_data():
    """The mean's posterior is N(0.8, 0.2), so pf = Φ(−2.2/√1.2)."""
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal("measured", mean, 1, observed=[0.5, 1.5, 0.7, 1.3])
        pm.Deterministic("g", 3 - pm.Normal("load", mean))
    return model


@pytest.mark.parametrize("name", METHODS)
def test_it_conditions_on_data_or_says_that_it_cannot(name):
    if name not in CALIBRATING:
        with pytest.raises(pmr.errors.InputError, match="cannot work on a posterior"):
            estimate(model_with_data(), name)
        return
    found = estimate(model_with_data(), name)["estimate"]
    assert abs(np.log(found["pf"] / stats.norm.sf(2.2 / np.sqrt(1.2)))) < 4 * found["cov"] < 0.6


@dataclass(frozen=True, kw_only=True)
class Counting(Method):
    """The least that an estimator can be."""

    name = "counting"
    supports_calibration = False

    def run(self, rng, problem, budget):
        u = rng.standard_normal((int(min(problem.remaining, 20_000)), problem.dim))
        g = problem(u)
        rows, n = np.flatnonzero(g <= 0), len(u)
        sample = FailureSample(u[rows], g[rows], np.full(len(rows), 1 / n), rows, 0 * rows, n)
        posterior = posterior_of_count(rng, len(rows), n)
        return Estimate(self.name, sample.pf, sample.cov, problem.n_evals, posterior, sample)


def test_one_class_and_one_line_give_an_estimator_to_the_verbs(monkeypatch):
    monkeypatch.setitem(METHODS, "counting", f"{__name__}:Counting")
    options = {"method": "counting", "random_seed": 0, "progressbar": False}
    with pm.Model():
        load = pmr.PBox("load", pm.Normal, mu=(0, 0.5), sigma=1)
        found = pmr.bounds(2 - load, **options)["estimate"]
    assert np.all(np.abs(np.log(found["pf"] / stats.norm.sf([2, 1.5]))) < 4 * found["cov"])
    assert np.all(found["cov"] < 0.06)

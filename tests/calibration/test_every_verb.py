"""Verbs × kinds of input × kinds of evidence. Each cell has an exact answer or is a refusal."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.errors import InputError

TESTS, NOISE = np.array([31.2, 33.9, 30.4, 32.8, 31.7]), 1.5
PRIOR_MEAN, PRIOR_SD = 25.0, 20.0
LOAD, IMPACT, IMPACT_CHANCE, OTHER_BETA = 21.0, 15.0, 1e-4, 4.2
# Four standard errors at the default target, and for 4,000 draws.
TOLERANCE = 0.25
INPUTS = ("plain", "rare event", "black box")
EVIDENCE = ("tempering", "nuts", "fit", "posterior")


def posterior_of_mean(evidence):
    prior_precision = 0.0 if evidence == "nuts" else PRIOR_SD**-2
    precision = prior_precision + len(TESTS) / NOISE**2
    return (prior_precision * PRIOR_MEAN + TESTS.sum() / NOISE**2) / precision, precision**-0.5


def exact(inputs, evidence, load=LOAD):
    mean, sd = posterior_of_mean(evidence)
    spread, chance = np.sqrt(sd**2 + 2**2 + 1.5**2), IMPACT_CHANCE * (inputs != "plain")
    usual, struck = (ndtr((load + extra - mean) / spread) for extra in (0, IMPACT))
    return (1 - chance) * usual + chance * struck


@cache
def draws(evidence):
    mean = np.random.default_rng(0).normal(*posterior_of_mean(evidence), (4, 1000))
    return az.from_dict({"posterior": {"mu": mean}})


def margin(resistance, effect, is_struck):
    return resistance - effect - IMPACT * is_struck


def limit_state(inputs, evidence, load=LOAD):
    """In the open model."""
    mu = pm.Flat("mu") if evidence == "nuts" else pm.Normal("mu", PRIOR_MEAN, PRIOR_SD)
    pm.Normal("tests", mu, NOISE, observed=TESTS)
    is_struck = 0 if inputs == "plain" else pm.Bernoulli("struck", IMPACT_CHANCE)
    solver = pmr.blackbox(margin, vectorized=True) if inputs == "black box" else margin
    return pm.Deterministic(
        "m", solver(pm.Normal("R", mu, 2), pm.Normal("S", load, 1.5), is_struck)
    )


def pf(dt):
    return dt["estimate"]["pf"]


# Each returns its result, the pf's that it gave, and their loads.
def by_estimate(build, **options):
    return (dt := pmr.estimate(build(), **options)), pf(dt), LOAD


def by_bounding_errors(build, **options):
    return (dt := pmr.estimate(build(), on_error="bound", **options)), pf(dt), LOAD


def by_pf_curve(build, **options):
    load, loads = pm.Data("load", LOAD), np.array([20.0, 21.0, 23.0])
    dt = pmr.pf_curve(build(load), given=load, span=(20, 23), **options)
    return dt, pmr.integrate(dt, loads)["pf"], loads


def by_tail_cdf(build, **options):
    dt, levels = pmr.tail_cdf(build(), p_min=1e-6, **options), np.array([0.0, 2.0])
    return dt, pmr.integrate(dt, levels)["pf"], LOAD + levels


def by_first_passage(build, **options):
    wear = np.array([0.0, 1.0, 2.0])
    dt = pmr.first_passage(build() - wear, t=wear, continuous=False, **options)
    return dt, pf(dt), LOAD + wear


def by_system_bounds(build, **options):
    other = pm.Deterministic("other", OTHER_BETA - pm.Normal("z"))
    dt = pmr.system_bounds(pmr.series("g", build(), other), **options)
    return dt, dt["modes"]["pf"].sel(mode="m"), LOAD


def by_bounds(build, **options):
    dt = pmr.bounds(build(pmr.Interval("load", 21, 22)), **options)
    return dt, pf(dt), np.array([21, 22])


def by_pf_function(build, **options):
    dt, loads = pmr.pf_function(build(pmr.Interval("load", 21, 22)), **options), [21.2, 21.8]
    return dt, pmr.pf_at(dt, {"load": loads})["pf"], np.array(loads)


def by_membership(build, **options):
    dt = pmr.membership(build(pmr.Fuzzy("load", [21, 21.5, 22])), alphas=[0, 1], **options)
    return dt, pf(dt).transpose("alpha", "bound"), np.array([[21, 22], [21.5, 21.5]])


VERBS = [
    by_estimate,
    by_bounding_errors,
    by_pf_curve,
    by_tail_cdf,
    by_first_passage,
    by_system_bounds,
    by_bounds,
    by_pf_function,
    by_membership,
]


def options_for(evidence):
    given = {evidence: draws(evidence)} if evidence in ("fit", "posterior") else {}
    return given | {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("evidence", EVIDENCE)
@pytest.mark.parametrize("inputs", INPUTS)
@pytest.mark.parametrize("verb", VERBS, ids=lambda verb: verb.__name__)
def test_each_cell_meets_its_exact_answer(verb, inputs, evidence):
    with pm.Model():
        dt, found, loads = verb(
            lambda load=LOAD: limit_state(inputs, evidence, load), **options_for(evidence)
        )
    assert dt.attrs["status"] == "ok"
    np.testing.assert_allclose(found.values / exact(inputs, evidence, loads), 1, atol=TOLERANCE)
    fitted_by = {"tempering": "tempering", "posterior": None}.get(evidence, "nuts")
    assert dt["calibration"].attrs.get("sampler") == fitted_by
    assert ("posterior of mu" if evidence == "posterior" else "tests") in dt.attrs["question"]


@pytest.mark.parametrize("evidence", ["tempering", "posterior"])
@pytest.mark.parametrize("verb", VERBS, ids=lambda verb: verb.__name__)
def test_each_result_can_be_reviewed_and_saved(verb, evidence, tmp_path):
    with pm.Model():
        dt, *_ = verb(
            lambda load=LOAD: limit_state("rare event", evidence, load), **options_for(evidence)
        )
    dt.to_netcdf(tmp_path / "result.nc")
    loaded = pmr.load(tmp_path / "result.nc")
    assert str(pmr.summary(loaded)) == str(pmr.summary(dt))
    pmr.report(loaded, tmp_path / "report.html")
    assert "mu" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("verb", [by_pf_curve, by_bounds, by_pf_function, by_membership])
@pytest.mark.parametrize("evidence", ["tempering", "fit", "posterior"])
def test_a_value_that_varies_upstream_of_the_data_is_refused(verb, evidence):
    def build(load):
        mu = pm.Normal("mu", load + 4, PRIOR_SD)
        pm.Normal("tests", mu, NOISE, observed=TESTS)
        return pm.Normal("R", mu, 2) - pm.Normal("S", load, 1.5)

    with pm.Model(), pytest.raises(InputError, match=r"rest on the .*\(load\)"):
        verb(build, **options_for(evidence))


@pytest.mark.parametrize("evidence", EVIDENCE)
@pytest.mark.parametrize("cap", [900, 3000])
def test_a_cap_holds_every_evaluation_of_g(evidence, cap):
    rows = []

    def counted(resistance, effect):
        rows.append(len(resistance))
        return resistance - effect

    with pm.Model() as model:
        limit_state("plain", evidence)
        g = pmr.blackbox(counted, vectorized=True)(model["R"], model["S"])
        options = options_for(evidence) | {"max_evals": cap, "target_cov": None}
        dt = pmr.estimate(g, "importance", **options)
    assert sum(rows) <= int(dt["estimate"]["n_evals"]) <= cap

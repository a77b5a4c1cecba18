import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.analyses.calibration.data.by_tempering import TemperingFit
from pymc_reliability.errors import EvaluationError, InputError
from tests.accuracy import ON_TARGET, SLOW_SUBSET, assert_accurate, assert_unbiased
from validation import calibration_cases as cases
from validation.calibration_cases import CASES, Conjugate
from validation.tools import replicate


def estimate(model, seed=0, **options):
    return pmr.estimate("g", model=model, random_seed=seed, progressbar=False, **options)


def assert_near(dt, pf, log_evidence=None):
    result = dt["estimate"]
    assert_accurate(result, pf, SLOW_SUBSET if dt.attrs["method"] == "subset" else ON_TARGET)
    if log_evidence is not None:
        error = dt["calibration"]["log_evidence_error"]
        assert abs(result["log_evidence"] - log_evidence) < 4 * error < 0.1


@pytest.fixture(scope="module")
def conjugate():
    return Conjugate(5).case


@pytest.mark.parametrize("name", CASES)
def test_pf_and_evidence_match_independent_values(name):
    case = CASES[name]()
    dt = estimate(case.model)
    assert dt["estimate"]["cov"] <= 0.05
    assert_near(dt, case.pf, case.log_evidence)


def test_unbiased_over_seeds(conjugate):
    runs = replicate(lambda seed: estimate(conjugate.model, seed), conjugate.pf, 10)
    assert_unbiased(runs.ratio, 0.035)  # the manual has 0.02
    assert runs.coverage >= 0.7
    assert not runs.warned.any()


def test_a_hierarchy_whose_groups_are_pinned_down_goes_to_nuts():
    case = cases.hierarchical(0.1)
    dt = estimate(case.model)
    assert dt["calibration"].attrs["sampler"] == "nuts"
    assert_accurate(dt["estimate"], case.pf)


def test_subset_owns_up_to_a_curved_ridge(monkeypatch):
    case = cases.hierarchical(0.1)
    # NUTS would follow this ridge, so the model is kept from it.
    monkeypatch.setattr(TemperingFit, "is_thin_ridge", False)
    with pytest.warns(pmr.ReliabilityWarning, match="missed a failure region"):
        dt = estimate(case.model, method=pmr.Subset(draws=500), chains=1)
    assert dt["posterior"]["pf"].quantile(0.975) > case.pf


@pytest.mark.parametrize(("method", "cap"), [("auto", 700), ("auto", 6000), ("subset", 3000)])
def test_g_and_the_likelihood_are_counted_apart(method, cap):
    calls = {"g": 0, "likelihood": 0}

    def counted(name):
        def identity(x):
            calls[name] += len(x)
            return x

        return pmr.blackbox(identity, vectorized=True)

    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", counted("likelihood")(mu), 1, observed=[0.2, -0.2])
        pm.Deterministic("g", counted("g")(4 - mu - pm.Normal("load")))
    result = estimate(model, method=method, max_evals=cap)["estimate"]
    # A solver is spared the points that it has seen before.
    assert 0.9 * result["n_evals"] <= calls["g"] <= result["n_evals"] <= cap
    assert 0.9 * result["n_likelihood_evals"] <= calls["likelihood"] <= result["n_likelihood_evals"]


def test_new_data_are_picked_up():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        y = pm.Data("y", np.zeros(3))
        pm.Normal("seen", mu, 1, observed=y, shape=y.shape)
        pm.Deterministic("g", 3 - mu)
        assert_near(estimate(model), ndtr(-6))
        pm.set_data({"y": np.full(3, 2.0)})
        assert_near(estimate(model), ndtr(-3))
        pm.set_data({"y": np.full(8, 1.5)})
        assert_near(estimate(model), ndtr(-5))


def test_discrete_parameter_and_discrete_data():
    with pm.Model() as model:
        cracked = pm.Bernoulli("cracked", 0.1)
        pm.Bernoulli("found", 0.05 + 0.85 * cracked, observed=[0, 0])
        pm.Deterministic("g", 6 - 3 * cracked - pm.Normal("load"))
    joint = np.array([0.9 * 0.95**2, 0.1 * 0.1**2])
    assert_near(estimate(model), joint @ ndtr([-6, -3]) / joint.sum(), np.log(joint.sum()))


def test_a_narrower_transform_restricts_the_prior():
    with pm.Model() as model:
        x = pm.Exponential("x", 1, default_transform=pm.distributions.transforms.Interval(0, 9))
        pm.Normal("y", pm.Normal("other"), 1, observed=0.0)
        pm.Deterministic("g", 8 - x)
    assert_near(estimate(model), (np.exp(-8) - np.exp(-9)) / (1 - np.exp(-9)))


def test_an_observed_variable_stands_at_its_data():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        y = pm.Normal("y", mu, 1, observed=1.0)
        pm.Deterministic("g", 6 - mu - pm.Normal("next", y, 1))
    assert_near(estimate(model), ndtr(-4.5 / np.sqrt(1.5)))


def test_modes_of_a_system_in_different_units():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu, 1, observed=np.zeros(3))
        pmr.series("g", 1e6 * (2.2 - mu), 1e-3 * (7 - pm.Normal("x")))
    assert_near(estimate(model, method="subset"), ndtr(-4.4))


def test_noisy_inequalities():
    with pm.Model() as model:
        x = pm.Normal("x")
        pmr.observe_inequality("between", (x > 0.5) & ~(x >= 3), sigma=0.3)
        pm.Deterministic("g", x + 0.5)
    grid = np.arange(-4, 5, 1e-3) + 5e-4
    joint = stats.norm.pdf(grid) * ndtr((grid - 0.5) / 0.3) * ndtr((3 - grid) / 0.3) * 1e-3
    assert_near(estimate(model), joint[grid < -0.5].sum() / joint.sum(), np.log(joint.sum()))


def test_data_that_rule_failure_out_give_a_bound():
    with pm.Model() as model:
        x = pm.Normal("x")
        pmr.observe_inequality("survived", x > 0)
        pm.Deterministic("g", x + 1)
    with pytest.warns(pmr.ReliabilityWarning, match="No failure"):
        dt = estimate(model, max_evals=5000)
    assert dt["estimate"].attrs["pf_is_upper_bound"]


def test_everything_fails():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x, 1, observed=0.0)
        pm.Deterministic("g", x - 100)
    assert float(estimate(model)["estimate"]["pf"]) == pytest.approx(1)


def test_undefined_values():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", pt.sqrt(x), 1, observed=0.5)
        pm.Deterministic("g", 3 - x)
    with pytest.warns(pmr.ReliabilityWarning, match="likelihood was NaN"):
        estimate(model)
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x, 1, observed=0.0)
        pm.Deterministic("g", pt.switch(pm.Normal("z") > 3, np.nan, 3 - x))
    with pytest.raises(EvaluationError, match="NaN at"):
        estimate(model)


def test_what_cannot_be_combined_is_refused(conjugate):
    for method in ("form", "sorm", "line"):
        with pytest.raises(InputError, match=method):
            estimate(conjugate.model, method=method)
    with pytest.raises(InputError, match="max_evals"):
        estimate(conjugate.model, max_evals=10)
    with pm.Model() as model:
        mu = pm.Normal("mu", pmr.Interval("centre", 0, 1))
        pm.Normal("y", mu, 1, observed=0.0)
        pm.Deterministic("g", 4 - mu)
    with pytest.raises(InputError, match=r"data \(y\).*imprecise nodes \(centre\)"):
        estimate(model)


def test_bad_observations_are_refused():
    with pm.Model() as model:
        x = pm.Uniform("x", 0, 1)
        with pytest.raises(InputError, match="comparison"):
            pmr.observe_inequality("a", x - 1)
        with pytest.raises(InputError, match="sigma"):
            pmr.observe_inequality("a", x > 0, sigma=0)
        with pytest.raises(InputError, match="joined by &"):
            pmr.observe_inequality("a", (x > 0.9) | (x < 0.1), sigma=1)
        pmr.observe_inequality("a", x > 2)
        pm.Deterministic("g", x)
    with pytest.raises(InputError, match="impossible"):
        estimate(model)


@pytest.mark.parametrize("kind", [pmr.ConditionalSampling, pmr.ModifiedMetropolis])
def test_step_methods_honour_the_likelihood(kind):
    base = Conjugate(500)
    step = kind("g", model=base.build(), rng=1)
    points = [step.step({})[0] for _ in range(1200)][200:]
    mu = np.array([point["mu"] for point in points])
    assert all(point["R"] <= point["S"] for point in points)
    shift = -5.38 * base.sd**2 / np.hypot(base.sd, base.spread)
    # The chain is worth about a hundred draws.
    assert mu.mean() == pytest.approx(base.mean + shift, abs=0.4 * base.sd)
    assert mu.std() == pytest.approx(base.sd, rel=0.3)


def test_the_error_of_the_evidence_remains_when_that_of_the_weights_is_small():
    case = cases.proof_load(95.0)
    dt = estimate(case.model, max_evals=300_000, target_cov=None)
    error, cov = float(dt["calibration"]["log_evidence_error"]), float(dt["estimate"]["cov"])
    by_weights = np.sqrt(1 / float(dt["statistics"]["ess"]) - 1 / 300_000)
    assert by_weights < error < cov < 1.1 * np.hypot(error, by_weights)
    assert_accurate(dt["estimate"], case.pf, 0.015)

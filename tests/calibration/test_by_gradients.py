"""pf given data on models that need NUTS, against exact values."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.errors import InputError
from tests.accuracy import assert_accurate
from validation import large_calibrations as large
from validation.calibration_cases import as_posterior, linear_gaussian

QUIET = {"random_seed": 0, "progressbar": False}
Y = np.array([0.5, 1.5, 0.7, 1.3])


def flat_mean(limit=6.0):
    """The mean's posterior is N(1, 1/4), so a new value is N(1, 5/4)."""
    with pm.Model() as model:
        mean = pm.Flat("mean")
        pm.Normal("y", mean, 1, observed=Y)
        pm.Deterministic("g", limit - pm.Normal("new", mean, 1))
    return model, stats.norm.sf(limit, 1, np.sqrt(1.25))


@pytest.fixture(scope="module")
def flat():
    model, pf = flat_mean()
    return model, pf, pmr.estimate("g", model=model, **QUIET)


def test_an_improper_prior_gives_pf_and_no_evidence(flat, tmp_path):
    _, pf, dt = flat
    assert_accurate(dt["estimate"], pf)
    assert np.isnan(dt["estimate"]["log_evidence"])
    assert "no evidence" in dt.attrs["notes"]
    calibration = dt["calibration"]
    assert (calibration.attrs["sampler"], calibration.attrs["proper_prior"]) == ("nuts", 0)
    assert int(calibration["divergences"]) == 0
    assert float(calibration["r_hat"]) < 1.05
    dt.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    assert set(pmr.diagnose(pmr.load(tmp_path / "result.nc"))["verdict"]) == {"ok"}
    assert pmr.report(dt, tmp_path / "report.html")


def test_the_seed_decides_the_result(flat):
    model, _, dt = flat
    assert pmr.estimate("g", model=model, **QUIET).identical(dt)


def test_sensitivity_tells_what_measurements_could_reduce(flat):
    model, _, dt = flat
    found = pmr.sensitivity(dt, model=model)
    ranking = found["importance"].to_dataset().to_dataframe()
    assert ranking["reducible"].to_dict() == {"new": False, "mean": True}
    assert ranking.loc["mean", "importance"] == pytest.approx(0.2, abs=0.03)
    beta = 5 / np.sqrt(1.25)
    exact = stats.norm.pdf(beta) * beta / 1.25
    assert float(found["sensitivity"]["derivative"].sel(parameter="new.sigma")) == pytest.approx(
        exact, rel=0.2
    )


def test_a_fit_of_the_users_is_extended_into_its_tail(flat):
    model, _, _ = flat
    draws = np.random.default_rng(0).normal(1, 0.5, 2000)
    fit = as_posterior(mean=draws)
    with model:
        dt = pmr.estimate(3.5 - model["mean"], fit=fit, **QUIET)
        assert_accurate(dt["estimate"], stats.norm.sf(5), max_cov=0.08)
        with pytest.raises(InputError, match="not of this model"):
            pmr.estimate("g", fit=as_posterior(mean=draws + 1), **QUIET)
        with pytest.raises(InputError, match="does not hold mean"):
            pmr.estimate("g", fit=as_posterior(other=draws), **QUIET)


def test_failure_on_both_sides_of_the_posterior(flat):
    model, _, _ = flat
    with model:
        dt = pmr.estimate(2.3 - abs(model["mean"] - 1.05), **QUIET)
    assert_accurate(dt["estimate"], stats.norm.sf(4.7) + stats.norm.sf(4.5), max_cov=0.08)


def test_the_step_method_samples_given_data_and_failure(flat):
    model, _, _ = flat
    with model:
        step = pmr.ConditionalSampling("g")
        draws = pm.sample(
            1500, tune=300, chains=2, cores=1, step=step, compute_convergence_checks=False, **QUIET
        )
    mean, new = (draws["posterior"][name].values for name in ("mean", "new"))
    beta = 5 / np.sqrt(1.25)
    excess = np.sqrt(1.25) * stats.norm.pdf(beta) / stats.norm.sf(beta)
    assert new.min() >= 6
    assert new.mean() == pytest.approx(1 + excess, abs=0.06)
    assert mean.mean() == pytest.approx(1 + excess / 5, abs=0.15)
    assert mean.std() == pytest.approx(np.sqrt(0.2), rel=0.25)


def test_active_learning_on_it():
    calls = []
    with pm.Model():
        mean = pm.Flat("mean")
        pm.Normal("y", mean, 1, observed=Y)
        solver = pmr.blackbox(lambda x: calls.append(x) or np.exp(x / 3))
        dt = pmr.estimate(np.exp(2) - solver(pm.Normal("new", mean, 1)), max_evals=25, **QUIET)
    assert_accurate(dt["estimate"], flat_mean()[1])
    assert len(calls) == int(dt["estimate"]["n_evals"]) <= 25


def test_a_hierarchy_of_a_hundred_groups():
    dt = pmr.estimate("g", model=large.hierarchy(centred=False), **QUIET)
    assert_accurate(dt["estimate"], large.PF)
    assert "z[0]" in dt["parameters_at_failure"]["parameter"]
    assert "z[1]" not in dt["parameters_at_failure"]["parameter"]


def test_the_evidence_of_a_regression():
    design = np.random.default_rng(0).normal(size=(40, 15))
    y = design.sum(axis=1)
    mean, covariance, log_evidence = linear_gaussian(design, y, 1.0, 2.0)
    with pm.Model():
        beta = pm.Normal("beta", 0, 2, shape=15)
        pm.Normal("y", design @ beta, 1, observed=y)
        dt = pmr.estimate(6 - pm.Normal("new", beta[0]), **QUIET)
    assert_accurate(dt["estimate"], stats.norm.sf(6, mean[0], np.sqrt(1 + covariance[0, 0])))
    assert float(dt["estimate"]["log_evidence"]) == pytest.approx(log_evidence, abs=0.1)


def test_a_mode_too_light_for_any_chain_still_counts():
    dt = pmr.estimate("g", model=large.light_mode(), **QUIET)
    assert_accurate(dt["estimate"], large.PF, max_cov=0.1)


def test_an_ordered_prior_means_what_it_does_to_pymc():
    """The larger of two standard normals, with data that bear on something else."""
    with pm.Model():
        pair = pm.Normal(
            "pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]
        )
        pm.Normal("y", pm.Normal("other"), 1, observed=Y)
        dt = pmr.estimate(4 - pair[1], **QUIET)
    assert_accurate(dt["estimate"], 1 - stats.norm.cdf(4) ** 2, max_cov=0.08)


def test_a_latent_autoregression():
    """Its states are jointly normal, so the last is normal given the data."""
    y, lags = np.sin(np.arange(15)), np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
    prior = 0.6**lags
    gain = np.linalg.solve(prior + np.eye(15), prior[-1])
    with pm.Model():
        state = pm.AR("state", 0.6, 0.8, init_dist=pm.Normal.dist(), shape=15)
        pm.Normal("y", state, 1, observed=y)
        dt = pmr.estimate(5 - pm.Normal("new", state[-1]), **QUIET)
    assert_accurate(dt["estimate"], stats.norm.sf(5, gain @ y, np.sqrt(2 - gain @ prior[-1])))


def test_labelled_dimensions_and_pm_observe():
    with pm.Model(coords={"test": range(4)}):
        mean = pmd.Normal("mean", 0, 1)
        pmd.Normal("y", mean, 1, observed=pmd.as_xtensor(Y, dims=("test",)))
        g = 5 - pm.Normal("new", mean.values)
        exact = stats.norm.sf(5, 0.8, np.sqrt(1.2))
        assert_accurate(pmr.estimate(g, **QUIET)["estimate"], exact)
        draws = as_posterior(
            mean=stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 0.8, 0.2**0.5)[
                np.random.default_rng(0).permutation(4000)
            ]
        )
        assert_accurate(pmr.estimate(g, posterior=draws, **QUIET)["estimate"], exact)
    with pm.Model() as prior:
        mean = pm.Normal("mean")
        pm.Normal("y", mean, shape=4)
        pm.Deterministic("g", 5 - pm.Normal("new", mean))
    assert_accurate(
        pmr.estimate("g", model=pm.observe(prior, {"y": Y}), **QUIET)["estimate"], exact
    )

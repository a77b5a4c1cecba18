import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr

STEPS = [pmr.ConditionalSampling, pmr.ModifiedMetropolis]


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Deterministic("g", 12 - pm.Gamma("x", 2, 1))
        pm.Poisson("unrelated", 3)
    return model


def sample(model, step, cores):
    with model:
        return pm.sample(
            2500,
            tune=500,
            step=step("g", threshold=2.0),
            chains=2,
            cores=cores,
            random_seed=1,
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )


@pytest.mark.parametrize("step", STEPS)
def test_samples_a_transformed_variable_given_failure(model, step):
    dt = sample(model, step, cores=1)
    errors = az.mcse(dt)
    assert dt.posterior["x"].min() >= 10
    assert abs(dt.posterior["x"].mean() - 11.091) < 4 * errors["x"] < 0.4
    assert abs(dt.posterior["unrelated"].mean() - 3) < 4 * errors["unrelated"] < 0.6
    assert set(dt.sample_stats.data_vars) == {"accepted", "scaling", "limit_state"}
    assert dt.sample_stats["limit_state"].values == pytest.approx(dt.posterior["g"].values)
    assert float(dt.sample_stats["accepted"].mean()) == pytest.approx(0.4, abs=0.1)
    assert dt.sample_stats["scaling"].std("draw").max() < 1e-12


def test_processes_do_not_change_the_draws(model):
    alone, together = (sample(model, pmr.ConditionalSampling, cores) for cores in (1, 2))
    assert alone.posterior["x"].equals(together.posterior["x"])


@pytest.mark.parametrize("kind", STEPS)
def test_saved_state_replays(model, kind):
    step = kind("g", model=model, rng=1)
    state = step.sampling_state
    first = [step.step({})[0]["x_log__"] for _ in range(20)]
    step.sampling_state = state
    assert [step.step({})[0]["x_log__"] for _ in range(20)] == first
    assert np.ptp(first) > 0


def test_impossible_threshold_is_refused(model):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="raise the threshold"):
        pmr.ConditionalSampling(2 - pm.Uniform("x", 0, 1))


def test_partial_update_is_refused(model):
    with pytest.raises(pmr.ReliabilityError, match="all free variables"):
        pmr.ConditionalSampling("g", vars=[model["x"]], model=model)

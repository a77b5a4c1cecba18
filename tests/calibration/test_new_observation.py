"""``new_observation`` against ``pm.sample_posterior_predictive``."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from pymc_reliability.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

QUIET = {"random_seed": 0, "progressbar": False}
DRAWS, SIZE = 1500, 3
FAMILIES = [
    lambda name, mean, **rest: pm.Normal(name, mean, 0.7, **rest),
    lambda name, mean, **rest: pm.Gumbel(name, mean, 0.5, **rest),
    lambda name, mean, **rest: pm.MvNormal(name, mean, 0.3 + 0.2 * np.eye(SIZE), **rest),
    lambda name, mean, **rest: pm.Mixture(
        name, [0.7, 0.3], [pm.Normal.dist(mean, 0.3), pm.Normal.dist(mean + 1, 0.6)], **rest
    ),
    lambda name, mean, **rest: pm.Truncated(name, pm.Logistic.dist(mean, 0.4), -9, **rest),
]


def random_model(rng):
    """Observed and latent vectors that rest on earlier ones, with made-up draws of the latent."""
    with pm.Model() as model:
        nodes = [pm.Normal("a") * pm.Data("x", rng.normal(size=SIZE))]
        for i, kind in enumerate(["observed", *rng.choice(["observed", "latent"], 2), "observed"]):
            mean = nodes[-1] * rng.uniform(0.5, 1.5) + nodes[rng.integers(len(nodes))] * 0.5
            mean = pm.Deterministic(f"mean{i}", mean) if rng.random() < 0.5 else mean
            family, values = FAMILIES[rng.integers(len(FAMILIES))], rng.normal(size=SIZE)
            if rng.random() < 0.4:
                values[rng.integers(SIZE)] = np.nan
            nodes.append(family(f"y{i}", mean, observed=values if kind == "observed" else None))
        # Data must bear on every latent value, or its draws could not be made up.
        pm.Normal("gauge", nodes[-1], observed=np.zeros(SIZE))
    start = model.eval_rv_shapes()
    draws = {x.name: rng.normal(1, 0.3, (1, DRAWS, *start[x.name])) for x in model.free_RVs}
    seen = {x.name: model.rvs_to_values[x].eval(mode="FAST_COMPILE") for x in model.observed_RVs}
    return model, draws, seen


def assert_same_pf(margin, predicted, model, posterior):
    """``predicted`` is PyMC's own sample of the margin."""
    limit = np.quantile(predicted, 0.1)
    found = pmr.estimate(margin - limit, posterior=posterior, model=model, **QUIET)["estimate"]
    error = np.hypot(float(found["cov"]), np.sqrt(9 / predicted.size))
    assert float(found["cov"]) < 0.06
    assert abs(np.log(float(found["pf"]) / 0.1)) < 4 * error


def predicted(model, posterior, names):
    options = {"var_names": names, "compile_kwargs": {"mode": "FAST_COMPILE"}} | QUIET
    drawn = pm.sample_posterior_predictive(posterior, model, **options)["posterior_predictive"]
    return [drawn[name].values for name in names]


@pytest.mark.filterwarnings("ignore:The following trace variables")
@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    model, draws, seen = random_model(rng)
    groups = {"posterior": draws, "observed_data": seen}
    posterior = az.from_dict(groups | {"constant_data": {"x": model["x"].get_value()}})
    first, last = predicted(model, posterior, ["y0", "y3"])
    weights = rng.normal(size=(2, SIZE))
    new = [pmr.new_observation(name, model=model) for name in ("y0", "y3")]
    margin = new[0] @ weights[0] + new[1] @ weights[1]
    assert_same_pf(margin, first @ weights[0] + last @ weights[1], model, posterior)


def waves():
    with pm.Model() as model:
        wave = pm.Normal("wave", pm.Normal("mean", 5, 2), 1, observed=[4.0, 6.0, 5.0])
        pm.Normal("stress", pm.Deterministic("demand", 2 * wave), 0.5, observed=[8, 12, 10])
    return model


def test_another_name_has_parents_of_its_own():
    with waves() as model:
        first, second = pmr.new_observation("stress"), pmr.new_observation("stress", "later")
        assert pmr.new_observation("stress", "stress_new") is first
        assert pmr.new_observation("stress", "later") is second
        assert pmr.new_observation("wave") is model["wave_new"]
        found = pmr.estimate(4 - (first[0] - second[0]), **QUIET)["estimate"]
    assert "later_wave" in model.named_vars
    assert float(found["pf"]) == pytest.approx(0.0850, rel=0.15)  # Φ(−4 / √8.5)


def test_a_missing_value_when_conditioning_on_the_data():
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), 1, observed=[1.0, 2.0, np.nan])
        found = pmr.estimate(4 - pmr.new_observation("y")[0], **QUIET)["estimate"]
    assert float(found["pf"]) == pytest.approx(0.00469, rel=0.15)  # Φ(−3 / √(4/3))


def test_observations_that_stand_for_more():
    posterior = az.from_dict({"posterior": {"mean": np.zeros((1, 400))}})
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), 1, observed=np.ones(3), total_size=30)
        dt = pmr.estimate(2 - pmr.new_observation("y")[0], posterior=posterior, **QUIET)
    assert float(dt["estimate"]["pf"]) == pytest.approx(0.02275, rel=0.15)


def test_what_cannot_be_drawn_again_is_refused():
    with waves() as model:
        with pytest.raises(InputError, match="not an expression"):
            pmr.new_observation(2 * model["wave"])
        with pytest.raises(InputError, match="already has a variable 'mean'"):
            pmr.new_observation("wave", "mean")

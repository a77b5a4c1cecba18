import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr


def other_models_variable():
    with pm.Model(model=None):
        return pm.Normal("stranger")


MODELS = {
    "'x' has an improper prior": lambda: 3 - pm.Flat("x"),
    "'x' .* has no CDF": lambda: 3 - pm.CustomDist("x", logp=lambda v: -(v**2)),
    "'x' draws random numbers inside a loop": lambda: (
        3 - pm.AR("x", [0.5], init_dist=pm.Normal.dist(), steps=4)[-1]
    ),
    r"'g' must be a scalar, but it has shape \(3,\)": lambda: pm.Deterministic(
        "g", pm.Normal("x", shape=3)
    ),
    "'g' does not depend on any random": lambda: pm.Deterministic("g", pm.Data("d", 1.0)),
    "'x' has a transform .ordered.": lambda: pm.Normal(
        "x", shape=2, transform=pm.distributions.transforms.ordered
    )[0],
    "'x' has a transform .log.": lambda: pm.Normal("x", transform=pm.distributions.transforms.log),
    "true or false": lambda: pm.Normal("x") > 3,
    "'x' has invalid parameters": lambda: 3 - pm.Normal("x", 0, pm.Data("sd", -1.0)),
    "'y' has invalid parameters there": lambda: 3 - pm.Poisson("y", pm.Normal("rate", 1, 1)),
    "'x' .*positive definite": lambda: pm.MvNormal("x", [0, 0], np.array([[1, 2.0], [2, 1]]))[0],
    "'x' has shape .* memory": lambda: pm.Normal("x", shape=(10**6, 10**6)).sum(),
    "'x' is imprecise.*pmr.bounds": lambda: 3 - pm.Normal("y", pmr.Interval("x", 0, 1)),
    "no variable 'h'": lambda: "h",
    "pmr.blackbox": lambda: lambda x: 3 - x,
    "'stranger' belongs to another model": other_models_variable,
    "'x': give exactly one of sd and cov": lambda: pmr.from_moments("x", pm.Normal, mean=1),
    "'x': mean must be above 0": lambda: pmr.from_moments("x", pm.LogNormal, mean=-1, sd=1),
    "'x': the family must be one of": lambda: pmr.from_moments("x", pm.Cauchy, mean=1, sd=1),
}


@pytest.mark.parametrize("message", MODELS)
def test_bad_model_is_refused_by_name(message):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=message):
        pmr.estimate(MODELS[message](), random_seed=1, progressbar=False)


ARGUMENTS = {
    "method must be one of": lambda: {"method": "magic"},
    "p0 must lie between": lambda: {"method": pmr.Subset(p0=1.0)},
    "step must be": lambda: {"method": pmr.Subset(step=pm.NUTS)},
    "memory.* Lower draws": lambda: {"method": pmr.Subset(draws=10**12), "backend": "numpy"},
    "max_evals=100 is too few": lambda: {"method": pmr.Subset(draws=1000), "max_evals": 100},
    "max_evals is too small": lambda: {"max_evals": 20},
    "chains must be": lambda: {"chains": 0},
    "target_cov must be": lambda: {"target_cov": -0.1},
    "random_seed must be": lambda: {"random_seed": np.random.RandomState(1)},
    "backend must be": lambda: {"backend": "jax"},
}


@pytest.mark.parametrize("message", ARGUMENTS)
def test_bad_argument_is_refused_by_name(message):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=message):
        pmr.estimate(3 - pm.Normal("x"), progressbar=False, **ARGUMENTS[message]())


def test_no_model():
    with pytest.raises(pmr.ReliabilityError, match="model="):
        pmr.estimate("g")

import warnings

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_reliability as pmr

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def run():
    """``estimate`` on a model, or on a function of two standard normals, with warnings muted."""

    def run(model, method="auto", seed=0, **options):
        if not isinstance(model, pm.Model):
            margin = model
            with pm.Model() as model:
                pm.Deterministic("g", margin(pm.Normal("x"), pm.Normal("y")))
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            return pmr.estimate(
                "g", method, model=model, random_seed=seed, progressbar=False, **options
            )

    return run


@pytest.fixture(scope="session")
def plane():
    """pf = Φ(−5.2) = 9.96e-8."""
    with pm.Model() as model:
        pm.Deterministic("g", 5.2 - 0.6 * pm.Normal("x") - 0.8 * pm.Normal("y"))
    return model


@pytest.fixture(scope="session")
def by_auto(run, plane):
    return run(plane)


@pytest.fixture(scope="session")
def by_subset(run, plane):
    return run(plane, "subset")


@pytest.fixture(scope="session")
def unseen(run, plane):
    return run(plane, "monte_carlo", max_evals=1000)

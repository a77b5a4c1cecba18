import warnings

import pymc as pm
import pytest

import pymc_reliability as pmr


@pytest.fixture
def model_of():
    """A model whose g is the given function of two standard normals, as a black box."""

    def build(function, **options):
        with pm.Model() as model:
            solver = pmr.blackbox(function, **options)
            pm.Deterministic("g", solver(pm.Normal("x1"), pm.Normal("x2")))
        return model

    return build


@pytest.fixture
def run():
    """A small, quiet estimate that may fall short of any target."""

    def estimate(model, method="auto", **options):
        options = {"random_seed": 1, "max_evals": 1200, "progressbar": False} | options
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            return pmr.estimate("g", method, model=model, **options)

    return estimate

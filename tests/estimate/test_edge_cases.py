"""Small inputs on which reliability libraries go wrong, for every method they can reach."""

import contextlib
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_reliability as pmr

RARE = ["auto", "subset", "importance", "line"]
SAMPLING = [*RARE, "monte_carlo"]


def estimate(build, method="auto", **kwargs):
    with pm.Model():
        return pmr.estimate(build(), method, random_seed=1, progressbar=False, **kwargs)


def assert_close(dt, pf):
    spread = float(np.log(dt.posterior.pf).std())
    assert abs(np.log(float(dt.estimate.pf) / pf)) < 4 * spread + 1e-3
    assert spread < (0.7 if dt.attrs["method"] == "subset" else 0.1)


@pytest.mark.parametrize("method", [*SAMPLING, "form", "sorm"])
def test_everything_fails(method):
    dt = estimate(lambda: pm.Normal("x") - 100, method)
    assert float(dt.estimate.pf) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("method", SAMPLING)
def test_nothing_can_fail(method):
    with pytest.warns(pmr.ReliabilityWarning, match="upper bound"):
        dt = estimate(lambda: pt.maximum(1, 3 - pm.Normal("x")), method)
    assert dt.attrs["status"] == "no_failures"
    assert 0 < dt.estimate.pf < 0.1
    assert dt.posterior.pf.min() > 0
    assert dt.estimate.n_evals < 30_000 or method == "monte_carlo"


CASES = {
    "ties": (lambda: 9.5 - pm.Poisson("x", 2), 4.650e-5),
    "far tail": (lambda: 9 - pm.Normal("x"), 1.129e-19),
    "far tail, not normal": (lambda: 40 - pm.Gumbel("x", 0, 1), 4.248e-18),
    "no quantile": (lambda: 12 - pm.Wald("x", mu=1, lam=3), 2.788e-9),
    "intersection": (lambda: 2.5 - pm.Normal("x", shape=2).min(), 3.856e-5),
    "union": (lambda: 3 - pm.Normal("x", shape=2).max(), 2.698e-3),
    "thin slab": (lambda: abs(pm.Normal("x") - 3.51) - 0.01, 1.686e-5),
}


@pytest.mark.parametrize("method", RARE)
@pytest.mark.parametrize("name", CASES)
def test_known_answers(name, method):
    build, pf = CASES[name]
    assert_close(estimate(build, method), pf)


@pytest.mark.parametrize("p", [[0.6, 1e-4, 0.4 - 1e-4], [0.6, 0.4 - 1e-4, 1e-4]])
def test_rare_category_is_found_wherever_it_is_listed(p):
    margins = pt.constant(np.where(np.array(p) < 0.01, 0.0, 5.5))
    dt = estimate(lambda: margins[pm.Categorical("state", p)] - pm.Normal("x"))
    assert_close(dt, 5.002e-5)
    assert dt.failure["state"].median() == np.argmin(p)


@pytest.mark.parametrize("method", RARE)
def test_many_inputs_have_the_spread_of_two(method):
    few, many = (
        estimate(lambda n=n: 4 - pm.Normal("x", shape=n).sum() / np.sqrt(n), method)
        for n in (2, 1000)
    )
    assert_close(many, 3.167e-5)
    assert_close(few, 3.167e-5)
    assert many.estimate["cov"] < max(1.5 * few.estimate["cov"], 0.05)


@pytest.mark.parametrize("method", SAMPLING)
def test_failure_draws_are_in_physical_units(method):
    x = estimate(lambda: 130 - pm.Normal("x", 100, 10), method).failure["x"]
    assert x.min() >= 130
    # The tail's standard deviation is 2.7, and every method keeps over 150 independent draws.
    assert float(x.mean()) == pytest.approx(132.83, abs=4 * 2.7 / np.sqrt(150))


@pytest.mark.parametrize("settings", [pmr.Subset, pmr.MonteCarlo, pmr.Importance, pmr.Line])
@pytest.mark.parametrize("draws", [10, 20, 137, 1001])
@pytest.mark.parametrize("inputs", [1, 2])
def test_awkward_sample_sizes(settings, draws, inputs):
    too_few = settings is pmr.Subset and draws == 10
    refusal = pytest.raises(pmr.ReliabilityError, match="at least 20")
    with refusal if too_few else contextlib.nullcontext(), warnings.catch_warnings(action="ignore"):
        limit = 1.0 if settings is pmr.MonteCarlo else 2.5
        dt = estimate(lambda: limit - pm.Normal("x", shape=inputs).sum(), settings(draws=draws))
        assert 0 < dt.estimate.pf < 1
        assert 0 < dt.estimate["cov"] < np.inf


@pytest.mark.parametrize("method", [*SAMPLING, "form", "sorm"])
def test_scale_of_g_does_not_matter(method):
    def pf(scale):
        dt = estimate(lambda: scale * (7 - pm.Gumbel("x", 0, 1) - pm.Normal("y")), method)
        return float(dt.estimate.pf)

    assert [pf(1e-12), pf(1e12)] == pytest.approx([pf(1.0)] * 2, rel=1e-3)


@pytest.mark.parametrize("method", SAMPLING)
def test_nan_that_matters_is_an_error_that_shows_the_input(method):
    def build():
        x = pm.Normal("x", shape=2)
        return pt.switch(x[1] > 2.5, np.nan, 3 - x[0])

    with pytest.raises(pmr.ReliabilityError, match=r"NaN at x = \["):
        estimate(build, method)


@pytest.mark.parametrize("method", ["auto", "importance"])
def test_rare_nan_is_weighed_against_pf(method):
    def build(edge):
        x = pm.Normal("x", shape=20)
        return (5 - x[0]) * pt.sqrt(edge + x[1])

    assert_close(estimate(lambda: build(7.0), method), 2.8665e-7)
    with pytest.raises(pmr.ReliabilityError, match="NaN at"):
        estimate(lambda: build(4.8), method)


def test_scalar_and_vectorized_solvers_agree():
    scalar = estimate(lambda: pmr.blackbox(lambda x: 3 - float(x))(pm.Normal("x")))
    vector = estimate(lambda: pmr.blackbox(lambda x: 3 - x, vectorized=True)(pm.Normal("x")))
    assert_close(scalar, 1.3499e-3)
    assert scalar.estimate.pf == vector.estimate.pf


def test_settings_keep_no_state():
    settings = pmr.Subset(draws=300)
    estimate(lambda: 6 - pm.Gumbel("y", 0, 1, shape=3).sum(), settings)
    used = estimate(lambda: 3 - pm.Normal("x"), settings)
    assert used.identical(estimate(lambda: 3 - pm.Normal("x"), pmr.Subset(draws=300)))


def test_small_numbers_are_shown_in_full():
    table = pmr.summary(estimate(lambda: 5.2 - pm.Normal("x")))
    for text in (repr(table), table._repr_html_()):
        assert "e-0" in text
        assert "95%" in text
        assert " 0.0 " not in text

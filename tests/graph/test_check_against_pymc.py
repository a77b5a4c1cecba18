"""A fault planted in the backend, in a law or in the lowering must not pass in silence."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.graph import multivariate
from pymc_reliability.graph.backends import numpy_backend, rows
from pymc_reliability.graph.backends.numpy_rules import RULES
from pymc_reliability.graph.check.comparison import Comparison
from pymc_reliability.graph.laws.of_variable import LAWS
from pymc_reliability.graph.model_function import model_function
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def _trust_restored():
    yield
    numpy_backend.distrusted_rules.clear()


def plant_rule(monkeypatch, scalar_op, function):
    monkeypatch.setitem(RULES, (Elemwise, scalar_op), lambda node: function)


def plant_law(monkeypatch, family, **formulas):
    monkeypatch.setitem(LAWS, family.rv_type, replace(LAWS[family.rv_type], **formulas))


def counting(calls):
    return pmr.blackbox(lambda x: calls.append(1) or x)


@pytest.mark.parametrize("solver", [False, True])
def test_pytensor_takes_the_place_of_a_wrong_rule(monkeypatch, solver):
    plant_rule(monkeypatch, ps.Clip, np.clip)
    with pm.Model():
        load = pm.Censored("S", pm.Normal.dist(4, 0.5), lower=8, upper=None)
        load = counting([])(load) if solver else load
        dt = pmr.estimate(pm.Normal("R", 14, 1.5) - load, **QUIET)
    assert_accurate(dt["estimate"], ndtr(-4))
    assert numpy_backend.distrusted_rules == {(Elemwise, ps.Clip)}


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_a_rule_that_is_wrong_only_at_failure_is_caught_there(monkeypatch, method):
    plant_rule(monkeypatch, ps.Tanh, lambda x: np.tanh(np.where(x > 0.6, 0.95 * x, x)))
    with pm.Model():
        g = np.tanh(0.7) - pt.tanh(pm.Normal("x") / 10)
        with pytest.raises(pmr.ReliabilityError, match=r'Tanh differs.*backend="numba"'):
            pmr.estimate(g, method, **QUIET)
        assert_accurate(pmr.estimate(g, backend="numba", **QUIET)["estimate"], ndtr(-7))


def in_a_marginal():
    return pmr.Marginal("x", pm.Gumbel.dist(1, 2), pm.Uniform("level"))


def in_a_truncation():
    return pm.Truncated("x", pm.Gumbel.dist(pm.Normal("m"), 2), lower=0, shape=3).sum()


@pytest.mark.parametrize("declare", [lambda: pm.Gumbel("x", 1, 2), in_a_marginal, in_a_truncation])
def test_a_wrong_tail_is_refused_by_name_before_any_solver_call(monkeypatch, declare):
    right = LAWS[pm.Gumbel.rv_type].isf
    plant_law(monkeypatch, pm.Gumbel, isf=lambda q, *p: right(np.where(q < 1e-3, 1.1 * q, q), *p))
    calls = []
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="'x' do not follow"):
        pmr.estimate(30 - counting(calls)(declare()), **QUIET)
    assert not calls


def test_a_wrong_law_that_has_no_logcdf_is_caught_by_its_density(monkeypatch):
    right = LAWS[pm.VonMises.rv_type]
    halved = {
        name: lambda x, mu, kappa, name=name: getattr(right, name)(x, mu, kappa / 2)
        for name in ("cdf", "sf")
    }
    plant_law(monkeypatch, pm.VonMises, **halved)
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="'x' do not follow"):
        pmr.estimate(3 - pm.VonMises("x", 0, 4), **QUIET)


def test_a_discrete_law_that_is_off_by_one_is_caught(monkeypatch):
    law = stats.poisson
    plant_law(
        monkeypatch,
        pm.Poisson,
        cdf=lambda k, m: law.cdf(k - 1, m),
        sf=lambda k, m: law.sf(k - 1, m),
    )
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="'x' do not follow"):
        pmr.estimate(9.5 - pm.Poisson("x", 2), **QUIET)


def test_a_wrong_joint_law_is_caught(monkeypatch):
    monkeypatch.setattr(multivariate, "cholesky_factor", lambda cov: pt.linalg.cholesky(cov).T)
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="'x' do not follow"):
        pmr.estimate(9 - pm.MvNormal("x", [0, 0], [[1, 0.8], [0.8, 2]]).sum(), **QUIET)


def test_a_copula_level_that_has_almost_rounded_to_1_is_not_taken_for_wrong():
    with pm.Model() as model:
        g = 80 - pmr.Marginal("x", pm.Gumbel.dist(20, 3), pmr.GaussianCopula("c", 0.6)[0])
    u = np.column_stack([np.linspace(6.5, 8.2, 400), np.full(400, -6.0)])
    assert model_function(model, g).batched.comparison.run([u], None) == len(u)


def test_a_fault_in_batching_is_refused_with_its_operation_and_advice_that_works(monkeypatch):
    monkeypatch.setattr(rows, "_as_tensor", lambda test: ~test.astype(bool))
    with pm.Model():
        x = pm.Normal("x", shape=2)
        with pytest.raises(pmr.ReliabilityError, match=r"the operation if.*pmr.blackbox"):
            pmr.estimate(3 - pt.median(x), **QUIET)
        dt = pmr.estimate(3 - pmr.blackbox(np.median)(x), **QUIET)
    assert_accurate(dt["estimate"], ndtr(-3 * np.sqrt(2)))


def precise():
    return 3 - pm.Normal("x") - pm.Data("t", 0.0)


def imprecise():
    return 3 - pm.Normal("x", pmr.Interval("a", 0, 0.5))


def given_data():
    x = pm.Normal("x")
    pm.Normal("y", x, observed=0.3)
    return pmr.estimate(3 - x, **QUIET)


VERBS = {
    "estimate": lambda: pmr.estimate(precise(), **QUIET),
    "given data": given_data,
    "curve": lambda: pmr.pf_curve(precise(), given="t", span=(0, 1), **QUIET),
    "tail": lambda: pmr.tail_cdf(pm.Normal("x"), p_min=1e-3, **QUIET),
    "random set": lambda: pmr.bounds(imprecise(), "random_set", **QUIET),
    "parametric": lambda: pmr.bounds(imprecise(), "augmented", **QUIET),
    "function": lambda: pmr.pf_function(imprecise(), **QUIET),
    "system": lambda: pmr.system_bounds(pmr.series("s", precise(), 4 - pm.Normal("z")), **QUIET),
}


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_checks_failures_too_and_records_it(verb, monkeypatch):
    rows, run = [], Comparison.run
    monkeypatch.setattr(Comparison, "run", lambda *args: rows.append(run(*args)) or rows[-1])
    with pm.Model():
        assert VERBS[verb]().attrs["checked_against_pymc"] == 1
    assert rows[0] == 5
    assert rows[-1] in (1, 2)


def test_the_check_calls_no_solver():
    calls = []
    with pm.Model():
        dt = pmr.estimate(1 - counting(calls)(pm.Normal("x")), pmr.MonteCarlo(draws=25), **QUIET)
    assert len(calls) == dt["estimate"]["n_evals"] == 100
    assert dt.attrs["checked_against_pymc"] == 1

"""Advice about how a model and its limit state are written."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import stats
from scipy.special import ndtr, ndtri

import pymc_reliability as pmr
from pymc_reliability.graph import lowering
from pymc_reliability.graph.backends import batched
from tests.advice.cases import (
    DRAWS,
    PF,
    Way,
    assert_advice_works,
    case,
    each_case,
    estimate,
    has_pf,
    margin,
    system_bounds,
)


def closed_model():
    with pm.Model(model=None) as model:
        margin()
    return model


def in_block(model):
    with model:
        return estimate("g")


def outside_any_model(call):
    """The call is made on a thread of its own, where no model is open."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def series_in(model):
    with model:
        return estimate(pmr.series("system", "g"))


def custom(capacity=2, **kwargs):
    return estimate(capacity - pm.CustomDist("x", 0.0, **kwargs))


def normal_logcdf(x, mu):
    return pm.logcdf(pm.Normal.dist(mu), x)


def periodic_logcdf(x, mu):
    return pt.log(pt.sin(x) ** 2)


def bounded_logcdf(x, mu):
    return pt.switch(x < 0, -np.inf, pt.switch(x > np.pi / 2, 0.0, periodic_logcdf(x, mu)))


def autoregression():
    innovations = pm.Normal("innovations", shape=2)
    x = pytensor.scan(
        lambda new, last: 0.5 * last + new,
        sequences=innovations,
        outputs_info=pm.Normal("start"),
        return_updates=False,
    )
    return estimate(2 - x[-1])


def total_load(loads):
    return estimate(6 - loads(pm.Binomial("n", 2, 0.5)).sum())


def sum_of_normals(length):
    mu, sigma = pm.Data("mu", np.zeros(4)), pm.Data("sigma", np.ones(length))
    return estimate(4 - pm.Normal("x", mu, sigma).sum())


def truncated_sine():
    def sine(size):
        return pt.sin(pm.Normal.dist(size=size))

    return estimate(0.5 - pm.Truncated("x", pm.CustomDist.dist(dist=sine), lower=0))


def normal(mu, size):
    return pm.Normal.dist(mu, size=size)


def with_faulty_quantiles():
    """No model is known to be computed wrongly, so a fault is put into the lowering."""
    right = lowering.quantile
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lowering, "quantile", lambda *args: right(*args) + 1)
        return estimate(margin())


EITHER = 1 - (1 - PF) ** 2


@each_case(
    case(
        "Call this inside `with model:`, or pass model=.",
        lambda: outside_any_model(lambda: estimate("g")),
        Way(lambda: outside_any_model(lambda: in_block(closed_model())), PF),
        Way(lambda: outside_any_model(lambda: estimate("g", model=closed_model())), PF),
    ),
    case(
        "Make the system 'system' in `with model:`.",
        lambda: outside_any_model(lambda: pmr.series("system", closed_model()["g"])),
        Way(lambda: outside_any_model(lambda: series_in(closed_model())), PF),
    ),
    case(
        "belongs to another model. Pass that one as model=.",
        lambda: estimate(closed_model()["g"]),
        Way(lambda: estimate((model := closed_model())["g"], model=model), PF),
    ),
    case(
        "Wrap a Python function with pmr.blackbox",
        lambda: estimate(lambda x: 2 - x),
        Way(lambda: estimate(pmr.blackbox(lambda x: 2 - x)(pm.Normal("x"))), PF),
    ),
    case(
        "use ordinary PyMC distributions, which also take dims=.",
        lambda: estimate(2 - pmd.Normal("x").values),
        Way(lambda: estimate(2 - pm.Normal("x", shape=1, dims="span")[0]), PF),
    ),
    case(
        "If any element failing is a failure, use its minimum.",
        lambda: estimate(2 - pm.Normal("x", shape=2)),
        Way(lambda: estimate((2 - pm.Normal("x", shape=2)).min()), EITHER),
    ),
    case(
        "is true or false. Give a margin such as capacity - demand",
        lambda: estimate(pm.Normal("x") > 2),
        Way(lambda: estimate(margin()), PF),
    ),
    case(
        "Make at least one of its inputs a PyMC distribution.",
        lambda: estimate(2 - pm.Data("x", 0.0)),
        Way(lambda: estimate(margin()), PF),
    ),
    case(
        "Declare the innovations as an array variable of the model and pass them to scan",
        lambda: estimate(2 - pm.AR("x", [0.5], init_dist=pm.Normal.dist(), steps=2)[-1]),
        Way(autoregression, ndtr(-2 / np.sqrt(1 + 0.5**2 + 0.5**4))),
    ),
    case(
        'use the first n: pm.Gamma("x", 2, 1, shape=40)[:n] in place of shape=n.',
        lambda: total_load(lambda n: pm.Gamma("x", 2, 1, shape=n)),
        Way(
            lambda: total_load(lambda n: pm.Gamma("x", 2, 1, shape=40)[:n]),
            stats.gamma.sf(6, [2, 4]) @ [0.5, 0.25],
        ),
    ),
    case(
        "Give them matching lengths.",
        lambda: sum_of_normals(3),
        Way(lambda: sum_of_normals(4), PF),
    ),
    case(
        "Give it a proper distribution, or pass its calibration as posterior=.",
        lambda: estimate(margin(pm.Flat("mu"))),
        Way(lambda: estimate(margin(pm.Normal("mu"))), ndtr(-np.sqrt(2))),
        Way(lambda: estimate(margin(pm.Flat("mu")), posterior=DRAWS), PF),
    ),
    case(
        "Build it from other variables, or use pm.CustomDist with dist= or logcdf=.",
        lambda: custom(logp=lambda x, mu: pm.logp(pm.Normal.dist(mu), x)),
        Way(lambda: estimate(margin()), PF),
        Way(lambda: custom(dist=normal), PF),
        Way(lambda: custom(logcdf=normal_logcdf), PF),
    ),
    case(
        "Write it with pytensor.tensor, or for a SciPy distribution use pmr.from_scipy.",
        lambda: custom(logcdf=lambda x, mu: stats.norm.logcdf(x, mu)),
        Way(lambda: custom(logcdf=lambda x, mu: pt.log(pt.erfc((mu - x) / 2**0.5) / 2)), PF),
        Way(lambda: estimate(2 - pmr.from_scipy("x", stats.norm())), PF),
    ),
    case(
        "with pt.switch make it -inf below the support and 0 above.",
        lambda: custom(1, logcdf=periodic_logcdf),
        Way(lambda: custom(1, logcdf=bounded_logcdf), np.cos(1) ** 2),
    ),
    case(
        "Truncate a standard family and transform the result.",
        truncated_sine,
        Way(
            lambda: estimate(0.5 - pt.sin(pm.Truncated("x", pm.Normal.dist(), 0, np.pi))),
            (ndtr(5 * np.pi / 6) - ndtr(np.pi / 6)) / (ndtr(np.pi) - 0.5),
        ),
    ),
    case(
        "State the constraint in the distribution itself, with pm.Truncated",
        lambda: estimate(2 - pm.Normal("x", transform=transforms.log)),
        Way(lambda: estimate(2 - pm.Truncated("x", pm.Normal.dist(), lower=0)), 2 * PF),
    ),
    case(
        "with pm.Truncated or pt.sort.",
        lambda: estimate(2 - pm.Normal("x", shape=2, transform=transforms.ordered)[1]),
        Way(lambda: estimate(2 - pt.sort(pm.Normal("x", shape=2))[1]), EITHER),
    ),
    case(
        "Write that part in another way, or compute it in a pmr.blackbox.",
        with_faulty_quantiles,
        Way(lambda: custom(dist=normal), PF),
        Way(lambda: estimate(2 - pmr.blackbox(ndtri)(pm.Uniform("level"))), PF),
    ),
)
def test_advice_about_models(advice, refused, ways, monkeypatch):
    # Part of a run with a scan goes to Numba whatever the backend, and that is slow to compile.
    monkeypatch.setattr(batched, "_numba_function", batched.NumpyFunction)
    assert_advice_works(advice, refused, ways)


def modes():
    return [2 - pm.Normal(name) for name in "xy"]


def series_of_elements(x):
    return pmr.series("system", *[x[i] for i in range(2)])


def system_with_root(least):
    x, y = modes()
    return pmr.series("system", x + pt.sqrt(pmr.Interval("a", least, 1)), y)


@each_case(
    case(
        "Give it at least one mode.",
        lambda: pmr.series("system"),
        Way(lambda: estimate(pmr.series("system", margin())), PF),
    ),
    case(
        "Unpack a list of modes with *.",
        lambda: pmr.series("system", modes()),
        Way(lambda: estimate(pmr.series("system", *modes())), EITHER),
    ),
    case(
        "Pass each element as a mode of its own: *[x[i] for i in range(n)].",
        lambda: pmr.series("system", pm.Normal("x", 2, shape=2)),
        Way(lambda: estimate(series_of_elements(pm.Normal("x", 2, shape=2))), EITHER),
    ),
    case(
        "of 'system' is true or false. Give a margin such as capacity - demand",
        lambda: pmr.series("system", *[mode < 0 for mode in modes()]),
        Way(lambda: estimate(pmr.series("system", *modes())), EITHER),
    ),
    case(
        "Make it with pmr.series, pmr.parallel or pmr.k_out_of_n.",
        lambda: system_bounds(pt.minimum(*modes())),
        Way(lambda: system_bounds(pmr.series("system", *modes())), has_pf),
        Way(lambda: system_bounds(pmr.parallel("system", *modes())), has_pf),
        Way(lambda: system_bounds(pmr.k_out_of_n("system", 1, *modes())), has_pf),
    ),
    case(
        "Keep the parameters in range.",
        lambda: system_bounds(system_with_root(-1)),
        Way(lambda: system_bounds(system_with_root(0.5)), has_pf),
    ),
)
def test_advice_about_systems(advice, refused, ways):
    assert_advice_works(advice, refused, ways)

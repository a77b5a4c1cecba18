"""The lowered graph against PyMC's own forward draws and against hand-written NumPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from models import oscillator
from pymc_reliability.graph.backends import batched
from pymc_reliability.graph.model_function import model_function

COV = np.array([[2.0, 0.9], [0.9, 1.0]])


def hierarchy():
    centre = pm.Gumbel("centre", 1, 2)
    return pm.Weibull("x", 2, pm.math.exp(centre / 5), shape=(2, 3)).sum() - centre


def censored_child():
    centre = pm.Normal("centre", 0, 3)
    return pm.Censored("x", pm.Normal.dist(centre, 1), lower=-1, upper=4) - centre


def custom_child():
    shift = pm.Normal("shift", 0, 3)
    x = pm.CustomDist("x", shift, dist=lambda s, size: pt.exp(pm.Normal.dist(size=size)) + s)
    return x - shift


def custom_cdf():
    return pm.CustomDist(
        "x",
        2.0,
        logcdf=lambda value, s: -pt.softplus(-value / s),
        random=lambda s, rng, size: rng.logistic(0, s, size),
    )


def truncated_vector():
    bound = pm.Uniform("bound", 0, 1)
    return pm.Truncated("x", pm.Gamma.dist([2, 3], 1), lower=bound, upper=4).prod() - bound


def mixture_of_vectors():
    parts = [pm.MvNormal.dist(np.zeros(2), COV), pm.MvNormal.dist(np.full(2, 4.0), COV)]
    return pm.Mixture("x", [0.3, 0.7], parts).sum()


MODELS = {
    "hierarchy": hierarchy,
    "censored child": censored_child,
    "custom child": custom_child,
    "LKJ": lambda: pm.LKJCorr("x", n=4, eta=1.5)[[3, 2], [0, 1]].sum(),
    "LKJ covariance": lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.HalfNormal.dist())[0][
        2
    ].sum(),
    "multinomial": lambda: (
        pm.Multinomial("x", 20, pm.Dirichlet("p", [1, 2, 3])) @ np.array([1, 0.31, 2.7])
    ),
    "stick breaking": lambda: pm.StickBreakingWeights("x", 2.0, K=4) @ np.arange(5),
    "custom cdf": custom_cdf,
    "truncated vector": truncated_vector,
    "truncated custom": lambda: pm.Truncated("x", pm.LogitNormal.dist(0, 1), lower=0.4),
    "mixture of vectors": mixture_of_vectors,
    "mixture with dims": lambda: pm.NormalMixture("x", [0.4, 0.6], [0, 5], 1, dims="site").max(),
    "random weights": lambda: pm.NormalMixture("x", pm.Dirichlet("w", [1.0, 2.0]), [0, 5], 1),
    "mv normal": lambda: pm.MvNormal("x", [1, 2], COV, shape=(3, 2)).prod(axis=1).sum(),
    "mv normal by factor": lambda: pm.MvNormal("x", [0, 0], chol=pm.HalfNormal("s") * np.eye(2))[1],
    "mv student": lambda: pm.MvStudentT("x", nu=4, mu=np.zeros(2), scale=COV).sum(),
    "random walk": lambda: pm.GaussianRandomWalk(
        "x", mu=pm.Normal("m"), init_dist=pm.Normal.dist(), steps=4
    )[-1],
    "categorical index": lambda: pt.as_tensor([1.0, 5, 20])[pm.Categorical("x", [0.2, 0.5, 0.3])],
    "zero inflated": lambda: pm.ZeroInflatedPoisson("x", 0.7, pm.Gamma("rate", 4, 1)) * 1.0,
    "hurdle": lambda: pm.HurdleGamma("x", 0.6, 3, 1),
    "counts with dims": lambda: pm.Binomial("x", pm.Poisson("n", 6), 0.4, dims="site").sum() / 2,
}


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize("name", MODELS)
def test_lowered_model_has_the_law_of_the_model(name):
    with pm.Model(coords={"site": ["a", "b", "c"]}) as model:
        g = MODELS[name]()
    function = model_function(model, g)
    ours = function.limit_state()(np.random.default_rng(1).standard_normal((20_000, function.dim)))
    theirs = pm.draw(g, 1500, random_seed=2, mode="FAST_COMPILE")
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


def structure():
    with pm.Model() as model:
        k, load = pm.LogNormal("k", 0, 0.2, shape=3), pm.Gumbel("load", 1, 0.3, shape=2)
        stiffness = pt.zeros((2, 2))[0, 0].set(k[0])
        stiffness = (
            stiffness[[0, 1, 1], [0, 1, 1]].inc(k[[1, 1, 2]])[0, 1].inc(-k[1])[1, 0].set(-k[1])
        )
        pm.Deterministic("g", 9 - pt.linalg.solve(stiffness, load)[1] - pt.sort(k)[1])
    return model


def structure_by_hand(k, load):
    stiffness = np.array([[k[0] + k[1], -k[1]], [-k[1], k[1] + k[2]]])
    return 9 - np.linalg.solve(stiffness, load)[1] - np.median(k)


def test_assembly_and_solve_with_their_gradient():
    model = structure()
    limit_state = model_function(model, model.g).limit_state()
    u = np.random.default_rng(0).standard_normal((6, 5))
    x = limit_state.physical(u)
    value, slope = limit_state.value_and_gradient(u)
    assert value == pytest.approx(
        [structure_by_hand(*row) for row in zip(x["k"], x["load"], strict=True)]
    )
    steps = 1e-6 * np.eye(5)
    differences = np.array([limit_state(u + h) - limit_state(u - h) for h in steps]).T / 2e-6
    assert slope == pytest.approx(differences, rel=1e-5, abs=1e-8)


def test_numba_and_numpy_backends_agree():
    with oscillator.build_model() as model:
        extra = pmr.blackbox(lambda x: x**2)(pm.Gumbel("extra", 0, 1)) + pm.Poisson("count", 3)
    function = model_function(model, model.g + extra)
    u = np.random.default_rng(0).standard_normal((50, function.dim))
    assert function.limit_state(backend="numba")(u) == pytest.approx(function.limit_state()(u))


def test_scan_runs_without_compiling_and_compiled():
    with pm.Model() as model:
        noise, decay = pm.Normal("noise", shape=6), pm.Beta("decay", 5, 2)
        path = pytensor.scan(
            lambda e, x, a: a * x + e, [noise], [pt.zeros(())], [decay], return_updates=False
        )
    limit_state = model_function(model, 5 - path[-1]).limit_state()
    u = np.random.default_rng(0).standard_normal((4, 7))
    x = limit_state.physical(u)
    expected = 5 - np.sum(x["noise"] * x["decay"][:, None] ** np.arange(5, -1, -1), axis=1)
    assert limit_state.function.batched.default_backend == "numpy"
    assert limit_state(u) == pytest.approx(expected)
    compiled = limit_state.function.limit_state(backend="numba")
    assert compiled(u) == pytest.approx(expected)


def test_unused_variables_cost_nothing():
    with pm.Model() as model:
        pm.Flat("improper")
        field = pm.Normal("field", shape=10**6)
        x = pm.Normal("x")
    function = model_function(model, field.shape[0] - x)
    assert (function.dim, list(function.variables)) == (1, ["x"])


def test_new_data_need_no_new_function(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("mean", 0.0), 1)
        pm.Deterministic("g", pm.Data("limit", 3.0) - x)
        pmr.estimate("g", "form", progressbar=False)
        monkeypatch.setattr(batched, "NumpyFunction", None)
        pm.set_data({"mean": 1.0, "limit": 5.0})
        dt = pmr.estimate("g", "form", progressbar=False, model=model)
    assert float(dt.estimate.beta) == pytest.approx(4.0)


def test_data_may_change_length():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("means", np.zeros(2)), 1)
        g = 6 - x.sum()
        assert model_function(model, g).dim == 2
        pm.set_data({"means": np.zeros(9)})
        assert float(pmr.estimate(g, "form", progressbar=False).estimate.beta) == pytest.approx(2.0)

"""Every kind of kernel at every size, the field's own correlation, and fields that cannot fit."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_reliability as pmr
from pymc_reliability.core import memory
from pymc_reliability.errors import InputError
from pymc_reliability.graph.model_function import model_function
from pymc_reliability.inputs.fields import expansions

cov = pm.gp.cov
SIZE = 49
LINE = np.linspace(0, 3, SIZE)[:, None]
PLANE = np.indices((7, 7)).reshape(2, -1).T * 0.4
SD = 1 + LINE[:, 0]


class InNumPy(cov.Covariance):
    """It takes no tensors, and states no diagonal."""

    def full(self, X, Xs=None):
        return 2 * np.exp(-cdist(X, X if Xs is None else Xs))


class Turned(cov.Matern12):
    def square_dist(self, X, Xs):
        turn = np.array([[1.0, 0.8], [0.0, 0.6]])
        return super().square_dist(X @ turn, None if Xs is None else Xs @ turn)


def rough():
    return cov.Matern12(1, 0.2)


KERNELS = {
    "times a matrix": (LINE, lambda: rough() * np.outer(SD, SD)),
    "plus a tensor": (LINE, lambda: rough() + pt.as_tensor(np.diag(SD))),
    "a row and a column": (LINE, lambda: (rough() * SD[:, None] * SD[None, :]) ** 2),
    "noise for each point": (LINE, lambda: rough() + cov.WhiteNoise(SD)),
    "fixed scales": (LINE, lambda: cov.ScaledCov(1, rough(), lambda x: pt.as_tensor(SD))),
    "a warp of all points": (LINE, lambda: cov.WarpedInput(1, rough(), lambda x: x / x.max())),
    "Gibbs": (LINE, lambda: cov.Gibbs(1, lambda x: 0.2 + 0.1 * x)),
    "Circular": (LINE, lambda: cov.Circular(1, 4.0)),
    "Periodic": (PLANE, lambda: cov.Periodic(2, 1.7, 1.0) * cov.Matern32(2, 0.3)),
    "Polynomial": (PLANE, lambda: cov.Polynomial(2, 1.0, 2, 0.5)),
    "Kron": (PLANE, lambda: cov.Kron([rough(), cov.Matern32(1, 0.5)])),
    "Coregion": (
        np.c_[LINE, np.arange(SIZE) % 2],
        lambda: (
            cov.Matern12(2, 1, active_dims=[0]) * cov.Coregion(2, B=1 + np.eye(2), active_dims=[1])
        ),
    ),
    "four dimensions": (np.random.default_rng(0).random((SIZE, 4)), lambda: cov.Matern32(4, 1)),
    "in NumPy": (PLANE, lambda: InNumPy(2)),
    "turned axes": (PLANE, lambda: Turned(2, 0.3)),
    "pm.Data": (np.sqrt(LINE), lambda: cov.Matern12(1, pm.Data("length", 0.2))),
    "a matrix of pm.Data": (LINE, lambda: rough() * pm.Data("scale", np.outer(SD, SD))),
}


@pytest.fixture(params=["small", "large"])
def at_each_size(request, monkeypatch):
    if request.param == "large":
        for name, value in {"_MOST_DENSE": 10, "_MOST_TERMS": 30, "_BLOCK_ROWS": 16}.items():
            monkeypatch.setattr(expansions, name, value)
        monkeypatch.setattr("pymc_reliability.inputs.fields.random_field._MOST_FACTORED", 10)


def values_by_normal(model, field):
    function = model_function(model, field.sum())
    return function.physical(np.eye(function.dim))["f"]


@pytest.mark.usefixtures("at_each_size")
@pytest.mark.parametrize(("points", "make"), KERNELS.values(), ids=KERNELS)
def test_a_field_has_the_matrix_that_pymc_gives(points, make):
    with pm.Model() as model:
        factor = values_by_normal(model, pmr.RandomField("f", points, kernel := make()))
    exact = pt.as_tensor(kernel(points)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(factor.T @ factor, exact, atol=2e-4 * exact.max())


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (lambda: rough() * SD, {}, "not symmetric"),
        (lambda: rough() * np.eye(5), {}, "cannot be evaluated on these 49 points"),
        (lambda: rough() * (2 * np.eye(SIZE) - 1), {"terms": 3}, "semi-definite"),
    ],
)
def test_a_kernel_that_is_no_covariance(kernel, options, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        pmr.RandomField("f", LINE, kernel(), **options)


def lognormal_correlation(kernel, sigma, points=LINE):
    """That of the field itself, by the closed form from the covariance of its logarithm."""
    with pm.Model() as model:
        law = pm.LogNormal.dist(np.log(20), sigma)
        field = pmr.RandomField("f", points, kernel, marginal=law, correlation_of="field")
    factor = np.log(values_by_normal(model, field) / 20)
    np.testing.assert_allclose(np.linalg.norm(factor, axis=0), sigma, rtol=1e-4)
    spread = np.sqrt(np.expm1(np.broadcast_to(sigma, len(points)) ** 2))
    return np.expm1(factor.T @ factor) / np.outer(spread, spread)


@pytest.mark.usefixtures("at_each_size")
@pytest.mark.parametrize("sigma", [0.8, np.linspace(0.3, 0.8, SIZE)], ids=["alike", "own"])
def test_the_correlation_of_the_field_itself(sigma):
    found = lognormal_correlation(3 * cov.Matern12(1, 0.5), sigma)
    np.testing.assert_allclose(found, np.exp(-cdist(LINE, LINE) / 0.5), atol=2e-4)


@pytest.mark.usefixtures("at_each_size")
@pytest.mark.parametrize("points", [LINE, LINE**1.2], ids=["grid", "scattered"])
def test_a_smooth_correlation_is_met_as_nearly_as_it_can_be(points):
    found = lognormal_correlation(cov.ExpQuad(1, 0.3), 0.5, points)
    np.testing.assert_allclose(found, np.exp(-((cdist(points, points) / 0.3) ** 2) / 2), atol=0.01)


@pytest.mark.parametrize(
    "law", [lambda: pm.Weibull.dist(0.8, 1 + SD[:2]), lambda: pm.Poisson.dist(0.7), stats.expon]
)
def test_the_field_s_own_correlation_with_other_marginals(law):
    with pm.Model() as model:
        pmr.RandomField("f", [0, 0.7], cov.Matern12(1, 1), marginal=law(), correlation_of="field")
    function = model_function(model, model["f"].sum())
    drawn = function.physical(np.random.default_rng(0).normal(size=(100_000, 2)))["f"]
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(np.exp(-0.7), abs=0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"correlation_of": "pearson"}, 'must be "normal" or "field"'),
        (lambda: {"cov_func": cov.Cosine(1, 2)}, "between -0.3679 and 1"),
        (lambda: {"cov_func": cov.ExpQuad(1, 0.3), "marginal": pm.LogNormal.dist(0, 2)}, "nearest"),
        (lambda: {"cov_func": cov.Matern12(1, pm.Gamma("l", 2, 1))}, "a fixed correlation"),
        (lambda: {"marginal": pm.LogNormal.dist(0, pm.Gamma("s", 2, 1))}, "fixed parameters"),
        (lambda: {"marginal": pm.Cauchy.dist(0, 1)}, "no finite variance"),
    ],
)
def test_a_correlation_that_the_field_cannot_have(arguments, message):
    usual = {"cov_func": rough(), "marginal": pm.LogNormal.dist(), "correlation_of": "field"}
    with pm.Model(), pytest.raises(InputError, match=message):
        pmr.RandomField("f", LINE, **usual | arguments())


MANY = np.random.default_rng(0).random((40_000, 2))
CUBE = np.indices((40, 40, 40)).reshape(3, -1).T
TIMES = np.arange(10.0**6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pmr.RandomField("f", MANY, cov.Matern12(2, 0.1)),
        lambda: pmr.RandomField("f", MANY, cov.Matern12(2, 0.1), terms=20),
        lambda: pmr.RandomField("f", MANY, cov.ExpQuad(2, 0.15)),
        lambda: pmr.RandomField("f", MANY, cov.Matern12(2, pm.Data("length", 0.1))),
        lambda: pmr.RandomField("f", MANY, cov.Matern12(2, 0.1) * MANY[:, :1] * MANY[:, :1].T),
        lambda: pmr.RandomField("f", CUBE, cov.Matern12(3, 30)),
        lambda: pmr.RandomField("f", CUBE, cov.Matern12(3, pm.Gamma("length", 2, 1))),
        lambda: pmr.SpectralProcess("f", TIMES, lambda omega: np.exp(-9 * omega)),
        lambda: pmr.SpectralProcess("f", TIMES, ([0, 1, 2], [1, 1, 0])),
    ],
)
def test_too_large_a_field_is_refused_with_its_size(build, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 100 * 2**20)
    with pm.Model(), pytest.raises(InputError, match=r"'f': .* needs about [\d,.]+ GB"):
        build()


def test_a_smooth_field_needs_room_only_for_its_terms(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 100 * 2**20)
    with pm.Model() as model:
        pmr.RandomField("f", MANY, cov.ExpQuad(2, 2.0))
    assert model["f_normals"].type.shape[0] < 40


def test_the_limit_of_a_job_s_own_control_group_counts(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "memory.max").write_text(str(2**20))
    (tmp_path / "job" / "step" / "memory.max").write_text("max")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory.available_bytes() <= 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_too_large_a_field_is_refused_under_a_real_cap():
    program = (
        "import resource, numpy as np, psutil, pymc as pm, pymc_reliability as pmr\n"
        "field, points = pmr.RandomField, np.random.default_rng(0).random((600_000, 2))\n"
        "cap = psutil.Process().memory_info().vms + 2**30\n"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap))\n"
        "with pm.Model(): field('f', points, pm.gp.cov.Matern12(2, ls=0.1))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert "too rough for a few terms, which needs about" in done.stderr

"""Models that PyMC accepts, written in ways that a batched graph finds awkward."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import Interval
from pytensor.conditional.op import ifelse
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Halved(pytensor.graph.Op):
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def compute(self, x):
        return 2 * x

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(self.compute(inputs[0]) / 4)


def storms():
    return 30 - pm.Gamma("damage", 2, 1, shape=40)[: pm.Poisson("n", 3)].sum()


def positive_part():
    x = pm.Normal("x", shape=2)
    return 4 - pm.Deterministic("kept", x[x > 0]).sum()


def branch():
    x = pm.Normal("x", shape=3)
    return 3 - ifelse(x[0] > 0, x[1], x[2] - 1)


def smooth_maximum():
    return 1000 - pt.log(pt.exp(pm.Normal("x", 800, 50, shape=3)).sum())


def smooth_field(declare):
    x = np.linspace(0, 1, 40)
    return 4 - declare(np.exp(-((x[:, None] - x) ** 2)))[7]


COUNTS = np.arange(1, 40)
EXACT = {
    "censored": (
        lambda: pm.Normal("R", 14, 1.5) - pm.Censored("S", pm.Normal.dist(), 8, None),
        ndtr(-4),
    ),
    "complex": (lambda: 4 - abs(pm.Normal("re") + 1j * pm.Normal("im")), np.exp(-8)),
    "overflow": (smooth_maximum, 3 * ndtr(-4)),
    "an operation of the user's": (lambda: Halved()(pm.Data("d", 6.0)) - pm.Normal("x"), ndtr(-3)),
    # Either alone, with the other below 0, or else the two together.
    "mask": (
        positive_part,
        stats.halfnorm.expect(lambda x: stats.halfnorm.sf(4 - x), ub=14) / 4 + ndtr(-4),
    ),
    "ifelse": (branch, (ndtr(-3) + ndtr(-4)) / 2),
    "median": (lambda: 2 - pt.median(pm.Normal("x", shape=3)), stats.binom.sf(1, 3, ndtr(-2))),
    "sorting": (lambda: 2 - pt.sort(pm.Normal("x", shape=4))[2], stats.binom.sf(1, 4, ndtr(-2))),
    "tiny Dirichlet": (lambda: 0.5 - pm.Dirichlet("x", np.full(3, 0.001))[0], 1 / 3),
    "singular covariance": (
        lambda: smooth_field(lambda c: pm.MvNormal("z", np.zeros(40), c)),
        ndtr(-4),
    ),
    "singular data": (
        lambda: smooth_field(lambda c: pm.MvNormal("z", np.zeros(40), pm.Data("c", c))),
        ndtr(-4),
    ),
    "singular correlation": (
        lambda: smooth_field(
            lambda c: pmr.Marginal("z", pm.Normal.dist(), pmr.GaussianCopula("c", c))
        ),
        ndtr(-4),
    ),
    "a transform that cuts nothing": (
        lambda: 12 - pm.Exponential("x", 1, default_transform=Interval(-1, None)),
        np.exp(-12),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_pf_is_that_of_the_model(name):
    declare, exact = EXACT[name]
    with pm.Model():
        assert_accurate(pmr.estimate(declare(), **QUIET)["estimate"], exact)


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
def test_a_random_count_of_terms():
    """Within three times the RMSE that ``make validate ONLY=random_count`` allows."""
    exact = stats.poisson.pmf(COUNTS, 3) @ stats.gamma.sf(30, 2 * COUNTS)
    with pm.Model():
        assert pmr.estimate(storms(), **QUIET)["estimate"]["pf"] == pytest.approx(exact, rel=0.3)


@pytest.mark.parametrize(
    "declare",
    [
        lambda n: pm.Gamma("x", 2, 1, shape=(n,)),
        lambda n: pm.Normal("x", pt.arange(n)),
        lambda n: pm.MvNormal("x", pt.zeros(n), pt.eye(n)),
        lambda n: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=n),
        lambda n: pm.Truncated("x", pm.Gumbel.dist(0, 1), lower=0, shape=(n,)),
    ],
)
def test_a_random_length_is_refused_with_a_spelling_that_works(declare):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=r"length of.*shape=40\)\[:n\]"):
        pmr.estimate(30 - declare(pm.Poisson("n", 3)).sum(), **QUIET)


@pytest.mark.parametrize(
    ("old", "new", "declare"),
    [
        ([1] * 4, [4] * 4, lambda d: pm.Normal("x", shape=(d.sum(),))),
        (4.0, 16.0, lambda d: pm.Normal("x", shape=(d.astype(int),))),
        (4.0, 16.0, lambda d: pm.Normal("x", pt.zeros_like(pt.arange(d)))),
        ([1.0] * 4 + [0.0] * 12, [1.0] * 16, lambda d: pm.Normal("x", d[d > 0] - 1)),
        (
            4.0,
            16.0,
            lambda d: pm.CustomDist(
                "x", d, dist=lambda d, size: pm.Normal.dist(size=(d.astype(int),)).sum()
            ),
        ),
    ],
)
def test_a_length_follows_its_data(old, new, declare):
    with pm.Model():
        g = 10 - declare(pm.Data("d", old)).sum()
        assert_accurate(pmr.estimate(g, **QUIET)["estimate"], ndtr(-5))
        pm.set_data({"d": new})
        assert_accurate(pmr.estimate(g, **QUIET)["estimate"], ndtr(-2.5))


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda x: 0 * pm.icdf(pm.Normal.dist(0, 2 - x), 0.9),
        lambda x: pt.as_tensor([0.0])[(x > 2).astype(int)],
        lambda x: pytensor.raise_op.Assert()(0 * x, x < 2, x > -99),
        lambda x: pt.zeros(1)[: (x < 2).astype(int)].max(),
    ],
)
def test_one_invalid_row_spoils_only_that_row(spoilt):
    with pm.Model():
        g = 1.5 - pm.Normal("y") + spoilt(pm.Normal("x"))
        dt = pmr.estimate(g, pmr.MonteCarlo(draws=2000), on_error="bound", **QUIET)
    lower = ndtr(-1.5) * ndtr(2)
    assert_accurate(dt["estimate"], [lower, lower + ndtr(-2)])


def test_an_index_out_of_range_is_explained():
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=r"n = [3-9].*out of bounds"):
        pmr.estimate(
            pt.as_tensor([3.0, 2, 1])[pm.Poisson("n", 1)] - pm.Normal("x"), "monte_carlo", **QUIET
        )


@pytest.mark.parametrize(
    "declare",
    [
        lambda t: pm.LogNormal("x", 0, 0.5, default_transform=t),
        lambda t: pm.Uniform("x", 0, 4, default_transform=t),
        lambda t: pm.Gamma("x", 4, 4, transform=t, default_transform=None, shape=2).sum(),
    ],
)
def test_a_transform_that_narrows_a_bounded_family_is_refused(declare):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=r"'x' has a transform.*Truncated"):
        pmr.estimate(3 - declare(Interval(0.5, 2.0)), **QUIET)


@pytest.mark.parametrize("dim", ["point", "sample", "kN/m", "input", "."])
def test_any_name_reaches_a_saved_result(dim, tmp_path):
    with pm.Model(coords={dim: ["left", "right"]}):
        x = pm.Normal("x", dims=dim)
        pm.Deterministic("square", pt.outer(x, x), dims=(dim, dim))
        total = (
            x.sum()
            + pm.Normal("chain")
            + pm.Normal("chain_value", 10)
            + 0 * pm.modelcontext(None)["square"].sum()
        )
        pmr.estimate(16 - total, **QUIET).to_netcdf(tmp_path / "result.nc")
    failure = pmr.load(tmp_path / "result.nc")["failure"]
    assert failure["x"].shape[2:] == (2,) and failure["square"].shape[2:] == (2, 2)
    assert failure["chain_value"].mean() > 9 > failure["chain_value_value"].mean()


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 10**10},
        {"method": pmr.Importance(draws=10**11)},
        {"method": pmr.Line(draws=10**11)},
    ],
)
def test_a_huge_request_is_refused_with_its_size(options):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=r"needs about [\d,.]+ GB"):
        pmr.estimate(3 - pm.Normal("x"), **QUIET | options)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_limit_of_the_process_counts():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
        "from pymc_reliability.core.memory import require_memory\n"
        "require_memory(2**28, 'It', '')"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert "needs about 2.0 GB" in done.stderr

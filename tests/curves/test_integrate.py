import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.estimators.susi.interpolation import interpolate


def assert_close(result, exact):
    assert np.all(np.abs(result["pf"] / exact - 1) < 4 * result["cov"] + 0.01)
    assert np.all(result["cov"] < 0.05)
    assert np.all(
        (result["lower"] <= result["pf"] * 1.0001) & (result["pf"] <= result["upper"] * 1.0001)
    )


@pytest.mark.parametrize(
    ("dist", "twin"),
    [
        (pm.Normal.dist(3, 0.5), stats.norm(3, 0.5)),
        (pm.Normal.dist(2, 1e-4), stats.norm(2, 1e-4)),
        (stats.Normal(mu=3, sigma=0.5), stats.norm(3, 0.5)),
        (pm.Gumbel.dist(1, 0.2), stats.gumbel_r(1, 0.2)),
        (pm.Uniform.dist(0, 10), stats.uniform(0, 10)),
        (pm.Wald.dist(mu=1, lam=3), stats.invgauss(1 / 3, scale=3)),
        (pm.Truncated.dist(pm.Normal.dist(2, 2), 0, 4), stats.truncnorm(-1, 1, 2, 2)),
        (pm.math.exp(pm.Normal.dist(1, 0.1)), stats.lognorm(0.1, scale=np.e)),
        (pm.Binomial.dist(10, 0.1), stats.binom(10, 0.1)),
    ],
)
def test_pymc_and_scipy_laws_match_quadrature(line_curve, dist, twin):
    if hasattr(twin, "pmf"):
        exact = twin.expect(lambda y: ndtr(y - 6))
    else:
        ends = twin.ppf(1e-11), twin.isf(1e-11)
        exact = integrate.quad(lambda y: twin.pdf(y) * ndtr(y - 6), *ends, epsabs=0, limit=200)[0]
    result = pmr.integrate(line_curve, dist)
    assert_close(result, exact)
    assert result["pf"] == pytest.approx(float(pmr.integrate(line_curve, twin)["pf"]), rel=1e-4)


def test_censored_and_tabulated_laws_keep_their_atoms(line_curve):
    capped = stats.norm(3, 0.5).expect(lambda y: ndtr(min(y, 3) - 6))
    assert_close(
        pmr.integrate(line_curve, pm.Censored.dist(pm.Normal.dist(3, 0.5), None, 3)), capped
    )
    table = stats.rv_discrete(values=([0.5, 2.25], [0.9, 0.1]))
    assert_close(pmr.integrate(line_curve, table), 0.9 * ndtr(-5.5) + 0.1 * ndtr(-3.75))


def test_fixed_values_read_the_curve(line_curve):
    on_grid = line_curve["estimate"]["pf"].isel(y=[0, 37, 100])
    result = pmr.integrate(line_curve, on_grid["y"].values)
    np.testing.assert_allclose(result["pf"], on_grid, rtol=1e-9)


@pytest.mark.parametrize("family", [pm.Normal.dist, stats.norm])
def test_arrays_of_parameters(line_curve, family):
    mean, sd = np.linspace(3, 5, 4), np.array([0.1, 0.3, 0.5])
    result = pmr.integrate(line_curve, family(mean[:, None], sd), coords={"mean": mean, "sd": sd})
    assert result["pf"].dims == ("mean", "sd")
    assert_close(result, ndtr((mean[:, None] - 6) / np.hypot(1, sd)))


@pytest.mark.parametrize("mean", [-2.0, 9.0])
def test_mass_outside_the_span_that_matters_is_reported(mean):
    with pm.Model():
        g = pm.Deterministic("g", 12 - pm.Data("y", 0.0) - 2 * pm.Normal("u"))
        dt = pmr.pf_curve(g, given="y", span=(0, 8), random_seed=1, progressbar=False)
    with pytest.warns(pmr.ReliabilityWarning, match="mass outside that span matters"):
        result = pmr.integrate(dt, stats.norm(mean, 1))
    assert result.attrs["status"] == "outside_span"
    assert result["lower"] < ndtr((mean - 12) / np.sqrt(5)) < result["upper"]
    assert result["cov"] > 0.2


def test_harmless_mass_outside_is_not_reported(line_curve):
    assert pmr.integrate(line_curve, stats.norm(2, 2)).attrs["status"] == "ok"


def test_the_curves_own_warning_is_passed_on():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning):
        g = pm.Deterministic("g", 2 + pm.Data("y", 0.0) ** 2 - pm.Normal("u"))
        dt = pmr.pf_curve(g, given="y", span=(-1, 1), random_seed=1, progressbar=False)
    with pytest.warns(pmr.ReliabilityWarning, match="not monotone"):
        assert pmr.integrate(dt, 0.5).attrs["status"] == "not_monotone"


@pytest.mark.parametrize(
    ("dist", "message"),
    [
        (stats.norm, "freeze it"),
        (stats.norm(0, -1), "invalid parameters"),
        (pm.Normal.dist(0, np.array([1, -1])), "invalid parameters"),
        (pm.Normal.dist(pm.Normal.dist()), "random parameters"),
        (pm.MvNormal.dist(np.zeros(2), np.eye(2)), "univariate"),
        (pm.Normal, "must be a PyMC distribution"),
        (np.nan, "finite numbers"),
        ([], "empty"),
    ],
)
def test_bad_distributions(line_curve, dist, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.integrate(line_curve, dist)


def test_bad_trees_and_labels(line_curve):
    with pm.Model():
        dt = pmr.estimate(
            pm.Deterministic("g", 2 - pm.Normal("u")), random_seed=1, progressbar=False
        )
    with pytest.raises(pmr.ReliabilityError, match="holds no curve"):
        pmr.integrate(dt, 1.0)
    with pytest.raises(pmr.ReliabilityError, match="label each axis"):
        pmr.integrate(line_curve, [1.0, 2.0], coords={"case": ["one"]})


@pytest.mark.parametrize("seed", range(10))
def test_interpolation_is_monotone_through_any_falling_nodes(seed):
    rng = np.random.default_rng(seed)
    y = np.cumsum(rng.lognormal(0, 2, 9))
    log_q = -np.cumsum(rng.lognormal(-1, 2, 9) * (rng.random(9) < 0.7))
    np.testing.assert_allclose(interpolate(y, log_q, y), log_q, atol=1e-9)
    assert np.diff(interpolate(y, log_q, np.linspace(y[:-1], y[1:], 30).T.ravel())).max() < 1e-9

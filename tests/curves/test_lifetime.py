import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from tests.accuracy import SUBSET, assert_accurate, assert_unbiased

QUIET = {"random_seed": 1, "progressbar": False}
YEARS = [1, 10, 20, 30, 40, 50]
# For tests of what is done with a tail, whose own error should not hide a fault.
FINE = pmr.Subset(draws=20_000)


def tail_of(variable, method="auto", **options):
    with pm.Model():
        return pmr.tail_cdf(variable(), method, **QUIET | options)


def normal():
    return pm.Normal("R", 10, 1)


def assert_close(estimate, exact, max_cov=0.12):
    """The manual has an RMSE of up to 0.07 for the slab. The slack is for interpolation."""
    assert_accurate(estimate, exact, max_cov, slack=0.01)


@pytest.mark.parametrize("method", ["auto", "importance"])
@pytest.mark.parametrize(("tail", "sign"), [("lower", 1), ("upper", -1)])
def test_tail_of_a_normal(method, tail, sign):
    estimate = tail_of(normal, method, tail=tail, p_min=1e-9)["estimate"]
    assert_close(
        estimate, ndtr(sign * (estimate["R"].values - 10)), SUBSET if method == "auto" else 0.06
    )
    assert estimate["pf"].min() < (1.001e-9 if method == "auto" else 1e-7)
    assert estimate["pf"].max() > 0.9
    assert np.all(sign * np.diff(estimate["pf"]) >= 0)


def test_tail_is_unbiased_and_covers():
    with pm.Model():
        x = pm.Deterministic("x", pm.Exponential("e", 1, shape=5).sum())
        trees = [
            pmr.tail_cdf(x, p_min=1e-6, tail="upper", **QUIET | {"random_seed": s})
            for s in range(16)
        ]
    exact = stats.gamma(5).sf([10, 20])
    results = xr.concat([pmr.integrate(dt, [10, 20]) for dt in trees], "seed")
    ratios = results["pf"].values / exact
    assert_unbiased(ratios, np.array([0.1, 0.25]))
    assert results["cov"].max() < SUBSET
    assert np.mean(np.abs(np.log(ratios)) < 2 * results["cov"].values) > 0.8


def test_tail_of_a_discrete_variable_has_steps():
    dt = tail_of(lambda: pm.Poisson("n", 30), FINE, p_min=1e-6)
    at = np.array([12, 12.9, 13, 25, 25.5])
    result = pmr.integrate(dt, at)
    assert_close(result, stats.poisson(30).cdf(at), 0.2)
    assert result["pf"][0] == pytest.approx(float(result["pf"][1]), rel=0.01)


def test_the_levels_of_a_default_tail_can_be_plotted():
    plot = pmr.plot_levels(tail_of(normal, p_min=1e-5))
    [axes] = plot.viz["figure"].item().axes
    assert axes.collections[0].get_offsets()[:, 1].min() < 1e-3


def test_a_value_that_is_nearly_always_the_same_has_its_tail():
    dt = tail_of(lambda: pm.Deterministic("x", pt.minimum(pm.Normal("u"), -4.5)), p_min=1e-9)
    assert dt.attrs["status"] == "ok"
    assert float(pmr.integrate(dt, -5.0)["pf"]) == pytest.approx(ndtr(-5), rel=0.2)


def test_tail_that_ends_in_an_atom_says_so():
    with pytest.warns(pmr.ReliabilityWarning, match="No value was found beyond x = -3"):
        dt = tail_of(lambda: pm.Deterministic("x", pt.maximum(pm.Normal("u"), -3)))
    assert dt.attrs["status"] == "stalled"
    assert_close(dt["estimate"].isel(x=0), ndtr(-3), 0.35)


def test_auto_recovers_a_tail_that_descent_misses():
    def trap():
        u = pm.Normal("u", shape=2)
        return pm.Deterministic(
            "x", pt.minimum(u[0] + 6, 6 * (1 - (pt.maximum(u[1], 0) / 4.5) ** 30))
        )

    assert_close(pmr.integrate(tail_of(trap, p_min=1e-9), 0.0), 3.3986e-6)


def test_tail_of_a_variable_that_may_be_infinite():
    def censored():
        u = pm.Normal("u")
        return pm.Deterministic("x", pt.switch(u > 1, np.inf, u))

    assert_close(pmr.integrate(tail_of(censored, p_min=1e-6), -3.0), ndtr(-3), 0.35)


def test_tail_keeps_to_the_cap():
    dt = tail_of(normal, max_evals=5000, target_cov=None, p_min=1e-6)
    assert 4000 < dt["estimate"]["n_evals"] <= 5000


def test_static_slab(slab_tail):
    load = pmr.from_moments(None, pm.Gumbel, mean=0.02166, cov=0.1)
    assert_close(pmr.integrate(slab_tail, load), 9.321e-7)


def test_slab_with_time_effects(slab_life):
    estimate = slab_life["estimate"].sel(year=[10, 30, 40, 50])
    assert_close(estimate.sel(measure="yearly"), [1.0694e-8, 7.8793e-7, 1.3341e-5, 3.2451e-4])
    assert_close(estimate.sel(measure="cumulative", year=50), 1.1638e-3)
    assert estimate["cov"].max() < 0.1
    ratio = estimate["pf"].sel(measure="given_survival") / estimate["pf"].sel(measure="yearly")
    assert 1 - ratio[-1] == pytest.approx(1 - 3.2238 / 3.2451, rel=0.15)
    assert slab_life["states"]["mean"].sel(year=30) == pytest.approx(0.01787, rel=1e-3)


@pytest.mark.parametrize(
    ("power", "exact"),
    [
        (1, [1.122e-3, 1.512e-3, 2.111e-3, 2.913e-3, 3.954e-3, 5.27e-3]),
        (0, [9.465e-3, 6.668e-3, 5.386e-3, 4.622e-3, 4.096e-3, 3.703e-3]),
        (-1, [0.05838, 0.01959, 9.839e-3, 5.529e-3, 3.241e-3, 1.933e-3]),
    ],
)
def test_survival_effect(slab_tail, power, exact):
    means = 0.035 * 1.00267 ** (power * (np.arange(1, 51) - 50))
    life = pmr.lifetime(slab_tail, pmr.from_moments(None, pm.Gumbel, mean=means, cov=0.1), years=50)
    assert_close(life["estimate"].sel(measure="given_survival", year=YEARS), exact)


def test_measures_agree_with_each_other_and_with_integrate(slab_tail, slab_life):
    pf = slab_life["estimate"]["pf"]
    survival = np.cumsum(np.log1p(-pf.sel(measure="given_survival")))
    np.testing.assert_allclose(-np.expm1(survival), pf.sel(measure="cumulative"), rtol=1e-6)
    state = pmr.from_moments(None, pm.Gumbel, mean=slab_life["states"]["mean"].values, cov=0.14388)
    np.testing.assert_allclose(
        pmr.integrate(slab_tail, state)["pf"], pf.sel(measure="yearly"), rtol=1e-3
    )


def test_nothing_cancels_far_below_rounding():
    dt = tail_of(lambda: pm.Normal("R", 20, 1), FINE, p_min=1e-22)
    life = pmr.lifetime(dt, [stats.norm(15, 2), stats.norm(2, 2)], years=2)
    second = life["estimate"].sel(year=2)
    assert_close(second.sel(measure="yearly"), ndtr(-18 / np.sqrt(5)))
    capacity = np.linspace(5, 30, 2001)
    alive = stats.norm(20, 1).pdf(capacity) * stats.norm(15, 2).cdf(capacity)
    exact = alive @ stats.norm(2, 2).sf(capacity) / alive.sum()
    assert_close(second.sel(measure="given_survival"), exact)


def test_a_fixed_load_is_a_proof_load():
    life = pmr.lifetime(tail_of(normal, FINE), 7.0, years=3, load_growth=[1, 0.9, 1.1])
    pf = life["estimate"].sel(measure="given_survival")
    assert pf["pf"][1] == 0
    assert_close(pf.sel(year=3), (ndtr(-2.3) - ndtr(-3)) / ndtr(3))


@pytest.mark.parametrize("capacity", [14.0, stats.norm(15, 1)])
def test_a_demand_is_renewed_each_year(capacity):
    life = pmr.lifetime(
        tail_of(normal, FINE, tail="upper"), capacity=capacity, years=20, curing=[1.01] * 20
    )
    values = np.linspace(8, 22, 1401) if hasattr(capacity, "pdf") else np.array([capacity])
    weights = capacity.pdf(values) if hasattr(capacity, "pdf") else np.ones(1)
    exact = np.average(1 - ndtr(1.01 * values - 10) ** 20, weights=weights)
    assert_close(life["estimate"].sel(measure="cumulative", year=20), exact)


def test_a_curve_given_the_load_serves_too(line_curve):
    life = pmr.lifetime(line_curve, stats.norm(2, 0.3), years=1)
    assert_close(life["estimate"], ndtr(-4 / np.hypot(1, 0.3)))


def test_a_short_tail_is_reported():
    with pytest.warns(pmr.ReliabilityWarning, match="lower p_min"):
        life = pmr.lifetime(tail_of(normal, p_min=1e-3), stats.norm(5, 0.3), years=2)
    assert life.attrs["status"] == "outside_span"
    assert life["posterior"]["pf"].quantile(0.975) > 1e-4


def test_lifetime_saves_and_summarises(slab_life, tmp_path):
    slab_life.to_netcdf(tmp_path / "life.nc")
    table = pmr.summary(pmr.load(tmp_path / "life.nc"))
    row = table.loc["cumulative", 50]
    assert row["eti95_lb"] < row["pf"] < row["eti95_ub"]
    assert len(table) == 150


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"years": 0}, "years must be"),
        ({"load": None}, "Pass load="),
        ({"capacity": 1.0}, "Pass load="),
        ({"load": stats.norm([1, 2], 1)}, "one for each of the 3 years"),
        ({"load_growth": 0.01}, "function of time"),
        ({"curing": [1, 1]}, "array of 3 factors"),
        ({"deterioration": lambda t: 1 - t / 2}, "at t = 2 it is 0"),
    ],
)
def test_bad_lifetimes(slab_tail, options, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.lifetime(slab_tail, **{"load": 0.03, "years": 3} | options)


@pytest.mark.parametrize(
    ("options", "message"), [({"tail": "left"}, "tail must be"), ({"p_min": 2}, "p_min must")]
)
def test_bad_tails(options, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        tail_of(normal, **options)


def test_fifty_year_load_becomes_the_one_year_load():
    fifty = pmr.from_moments(None, pm.Gumbel, mean=0.02166, cov=0.1, shape=2)
    one = pmr.change_reference_period(fifty, from_period=50, to_period=1)
    with pm.Model() as model:
        g = pm.Deterministic("g", 0.03 - model.register_rv(one, "S").max())
        pf = pmr.estimate(g, **QUIET)["estimate"]
    scale = 0.01505 * 0.14388 * np.sqrt(6) / np.pi
    assert_close(pf, 2 * stats.gumbel_r(0.01505 - np.euler_gamma * scale, scale).sf(0.03))


@pytest.mark.parametrize(
    "law",
    [
        stats.gumbel_r(3, scale=2),
        stats.invweibull(4, 1, 2),
        stats.weibull_max(c=3, loc=9, scale=2),
        stats.genextreme(0.2, 3, 2),
        stats.genextreme(0.0, 3),
    ],
)
def test_a_longer_period_raises_the_cdf_to_a_power(law):
    longer, x = pmr.change_reference_period(law, from_period=2, to_period=15), law.ppf([0.5, 0.99])
    np.testing.assert_allclose(longer.cdf(x), law.cdf(x) ** 7.5)


@pytest.mark.parametrize(
    ("law", "period", "message"),
    [(pm.Weibull.dist(2, 1), 1, "law of maxima"), (stats.gumbel_r(), 0, "above 0")],
)
def test_bad_reference_periods(law, period, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.change_reference_period(law, from_period=50, to_period=period)

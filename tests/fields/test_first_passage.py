import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.cli import main
from pymc_reliability.errors import InputError
from validation.process_problems import DECAY, decaying_resistance
from validation.tools import replicate

QUIET = {"random_seed": 1, "progressbar": False}
YEARLY = QUIET | {"continuous": False}


def by_each_time(limits, per_time=1):
    return -np.expm1(per_time * np.cumsum(stats.norm.logcdf(limits)))


def test_the_decaying_resistance_at_its_four_times():
    model = decaying_resistance()

    def run(seed):
        dt = pmr.first_passage("margin", model=model, random_seed=seed, progressbar=False)
        assert (np.diff(dt.posterior["pf"]) >= 0).all() and (np.diff(dt.estimate["pf"]) >= 0).all()
        return dt.sel(time=list(DECAY))

    found = replicate(run, np.array(list(DECAY.values())), 20)
    assert (found.rmse < 0.1).all() and (found.coverage >= 0.8).all() and not found.warned.any()
    assert found.n_evals.max() <= 20_000


@pytest.fixture(scope="module")
def falling():
    """Independent loads at two places, against a limit that falls for 80 years."""
    limits = np.linspace(6, 3, 80)
    with pm.Model(coords={"year": 2000 + 2 * np.arange(80), "place": ["a", "b"]}):
        loads = pm.Normal("load", dims=("year", "place"))
        margin = pm.Deterministic("margin", limits[:, None] - loads, dims=("year", "place"))
        return limits, pmr.first_passage(margin, dim="year", **YEARLY)


def test_early_values_are_as_accurate_as_late_ones(falling):
    limits, dt = falling
    exact = by_each_time(limits, 2)
    np.testing.assert_allclose(dt.estimate["pf"][exact > 1e-8], exact[exact > 1e-8], rtol=0.3)
    assert dt.attrs["status"] == "ok" and dt.estimate["year"][-1] == 2158


def test_the_hazard_is_a_rate_for_each_unit_of_time(falling):
    limits, dt = falling
    ratio = dt["hazard"]["rate"].values[10:] / stats.norm.sf(limits[10:])
    assert np.median(ratio) == pytest.approx(1, abs=0.15) and np.abs(np.log(ratio)).max() < 0.8


def test_it_is_saved_plotted_and_reported(falling, tmp_path):
    falling[1].to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    assert main(["report", str(tmp_path / "result.nc")]) == 0
    assert "hazard rate" in (tmp_path / "result.html").read_text()


@pytest.mark.parametrize("method", ["auto", "subset", "monte_carlo"])
def test_a_black_box_with_dates(method):
    limits, days = np.array([2.6, 2.0, 1.9, 1.2]), pd.date_range("2030-01-01", periods=4)
    solver = pmr.blackbox(lambda x: limits - x, vectorized=True, outputs=[(4,)])
    with pm.Model():
        dt = pmr.first_passage(solver(pm.Normal("x", shape=4)), method, t=days, **YEARLY)
    np.testing.assert_allclose(dt.estimate["pf"], by_each_time(limits), rtol=0.2)


def test_the_cap_holds_and_a_curve_cut_short_says_so():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="earliest values are rough"):
        margin = np.linspace(6, 2, 80) - pm.Normal("x", shape=80)
        dt = pmr.first_passage(margin, max_evals=1500, **YEARLY)
    assert dt.estimate["n_evals"] <= 1500


def test_nothing_failing_gives_a_bound():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="upper bound"):
        dt = pmr.first_passage(2 - pm.Uniform("x", shape=3), "monte_carlo", max_evals=500, **QUIET)
    assert dt.attrs["status"] == "no_failures" and pmr.summary(dt)["pf_is_upper_bound"].all()


def test_the_command(tmp_path, capsys):
    (file := tmp_path / "model.py").write_text(
        "from validation.process_problems import decaying_resistance as build_model"
    )
    assert main(["run", str(file), "--verb", "first_passage", "--variable", "margin"]) == 0
    assert "by each time" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("margin", "options", "message"),
    [
        (lambda x: x.min(), {}, "is a scalar"),
        (lambda x: x > 0, {}, "true or false"),
        (lambda x: x[:, None] * x, {}, "several axes"),
        (lambda x: x, {"t": [0, 2, 1]}, "3 rising"),
        (lambda x: x, {"dim": "hour"}, "not one of the dims"),
        (lambda x: x, {"method": "form"}, "cannot tell when"),
    ],
)
def test_what_cannot_work_is_refused(margin, options, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        pmr.first_passage(margin(pm.Normal("x", shape=3)), **options, **QUIET)

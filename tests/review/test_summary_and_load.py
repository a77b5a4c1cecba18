import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_reliability as pmr
from pymc_reliability.results.tree import assemble, estimate_group, posterior_group


def tree(pf, cov, draws, coords):
    groups = {
        "estimate": estimate_group(pf, cov, 12_345, coords),
        "posterior": posterior_group(draws, coords),
    }
    return assemble(groups, {"kind": "made up", "question": "Q?", "limit_state": "g"}, (), ())


def test_a_small_pf_is_never_shown_as_zero(by_auto):
    table = pmr.summary(by_auto)
    with pd.option_context("display.precision", 2):
        for text in (repr(table), table._repr_html_(), repr(table[["pf"]])):
            assert f"{float(by_auto['estimate']['pf']):.4g}" in text
    assert "central 95%" in repr(table)


def test_the_interval_is_the_one_asked_for(by_auto):
    table = pmr.summary(by_auto, ci_prob=0.5)
    ends = np.quantile(by_auto["posterior"]["pf"], [0.25, 0.75])
    assert list(table[["eti50_lb", "eti50_ub"]].iloc[0]) == list(ends)
    with pytest.raises(pmr.ReliabilityError, match="ci_prob"):
        pmr.summary(by_auto, ci_prob=95)


def test_an_upper_bound_is_marked_as_one(unseen, by_auto):
    table = pmr.summary(unseen)
    assert table["pf_is_upper_bound"].item()
    assert f"< {table['pf'].item():.4g}" in repr(table)
    assert "Warning: " in repr(table)
    assert "<" not in repr(pmr.summary(by_auto))


def test_a_lower_bound_of_zero_is_an_ordinary_row():
    draws = np.full((100, 2), [np.finfo(float).tiny, 0.2])
    dt = tree([0.0, 0.2], [0.0, 0.0], draws, {"bound": ["lower", "upper"]})
    assert list(pmr.summary(dt).loc["lower", ["pf", "eti95_lb", "eti95_ub"]]) == [0, 0, 0]
    assert pmr.plot_pf(dt).viz["plot"]["panel_0"].item().get_xlim()[0] > 1e-3


def test_a_long_curve_is_printed_thinned_but_kept_whole():
    t = np.linspace(0, 50, 501)
    pf = 10 ** (-8 + t / 10)
    table = pmr.summary(tree(pf, 0 * t + 0.1, np.tile(pf, (10, 1)), {"t": t}))
    lines = repr(table).splitlines()
    assert len(table) == 501
    assert len(lines) < 40
    assert {"0", "25", "50"} < {line.split()[0] for line in lines}
    assert sum("12,345" in line for line in lines) == 1


def test_a_saved_result_comes_back_the_same_and_its_file_is_closed(by_subset, tmp_path):
    by_subset.to_netcdf(tmp_path / "a.nc")
    loaded = pmr.load(tmp_path / "a.nc")
    loaded.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(loaded, by_subset)
    pd.testing.assert_frame_equal(pmr.diagnose(loaded), pmr.diagnose(by_subset))


def test_reading_a_result_needs_no_pymc(by_auto, tmp_path):
    by_auto.to_netcdf(tmp_path / "a.nc")
    code = (
        "import sys, pymc_reliability as pmr; dt = pmr.load('a.nc'); pmr.summary(dt);"
        "pmr.diagnose(dt); sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"format_version": 99}, "format version 99.*Upgrade"),
        ({"format_version": "one"}, "damaged"),
        ({"inference_library": "pymc"}, "not a result"),
        ({"warnings": "[{"}, "damaged"),
        ({"warnings": "[1]"}, "damaged"),
        ({"settings": "3"}, "damaged"),
    ],
)
def test_load_refuses_bad_attributes(unseen, tmp_path, attrs, message):
    dt = unseen.copy()
    dt.attrs = dt.attrs | attrs
    dt.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.load(tmp_path / "a.nc")


def test_load_names_what_is_missing(unseen, tmp_path):
    dt = unseen.drop_nodes("posterior")
    dt["estimate"] = dt["estimate"].to_dataset().drop_vars("cov")
    dt.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(pmr.ReliabilityError, match="lacks estimate/cov, posterior"):
        pmr.load(tmp_path / "a.nc")


@pytest.mark.parametrize("kept", [0, 0.001, 0.3, 0.99])
def test_load_refuses_a_file_that_was_cut_short(unseen, tmp_path, kept):
    path = tmp_path / "a.nc"
    unseen.to_netcdf(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(pmr.ReliabilityError, match="damaged"):
        pmr.load(path)


def test_load_refuses_what_is_no_result(tmp_path, by_auto):
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(tmp_path / "other.nc")
    cases = {"not a result": tmp_path / "other.nc", "no file": tmp_path, "takes the path": by_auto}
    for message, argument in cases.items():
        with pytest.raises(pmr.ReliabilityError, match=message):
            pmr.load(argument)


@pytest.mark.parametrize("reader", ["summary", "diagnose", "plot_pf", "plot_levels"])
def test_readers_refuse_a_single_group(by_auto, reader):
    with pytest.raises(pmr.ReliabilityError, match="not a result"):
        getattr(pmr, reader)(by_auto["posterior"])

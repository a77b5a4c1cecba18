"""Results saved by earlier releases must open for good. scripts/write_fixtures.py makes them."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from scipy.stats import norm

import pymc_reliability as pmr
from pymc_reliability.cli.arguments import VERBS
from pymc_reliability.errors import InputError
from pymc_reliability.reporting.record import record
from scripts import write_fixtures
from tests.accuracy import assert_accurate

FILES = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*/*.nc"))
ENDS = norm.cdf([-3.7, -3.3])
# The answers that have a closed form.
EXACT = {
    "estimate": norm.cdf(-3.5),
    "estimate-subset": norm.cdf(-3.5),
    "estimate-active": norm.cdf(-3.5),
    "estimate-nuts": norm.cdf(-3.5 / (1 + 0.3**2 / 4) ** 0.5),
    "estimate-system": norm.cdf(-3.5) + norm.cdf(-3.7),
    "bounds-random-set": ENDS,
    "bounds-parametric": ENDS,
    "pf_function": norm.cdf(-3.5),
}
DOUBTED = {"estimate-form", "estimate-no-failures"}
WITHOUT_FAILURES = {
    "estimate-form",
    "estimate-no-failures",
    "lifetime",
    "pf_curve",
    "pf_posterior",
    "tail_cdf",
}
# What each kind of result must draw besides plot_pf and plot_failures.
# Every other plot must refuse it.
PLOTS = {
    "bounds-parametric": {"plot_pf_function"},
    "bounds-random-set": {"plot_exceedance"},
    "estimate": {"plot_sensitivity"},
    "estimate-active": {"plot_learning"},
    "estimate-field": set(),
    "estimate-nuts": {"plot_updating"},
    "estimate-data": {"plot_updating"},
    "estimate-failed-evaluations": set(),
    "estimate-form": set(),
    "estimate-no-failures": set(),
    "estimate-posterior": {"plot_updating"},
    "estimate-subset": {"plot_levels"},
    "estimate-system": {"plot_modes"},
    "first_passage": {"plot_first_passage"},
    "lifetime": {"plot_levels", "plot_lifetime", "plot_states", "plot_time_effects"},
    "membership": {"plot_membership"},
    "pf_curve": {"plot_curve", "plot_states"},
    "pf_function": {"plot_pf_function"},
    "pf_posterior": {"plot_calibrated", "plot_updating"},
    "system_bounds": {"plot_modes"},
    "system_bounds-intervals": {"plot_modes"},
    "tail_cdf": {"plot_curve", "plot_levels", "plot_states"},
}
for kind in PLOTS.keys() - WITHOUT_FAILURES:
    PLOTS[kind].add("plot_failures")


@pytest.fixture(scope="module", params=FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def saved(request):
    plt.switch_backend("agg")
    return request.param.stem, pmr.load(request.param)


def test_the_present_format_has_a_file_of_each_kind():
    assert {path.stem for path in write_fixtures.FOLDER.glob("*.nc")} == set(write_fixtures.RESULTS)
    assert {name.split("-")[0] for name in write_fixtures.RESULTS} == {*VERBS, "lifetime"}


def test_it_is_summarised_and_diagnosed(saved):
    name, dt = saved
    table, checks = pmr.summary(dt), pmr.diagnose(dt)
    assert dt.attrs["kind"] == name.split("-")[0]
    assert len(table) == dt["estimate"]["pf"].size
    if name in EXACT:
        assert_accurate(table, EXACT[name], 0.16 if name == "estimate-subset" else 0.05)
    assert (checks["verdict"] != "ok").any() == (name in DOUBTED)
    assert json.loads(json.dumps(record(dt), allow_nan=False))["status"] == dt.attrs["status"]


def test_it_is_reported(saved, tmp_path):
    page = pmr.report(saved[1], tmp_path / "page.html").read_text(encoding="utf-8")
    assert "data:image/png" in page
    assert ("Every check passed" in page) == (saved[0] not in DOUBTED)


@pytest.mark.parametrize("backend", ["bokeh", "plotly"])
def test_its_plots_work_on_the_other_backends(saved, backend):
    name, dt = saved
    for plot in sorted({"plot_pf", *PLOTS[name]}):
        assert getattr(pmr, plot)(dt, backend=backend).backend == backend


def test_the_plots_of_other_kinds_refuse_it(saved):
    name, dt = saved
    plots = {each for each in pmr.__all__ if each.startswith("plot_")}
    for plot in sorted(plots - {"plot_pf", "plot_input", *PLOTS[name]}):
        with pytest.raises(InputError):
            getattr(pmr, plot)(dt, backend="none")

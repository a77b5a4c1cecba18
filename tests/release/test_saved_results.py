"""Results saved by earlier releases must open for good. scripts/write_fixtures.py makes them."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

import pymc_reliability as pmr
from pymc_reliability.cli.arguments import VERBS
from pymc_reliability.errors import InputError
from pymc_reliability.reporting.record import record
from scripts import write_fixtures

FILES = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*/*.nc"))
ENDS = norm.cdf([-3.7, -3.3])
# The answers that have a closed form.
EXACT = {
    "estimate": norm.cdf(-3.5),
    "estimate-subset": norm.cdf(-3.5),
    "estimate-system": norm.cdf(-3.5) + norm.cdf(-3.7),
    "bounds-random-set": ENDS,
    "bounds-parametric": ENDS,
    "pf_function": norm.cdf(-3.5),
}
DOUBTED = {"estimate-form", "estimate-no-failures"}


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
        assert np.all(np.abs(np.log(table["pf"] / EXACT[name])) < 4 * table["cov"])
    assert (checks["verdict"] != "ok").any() == (name in DOUBTED)
    assert json.loads(json.dumps(record(dt), allow_nan=False))["status"] == dt.attrs["status"]


def test_it_is_reported(saved, tmp_path):
    page = pmr.report(saved[1], tmp_path / "page.html").read_text(encoding="utf-8")
    assert "data:image/png" in page
    assert ("Every check passed" in page) == (saved[0] not in DOUBTED)


@pytest.mark.parametrize("backend", ["bokeh", "plotly"])
def test_its_plots_work_on_the_other_backends(saved, backend):
    drawn = []
    for name in pmr.__all__:
        if name.startswith("plot_") and name != "plot_input":
            try:
                drawn.append((name, getattr(pmr, name)(saved[1], backend=backend).backend))
            except InputError:  # it is for another kind
                continue
    assert ("plot_pf", backend) in drawn

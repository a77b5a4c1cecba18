import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from models import front_axle, linear_gaussian

matplotlib.use("agg")
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def function(tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "axle.nc"
    pmr.pf_function("g", model=front_axle.build_model(), **QUIET).to_netcdf(path)
    return pmr.load(path)


@pytest.fixture(scope="module")
def cuts():
    return pmr.membership("g", [0, 0.5, 1], model=linear_gaussian.build_model(), **QUIET)


def test_curve_shows_pf_at_with_the_other_interval_at_its_centre(function):
    axes = pmr.plot_pf_function(function, var_names="mu_t").get_target("panel_0", {})
    x, y = axes.lines[0].get_data()
    exact = pmr.pf_at(function, {"mu_a": 12, "mu_t": x}, model=front_axle.build_model())
    np.testing.assert_allclose(y, exact["pf"])
    assert axes.get_yscale() == "log"


@pytest.mark.parametrize("names", [["mu_a", "mu_t"], ["mu_t", "mu_a"]])
def test_map_has_its_axes_the_right_way_round(function, names):
    collection = pmr.plot_pf_function(function, var_names=names)
    contours = collection.viz["surface"]["panel_0"].values[0]
    across, up = contours.allsegs[2][0].T
    found = pmr.pf_at(function, {names[0]: across, names[1]: up}, model=front_axle.build_model())
    low, high = contours.levels[2:4]
    assert (np.abs(np.log10(found["pf"]) - (low + high) / 2) < 0.6 * (high - low)).all()


def test_membership_outline(cuts):
    collection = pmr.plot_membership(cuts)
    x, alpha = collection.viz["membership"]["panel_0"].values[0].get_data()
    np.testing.assert_array_equal(x, np.sort(cuts["estimate"]["pf"].values.ravel()))
    assert list(alpha) == [0, 0.5, 1, 1, 0.5, 0]
    assert collection.get_target("panel_0", {}).get_xscale() == "log"


@pytest.mark.parametrize("backend", ["bokeh", "plotly", "none"])
def test_other_backends(function, cuts, backend):
    assert "error" in pmr.plot_pf_function(function, backend=backend).viz.children
    assert "band" in pmr.plot_pf_function(function, var_names="mu_a", backend=backend).viz.children
    assert "surrogate" in pmr.plot_membership(cuts, backend=backend).viz.children


def test_thin_support_is_marked():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning):
        g = 9 - pm.Normal("x", pmr.Interval("a", 0, 6), 0.5) - pm.Normal("y")
        dt = pmr.pf_function(g, max_evals=5000, **QUIET)
    assert "few_samples" in pmr.plot_pf_function(dt).viz.children


def test_wrong_result_or_name(function, cuts):
    with pytest.raises(pmr.ReliabilityError, match="no membership function"):
        pmr.plot_membership(function)
    with pytest.raises(pmr.ReliabilityError, match="no function of hyper-parameters"):
        pmr.plot_pf_function(cuts)
    with pytest.raises(pmr.ReliabilityError, match="'b' is not a hyper-parameter"):
        pmr.plot_pf_function(function, var_names="b")

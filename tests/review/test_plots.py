import arviz as az
import numpy as np
import pytest
from arviz_plots import PlotCollection

import pymc_reliability as pmr
from pymc_reliability.plots.canvas import Panel, render

BACKENDS = ["matplotlib", "bokeh", "plotly", "none"]
X = np.linspace(1, 10, 10)


def curve():
    panel = Panel("x", "pf", log_y=True, x_ticks=["a", "b"])
    panel.add("curve", "line", X, 10**-X, color="C0", linestyle="--", label="curve")
    panel.add("band", "fill_between_y", X, 0 * X, 10**-X, color="k", alpha=0.3)
    panel.add("target", "hline", 1e-4, color="C1", label="target")
    return panel


def heat_map():
    panel = Panel("x", "y")
    z = np.add.outer(X, X[:7])
    panel.add("map", "contourf", X, X[:7], z, levels=np.arange(2, 18), cmap="viridis_r", label="z")
    return panel


def axes(collection):
    return collection.viz["plot"]["panel_0"].item()


def test_matplotlib_has_the_log_axis_legend_and_colour_bar():
    collection = render([curve(), heat_map()], "matplotlib", None)
    assert axes(collection).get_yscale() == "log"
    assert [text.get_text() for text in axes(collection).get_legend().texts] == ["curve", "target"]
    assert collection.viz["figure"].item().axes[-1].get_ylabel() == "z"


def test_bokeh_has_the_log_axis_legend_and_colour_bar():
    collection = render([curve(), heat_map()], "bokeh", None)
    assert type(axes(collection).y_scale).__name__ == "LogScale"
    assert [item.label.value for item in axes(collection).legend.items] == ["curve", "target"]
    assert collection.viz["plot"]["panel_1"].item().right[0].title == "z"


def test_plotly_has_the_log_axis_legend_and_colour_bar():
    figure = render([curve(), heat_map()], "plotly", None).viz["figure"].item()
    assert figure.layout.yaxis.type == "log"
    listed = [each.name for each in (*figure.data, *figure.layout.shapes) if each.showlegend]
    assert listed == ["curve", "target"]
    assert figure.data[-1].colorbar.title.text == "z"


def test_a_band_from_zero_stops_at_the_lowest_value_of_a_log_axis():
    [band] = render([curve()], "none", None).viz["band"]["panel_0"].values
    assert band["y_bottom"] == pytest.approx(np.full(10, 1e-10), abs=0)


def test_names_are_not_read_as_markup():
    name = r"$\frac{$ <b>"
    render([Panel(name, name, name)], "matplotlib", None).viz["figure"].item().canvas.draw()
    figure = render([Panel(name, name)], "plotly", None).viz["figure"].item()
    assert "<b>" not in figure.layout.xaxis.title.text


def test_visuals_restyle_and_remove():
    viz = render([curve()], "matplotlib", {"band": False, "curve": {"color": "red"}}).viz
    assert "band" not in viz.children
    assert viz["curve"]["panel_0"].item().get_color() == "red"
    with pytest.raises(pmr.ReliabilityError, match="no visual"):
        render([curve()], "none", {"bnad": False})
    with pytest.raises(pmr.ReliabilityError, match="backend must be"):
        render([curve()], "gnuplot", None)


def test_a_second_result_is_drawn_over_the_first(by_auto, by_subset):
    collection = pmr.plot_pf(by_auto)
    assert pmr.plot_pf(by_subset, plot_collection=collection) is collection
    assert collection.viz["estimate"]["panel_0"].size == 2
    with pytest.raises(pmr.ReliabilityError, match="4 panels"):
        pmr.plot_levels(by_subset, plot_collection=collection)


@pytest.mark.parametrize("backend", BACKENDS)
def test_plots_of_an_estimate_work_on_every_backend(by_subset, plane, backend):
    dt = pmr.sensitivity(by_subset, model=plane)
    for plot in (pmr.plot_pf, pmr.plot_levels, pmr.plot_sensitivity):
        collection = plot(dt, backend=backend)
        assert isinstance(collection, PlotCollection)
        assert collection.backend == backend


def test_plot_pf_shows_the_summary(by_auto):
    viz, row = pmr.plot_pf(by_auto, target=1e-6, backend="none").viz, pmr.summary(by_auto).iloc[0]
    assert list(viz["interval"]["panel_0"].item()["x"]) == [row.eti95_lb, row.eti95_ub]
    assert viz["estimate"]["panel_0"].item()["x"][0] == row.pf
    assert viz["target"]["panel_0"].item()["x"] == 1e-6


def test_each_run_ends_at_its_own_estimate(by_subset):
    lines = pmr.plot_levels(by_subset, backend="none").viz["run"]["panel_0"].values
    assert [line["x"][-1] for line in lines] == [0] * 4
    np.testing.assert_allclose([line["y"][-1] for line in lines], by_subset["runs"]["pf"])


def test_a_plot_that_does_not_apply_says_what_does(by_auto):
    with pytest.raises(pmr.ReliabilityError, match='method="subset"'):
        pmr.plot_levels(by_auto)
    with pytest.raises(pmr.ReliabilityError, match=r"pmr\.sensitivity"):
        pmr.plot_sensitivity(by_auto)


@pytest.mark.parametrize("result", ["by_auto", "by_subset"])
def test_arviz_reads_the_groups_as_they_are(request, result):
    dt = request.getfixturevalue(result)
    assert list(az.summary(dt).index) == ["pf", "log10_pf", "beta"]
    # Given failure, a plane's inputs centre on 0.6 and 0.8 of the mean of a truncated normal.
    means = az.summary(dt, group="failure", round_to="none")["mean"]
    assert list(means[["x", "y"]]) == pytest.approx([3.23, 4.30], abs=0.35)
    for plot, group in [
        (az.plot_dist, "posterior"),
        (az.plot_dist, "failure"),
        (az.plot_pair, "failure"),
        (az.plot_rank, "failure"),
    ]:
        assert isinstance(plot(dt, group=group, backend="none"), PlotCollection)

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def marks(collection, visual):
    return collection.viz[visual]["panel_0"].values


@pytest.mark.parametrize("backend", ["matplotlib", "bokeh", "plotly", "none"])
def test_every_plot_draws_on_every_backend(backend, line_curve, slab_tail, slab_life):
    drawn = {
        "staircase": pmr.plot_curve(line_curve, target=1e-4, backend=backend),
        "curve": pmr.plot_curve(slab_tail, backend=backend),
        "given_survival": pmr.plot_lifetime(slab_life, target=1.3e-6, backend=backend),
        "path": pmr.plot_states(slab_life, target=1.3e-6, backend=backend),
        "map": pmr.plot_states(slab_tail, backend=backend),
        "deterioration": pmr.plot_time_effects(slab_life, backend=backend),
    }
    assert all(len(marks(collection, visual)) for visual, collection in drawn.items())


def test_the_target_contour_lies_where_pf_meets_it(slab_tail):
    collection = pmr.plot_states(slab_tail, mean=(0.015, 0.03), target=1e-5, backend="matplotlib")
    mean, cov = marks(collection, "target")[0].get_paths()[0].vertices.T
    pf = pmr.integrate(slab_tail, pmr.from_moments(None, pm.Gumbel, mean=mean, cov=cov))["pf"]
    np.testing.assert_allclose(pf, 1e-5, rtol=0.1)


def test_the_bars_add_up_to_the_state(slab_life):
    collection = pmr.plot_time_effects(slab_life, years=[10, 50], backend="matplotlib")
    heights = [line.get_ydata()[0] for line in marks(collection, "state")]
    np.testing.assert_allclose(heights, slab_life["states"]["mean"].sel(year=[10, 50]))


def test_the_legend_names_the_year_that_passes_the_target(slab_life):
    collection = pmr.plot_lifetime(slab_life, target=1.2e-5, backend="matplotlib")
    assert marks(collection, "target")[0].get_label().endswith("year 40")


def test_wrong_results_and_arguments_are_refused(line_curve, slab_life):
    calls = {
        "no years": lambda: pmr.plot_lifetime(line_curve),
        "Use pmr.plot_lifetime": lambda: pmr.plot_curve(slab_life),
        "among 1 to 50": lambda: pmr.plot_time_effects(slab_life, years=[51]),
        "lower first": lambda: pmr.plot_states(slab_life, mean=(2, 1)),
        "path must map": lambda: pmr.plot_states(slab_life, path=[1, 2]),
    }
    for message, call in calls.items():
        with pytest.raises(pmr.ReliabilityError, match=message):
            call()

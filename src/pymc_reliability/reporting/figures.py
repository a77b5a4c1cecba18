"""Which plots suit a result, drawn as PNG images."""

from collections.abc import Iterator
from io import BytesIO
from typing import NamedTuple

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

import pymc_reliability as pmr
from pymc_reliability.errors import InputError

# In the order shown. A plot that does not suit a result refuses it with an InputError.
_CAPTIONS = {
    "plot_lifetime": "pf year by year.",
    "plot_first_passage": "The probability of having failed by each time, and the hazard rate.",
    "plot_curve": "The curve, with its interval and the values that were simulated.",
    "plot_membership": "The membership function of pf.",
    "plot_pf_function": "pf over the ranges of the parameters.",
    "plot_calibrated": "pf for each draw of the calibrated parameters.",
    "plot_updating": "pf before and after the data.",
    "plot_modes": "The modes of the system.",
    "plot_pf": "What the simulation lets us believe about pf.",
    "plot_exceedance": "Bounds on the probability that the limit state is below each threshold.",
    "plot_time_effects": "What each time effect adds to the yearly state.",
    "plot_learning": "pf after each round of solver calls, and how each call was predicted.",
    "plot_levels": "Each run of subset simulation, level by level.",
    "plot_sensitivity": "What drives pf, with two standard errors.",
}
# Their own plots already show all that plot_pf would.
_CURVES = ("first_passage", "lifetime", "pf_curve", "tail_cdf")


class Picture(NamedTuple):
    caption: str
    figure: Figure

    def png(self) -> bytes:
        buffer = BytesIO()
        self.figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
        return buffer.getvalue()


def pictures(dt: xr.DataTree) -> Iterator[Picture]:
    """The plots that apply. They are closed for pyplot, so a notebook does not show them."""
    for name, caption in _CAPTIONS.items():
        if name == "plot_pf" and dt.attrs["kind"] in _CURVES:
            continue
        try:
            with plt.ioff():
                figure = getattr(pmr, name)(dt, backend="matplotlib").viz["figure"].item()
        except InputError:
            continue
        plt.close(figure)
        yield Picture(caption, figure)

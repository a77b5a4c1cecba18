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
    "plot_pf": "What the simulation lets us believe about pf.",
    "plot_levels": "Each run of subset simulation, level by level.",
    "plot_sensitivity": "What drives pf, with two standard errors.",
}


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
        try:
            with plt.ioff():
                figure = getattr(pmr, name)(dt, backend="matplotlib").viz["figure"].item()
        except InputError:
            continue
        plt.close(figure)
        yield Picture(caption, figure)

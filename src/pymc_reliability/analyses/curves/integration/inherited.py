"""What an integral takes over from the curve that it is made of."""

import xarray as xr

from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.tree import warnings_of


def inherited(dt: xr.DataTree) -> list[StatusWarning]:
    """The curve's own shortfalls, which hold for whatever is worked out from it."""
    return [
        each._replace(message=f"The curve fell short. {each.message}") for each in warnings_of(dt)
    ]


def wider(dt: xr.DataTree) -> str:
    """How to make a curve that reaches further."""
    if dt.attrs["kind"] == "tail_cdf":
        return "Run pmr.tail_cdf again with a lower p_min."
    return "Run pmr.pf_curve again with a wider span, or a lower p_min."

"""Which inputs drive failure, from the tree alone.

An input's importance is its share of Σ |E[u² | failure] − 1|, where u is its normal score. For a
plane that is FORM's α², but it also sees an input that fails in both directions.
"""

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, ndtr, softmax

from pymc_reliability.core.arrays import TINY
from pymc_reliability.results.moments import moments_of
from pymc_reliability.results.tree import weighted_sample

# The names of the columns of u that stand for a posterior as a whole, and for no one input.
POSTERIOR_COLUMNS = ("posterior score", "posterior mode", "posterior draw")


def excesses(node: xr.DataTree) -> xr.Dataset | None:
    """By input, the signed ``excess`` of the mean square, its ``se`` and the mean ``shift``.

    None if the estimate does not hold enough to tell.
    """
    if "weighted" in node.children:
        sample = weighted_sample(node)
        moments = moments_of(sample, sample.u).dataset("input", node["weighted"]["input"].values)
    elif "inputs_at_failure" in node.children:
        moments = node["inputs_at_failure"].to_dataset()
    else:
        return _first_order(node["design_points"]) if "design_points" in node.children else None
    if "calibration" not in node.children:
        return _as_excesses(moments)
    if "parameters_at_failure" not in node.children:
        return None
    return _given_data(_as_excesses(moments), node["parameters_at_failure"].to_dataset())


def _as_excesses(moments: xr.Dataset) -> xr.Dataset:
    excess, se, shift = moments["square"] - 1, moments["square_error"], moments["shift"]
    return xr.Dataset({"excess": excess, "se": se, "shift": shift})


def _first_order(points: xr.DataTree) -> xr.Dataset:
    shares = softmax(log_ndtr(-points["beta"].values))
    excess = shares @ points["importance"].values
    columns = {"excess": excess, "se": excess * np.nan, "shift": shares @ points["u"].values}
    return xr.Dataset({k: ("input", v) for k, v in columns.items()}, {"input": points["input"]})


def _given_data(inputs: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
    """The calibrated parameters share their joint importance in proportion to their own."""
    own = _as_excesses(parameters).rename(parameter="input")
    factor = float(parameters["joint"]) / max(float(abs(own["excess"]).sum()), TINY)
    own = own.assign(excess=factor * abs(own["excess"]), se=factor * own["se"])
    others = ~inputs["input"].isin(own["input"].values)
    others &= [not label.startswith(POSTERIOR_COLUMNS) for label in inputs["input"].values]
    both = xr.concat([inputs.isel(input=others), own], "input")
    return both.assign(reducible=both["input"].isin(own["input"]))


def ranking(found: xr.Dataset) -> xr.Dataset:
    """Those excesses as shares, the most important first."""
    size = abs(found["excess"])
    total = max(float(size.sum()), TINY)
    shares = xr.Dataset({"importance": size / total, "se": found["se"] / total})
    return shares.merge(found.drop_vars(["excess", "se"])).isel(input=np.argsort(-size.values))


def about_measurements(shares: xr.Dataset, beta: float) -> list[str]:
    """What more data could do, if some inputs are calibrated."""
    if "reducible" not in shares:
        return []
    reducible = float(shares["importance"].where(shares["reducible"]).sum())
    note = (
        f"The calibrated parameters carry {reducible:.0%} of the importance, which more "
        "measurements could reduce. The rest is scatter that they cannot."
    )
    if reducible < 0.95 and beta > 0:
        note += (
            " If measurements fixed the parameters at their central values, pf would be roughly "
            f"{ndtr(-beta / np.sqrt(1 - reducible)):.1g}."
        )
    return [note]

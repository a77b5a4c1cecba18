"""A table of checks on a result."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.results.io import check_result
from pymc_reliability.results.tree import shortfalls_of


def diagnose(dt: xr.DataTree) -> pd.DataFrame:
    """Checks of a result, each with its value, limit, verdict and what to try."""
    check_result(dt)
    rows = [(each.status, np.nan, np.nan, "fail", each.message) for each in shortfalls_of(dt)]
    if "levels" in dt.children:
        ess = float(dt["levels"]["ess"].min())
        rows.append(("level_ess", ess, 50, "ok" if ess >= 50 else "warn", "Raise draws."))
    return pd.DataFrame(rows, columns=["check", "value", "limit", "verdict", "advice"]).set_index(
        "check"
    )

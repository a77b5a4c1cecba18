"""The groups that say how a system of events fails, and their tables."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.core.causes import Causes

_CUT_SETS_SHOWN = _EVENTS_SHOWN = 10


def cause_groups(causes: Causes, pf: float) -> dict[str, xr.Dataset]:
    if not causes.events:
        return {}
    names, probability = pd.Index(causes.events), np.array([x.probability for x in causes.cut_sets])
    # Unnamed values, and the cases of one event, can have the same words.
    repeats = names.to_series().groupby(level=0).cumcount()
    labels = [name + f" ({k + 1})" * (k > 0) for name, k in zip(names, repeats, strict=True)]
    importance = ("probability", "fussell_vesely", "birnbaum")
    cut_sets = {
        "events": np.array(
            [" & ".join(x.events) or "no event" for x in causes.cut_sets], dtype=str
        ),
        "order": np.array([len(x.events) for x in causes.cut_sets], dtype=int),
        "probability": probability,
        "share": np.minimum(probability / pf, 1.0),
    }
    return {
        "cut_sets": xr.Dataset(
            {name: ("cut_set", values) for name, values in cut_sets.items()},
            {"cut_set": np.arange(len(probability))},
        ),
        "events": xr.Dataset(
            {name: ("event", getattr(causes, name)) for name in importance}, {"event": labels}
        ),
    }


def cause_tables(dt: xr.DataTree) -> dict[str, pd.DataFrame]:
    """Under their titles; none unless the events were summed out."""
    if "cut_sets" not in dt.children:
        return {}
    cut_sets = dt["cut_sets"].to_dataset().to_dataframe().set_index("events").rename_axis(None)
    events = dt["events"].to_dataset().to_dataframe().rename_axis(None)
    cut = f": the top {_EVENTS_SHOWN} of {len(events):,}" * (len(events) > _EVENTS_SHOWN)
    return {
        "The likeliest minimal cut sets": cut_sets[:_CUT_SETS_SHOWN],
        f"Events by importance{cut}": events[:_EVENTS_SHOWN],
    }

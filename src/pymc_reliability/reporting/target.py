"""How probable it is that a result meets a target."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.registry import is_approximation
from pymc_reliability.results.table import shown
from pymc_reliability.results.tree import reliability_index

_LABELS = {
    "lower": "By the lower bound",
    "upper": "By the upper bound",
    "yearly": "By the yearly pf",
    "given_survival": "By the yearly pf given survival",
    "cumulative": "By the cumulative pf",
}
_CONFIDENCE = 0.95


def target_pf(target: Any, target_beta: Any) -> float | None:
    if target_beta is None:
        if target is not None:
            check_fraction("target", target)
        return None if target is None else float(target)
    if target is not None:
        raise InputError("Give the target either as a pf or as a reliability index, not as both.")
    if not isinstance(target_beta, Real) or not abs(float(target_beta)) <= 37:
        raise InputError(
            f"target_beta must be a reliability index such as 3.8, not {target_beta!r}."
        )
    return min(float(ndtr(-float(target_beta))), 1 - 1e-16)


def chance_of_meeting(dt: xr.DataTree, target: float) -> xr.DataArray:
    """For each pf of the result. NaN if the method cannot measure its own error."""
    chance = (dt["posterior"]["pf"] <= target).mean(("chain", "draw"))
    is_nominal = is_approximation(dt.attrs.get("method")) or dt.attrs.get("approximate")
    return chance.transpose(*dt["estimate"]["pf"].dims) * (np.nan if is_nominal else 1.0)


def about_target(dt: xr.DataTree, target: float) -> str:
    lead = f"The target is a pf of at most {target:.3g}, or β ≥ {reliability_index(target):.2f}."
    chance, pf = chance_of_meeting(dt, target), dt["estimate"]["pf"]
    if chance.isnull().all():
        side = "meets" if pf.max() <= target else "does not meet"
        return f"{lead} This approximation {side} it, but cannot say how probable that is."
    if split := next((dim for dim in ("bound", "measure") if dim in chance.dims), None):
        cases = [
            f"{_LABELS[str(label)]}, {_chance_in_words(chance.sel({split: label}))}"
            for label in chance[split].values
        ]
    else:
        cases = [(words := _chance_in_words(chance))[0].upper() + words[1:]]
    if "calibrated" in dt.children:
        share = _percentage(float((dt["calibrated"]["pf"] <= target).mean()))
        cases = [
            f"Given the data, the probability that the parameters meet it is {share}.",
            f"For the mean pf over them, {_chance_in_words(chance)}",
        ]
    if dt.attrs["status"] != "ok":
        cases.append("The result fell short, so that probability is itself in doubt.")
    return " ".join([lead, *cases])


def _chance_in_words(chance: xr.DataArray) -> str:
    if not chance.ndim:
        return f"the probability that it is met is {_percentage(float(chance))}."
    [dim] = chance.dims
    words = (
        f"the probability that it is met at the worst {dim} is {_percentage(float(chance.min()))}"
    )
    met = np.flatnonzero(chance.values >= _CONFIDENCE)
    if not 0 < len(met) < chance.size:
        return words + "."
    first, last = (shown(chance[dim].values[i]) for i in (met[0], met[-1]))
    where = f"from {dim} {first} to {last}" if len(met) > 1 else f"at {dim} {first}"
    if len(met) <= np.ptp(met):
        where = f"at {len(met):,} of the {chance.size:,} values"
    return f"{words}, and it is at least {_CONFIDENCE:.0%} {where}."


def _percentage(share: float) -> str:
    """A few thousand draws cannot show certainty."""
    return "over 99.9%" if share > 0.999 else "below 0.1%" if share < 0.001 else f"{share:.1%}"

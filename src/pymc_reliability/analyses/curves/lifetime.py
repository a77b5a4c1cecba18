"""pf year by year, from one curve."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_reliability.analyses.curves.groups import curve_of
from pymc_reliability.analyses.curves.integration.cells import outside_span
from pymc_reliability.analyses.curves.integration.given_law import GivenLaw, given_law
from pymc_reliability.analyses.curves.integration.inherited import inherited, wider
from pymc_reliability.analyses.curves.integration.years import (
    MEASURES,
    against_capacity,
    quadrature,
    under_loads,
)
from pymc_reliability.analyses.session.warn import warn
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.checks import check_count
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.wording import text_of
from pymc_reliability.results.inputs import Input, inputs_as_json, inputs_in
from pymc_reliability.results.tree import assemble, estimate_group, posterior_group

_INHERITED = ("limit_state", "variable", "method", "method_used", "seed", "model_file")

type TimeEffect = Callable[[float], float] | Sequence[float] | Array | None


def lifetime(
    dt: xr.DataTree,
    load: Any = None,
    *,
    years: int,
    capacity: Any = None,
    load_growth: TimeEffect = None,
    deterioration: TimeEffect = None,
    curing: TimeEffect = None,
) -> xr.DataTree:
    """pf in each year of a structure's life, with no new evaluations.

    The capacity is drawn once, and the load anew each year. A year fails if
    ``load_growth * load ≥ curing * deterioration * capacity``.

    Parameters
    ----------
    dt : DataTree
        A capacity's ``tail_cdf``, or a ``pf_curve`` given the load; then pass ``load``. Or a
        demand's upper ``tail_cdf``, or a ``pf_curve`` given the capacity; then pass ``capacity``.
    load : distribution, float or sequence of them
        One year's largest load, as a PyMC ``.dist()``, a frozen SciPy distribution or a fixed
        value. For a different law in each year give a list, or parameters of length ``years``.
    years : int
        How many years, or periods of any equal length, to follow.
    capacity : distribution or float
        The initial capacity.
    load_growth, deterioration, curing : callable or array_like, optional
        Positive factors, 1 by default. An array has one for each year. A function takes the
        time in years, and year j gets the worse of its values at j − 1 and j.

    Returns
    -------
    DataTree
        ``estimate`` and ``posterior`` by ``measure`` and ``year``. The measures are ``"yearly"``,
        which ignores earlier years; ``"given_survival"`` of all earlier years; and
        ``"cumulative"``, failure in any year so far. ``states`` holds the time effects.

    See Also
    --------
    change_reference_period : a one-year load from, say, a fifty-year one.

    References
    ----------
    .. [1] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis, chapter 7.
       Equation 7.1 is one year's pf, and 7.6 that given survival.
    """
    curve, name = curve_of(dt)
    check_count("years", years)
    if not curve.direction:
        raise InputError(
            f"The curve is not monotone in {name}, so that is neither a load nor a capacity. "
            "Use a span on which it is."
        )
    role, other = ("load", "capacity") if curve.direction > 0 else ("capacity", "load")
    arguments = {"load": load, "capacity": capacity}
    if arguments[role] is None or arguments[other] is not None:
        raise InputError(
            f"This curve {'rises' if curve.direction > 0 else 'falls'} with {name}, so it already "
            f"describes the {other}. Pass {role}= and not {other}=."
        )
    effects = {
        "load_growth": _factors("load_growth", load_growth, years, np.maximum),
        "deterioration": _factors("deterioration", deterioration, years, np.minimum),
        "curing": _factors("curing", curing, years, np.minimum),
    }
    factors = effects["load_growth"] / (effects["deterioration"] * effects["curing"])
    if role == "load":
        laws = _yearly_laws(load, years)
        result = under_loads(curve, laws, factors)
    else:
        laws = [_single(capacity, "capacity")] * years
        result = against_capacity(curve, laws[0], factors)

    coords = {"measure": list(MEASURES), "year": np.arange(1, years + 1)}
    groups = {
        "estimate": estimate_group(result.pf, result.cov, int(dt["estimate"]["n_evals"]), coords),
        "posterior": posterior_group(np.maximum(result.draws, TINY), coords),
        "states": _states(laws, effects, factors, role),
        "nodes": dt["nodes"].to_dataset(),
    }
    if "parts" in dt.children:
        groups |= {part.path[1:]: part.to_dataset() for part in dt["parts"].leaves}
    warnings = [*outside_span(result, curve, name, wider(dt)), *inherited(dt)]
    if warnings:
        warn(" ".join(each.message for each in warnings))
    stated = [Input(f"{role}, as given for the lifetime", "random", text_of(arguments[role]))]
    families = {law.family for law in laws}
    attrs = {key: dt.attrs[key] for key in _INHERITED if key in dt.attrs} | {
        "kind": "lifetime",
        "question": "The probability of failure in each year: by itself, given survival of the "
        "years before, and cumulative.",
        "settings": json.dumps(json.loads(dt.attrs["settings"]) | {"years": int(years)}),
        "inputs": inputs_as_json([*inputs_in(dt), *stated]),
        "family": families.pop() if len(families) == 1 else "",
    }
    note = "The capacity is drawn once, and the load independently each year."
    return assemble(groups, attrs, warnings, [note, "n_evals are those of the curve."])


def _factors(name: str, effect: TimeEffect, years: int, worse: np.ufunc) -> Array:
    if effect is None:
        return np.ones(years)
    values = [effect(float(t)) for t in range(years + 1)] if callable(effect) else effect
    try:
        factors = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        factors = np.empty(0)
    if factors.shape != (years + callable(effect),):
        raise InputError(
            f"{name} must be a function of time that gives one number, such as lambda t: 1.01**t, "
            f"or an array of {years} factors, one for each year."
        )
    if (bad := ~(np.isfinite(factors) & (factors > 0))).any():
        when = f"at t = {bad.argmax()}" if callable(effect) else f"in year {bad.argmax() + 1}"
        raise InputError(
            f"{name} must be a finite factor above 0, but {when} it is {factors[bad][0]:g}."
        )
    return worse(factors[:-1], factors[1:]) if callable(effect) else factors


def _single(dist: Any, label: str) -> GivenLaw:
    law = given_law(dist, label)
    if law.shape:
        raise InputError(f"{label} must be one distribution, but it has shape {law.shape}.")
    return law


def _yearly_laws(load: Any, years: int) -> list[GivenLaw]:
    if isinstance(load, list | tuple):
        laws = [_single(each, f"load[{j}]") for j, each in enumerate(load)]
        shape: tuple[int, ...] = (len(laws),)
    else:
        law = given_law(load, "load")
        shape = law.shape
        laws = [law[j] for j in range(years)] if shape == (years,) else [law] * years
    if shape not in ((), (years,)):
        raise InputError(
            f"load must be one distribution, or one for each of the {years} years, but it has "
            f"shape {shape}."
        )
    return laws


def _states(
    laws: Sequence[GivenLaw], effects: dict[str, Array], factors: Array, role: str
) -> xr.Dataset:
    """Each year's load or capacity, with every time effect moved onto it."""
    moments = {}
    for law in laws:
        if id(law) not in moments:
            values, weights = quadrature(law)
            mean = weights @ values
            moments[id(law)] = mean, np.sqrt(weights @ (values - mean) ** 2)
    means, sds = np.array([moments[id(law)] for law in laws]).T
    with np.errstate(all="ignore"):
        variables = effects | {
            "base_mean": means,
            "mean": means * factors if role == "load" else means / factors,
            "cov": sds / np.abs(means),
        }
    return xr.Dataset(
        {key: ("year", value) for key, value in variables.items()},
        {"year": np.arange(1, len(laws) + 1)},
        {"role": role},
    )

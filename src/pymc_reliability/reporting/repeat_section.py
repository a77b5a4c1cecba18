"""The part of the report that says how to get the result again."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import xarray as xr

from pymc_reliability.core.budget import DEFAULT_TARGET_COV
from pymc_reliability.estimators.registry import METHODS, as_method
from pymc_reliability.reporting.markup import Html, note, pairs, tag
from pymc_reliability.reporting.record import plain, root_attributes

# Settings that stand for an argument which the result cannot hold.
_DIGESTS = ("posterior", "fit")
_TRACED_CURVES = ("pf_curve", "tail_cdf", "lifetime")


def repeat_section(dt: xr.DataTree) -> Iterator[Html]:
    root = root_attributes(dt)
    source = f" that {root['model_file']} builds" if "model_file" in root else ""
    yield tag("p", f"With the model{source} and these versions, this call repeats the result.")
    yield tag("pre", repeating_call(dt))
    settings, kind = root.get("settings", {}), root["kind"]
    if root.get("variable") == "":
        yield note("g is the expression that was analysed, which has no name in the model.")
    for name in (name for name in _DIGESTS if _is_digest(settings, name)):
        yield note(f"idata is the calibration that was given, with the digest {settings[name]}.")
    if kind == "first_passage":
        yield note("times are those along which the answer runs.")
    if kind == "lifetime":
        yield note("The dots stand for the law in the model's table, and any time effects.")
    yield pairs(root.get("versions", {}))


def repeating_call(dt: xr.DataTree) -> str:
    root = root_attributes(dt)
    settings, kind = dict(root.get("settings", {})), root["kind"]
    if kind in _TRACED_CURVES and settings.get("target_cov") == DEFAULT_TARGET_COV:
        del settings["target_cov"]  # a curve is held to its target only if the user gives one
    arguments = {"method": _method(root.get("method", "auto"), settings)}
    arguments |= {
        name: "idata" if _is_digest(settings, name) else repr(value)
        for name, value in settings.items()
        if name != "years" and (value not in (None, [], {}) or name == "target_cov")
    }
    arguments |= {"t": "times"} if kind == "first_passage" else {}
    arguments |= {"random_seed": repr(root.get("seed")), "model": "model"}
    after = ""
    if kind == "lifetime":
        kind = "pf_curve" if "given" in settings else "tail_cdf"
        after = f"\ndt = pmr.lifetime(dt, ..., years={settings.get('years')})"
    elif "importance" in dt.children:
        after = "\ndt = pmr.sensitivity(dt, model=model)"
    variable = root.get("variable", root["limit_state"])
    lines = [
        repr(variable) if variable else "g",
        *(f"{name}={text}" for name, text in arguments.items()),
    ]
    return f"dt = pmr.{kind}(\n" + "".join(f"    {line},\n" for line in lines) + f"){after}"


def _is_digest(settings: dict[str, Any], name: str) -> bool:
    return name in _DIGESTS and settings.get(name) not in (None, "correlated", "beta")


def _method(name: str, settings: dict[str, Any]) -> str:
    """It takes the method's own out of ``settings``."""
    if name not in METHODS:
        return repr(name)
    default = as_method(name)
    own = {
        each.name: settings.pop(each.name)
        for each in fields(default)
        if each.name in settings and not _is_digest(settings, each.name)
    }
    usual = plain(default.as_dict())
    changed = [f"{key}={value!r}" for key, value in own.items() if value != usual[key]]
    return f"pmr.{type(default).__name__}({', '.join(changed)})" if changed else repr(name)

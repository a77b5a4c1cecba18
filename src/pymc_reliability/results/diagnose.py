"""A table of checks on a result."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.results.io import check_result
from pymc_reliability.results.limits import LIMITS
from pymc_reliability.results.measurements import Measurement, measurements
from pymc_reliability.results.table import WordedTable
from pymc_reliability.results.tree import warnings_of

VERDICTS = ("ok", "warn", "fail")


class _Row(NamedTuple):
    check: str
    value: float
    rule: str
    limit: float
    verdict: str
    at: str
    advice: str


class Checks(WordedTable):
    """Prints the advice under the rows, where it has room."""

    def after(self) -> list[str]:
        if "advice" not in self or self.shape[1] == 1:
            return []
        return [f"{check}: {advice}" for check, advice in self["advice"].items() if advice]

    def cells(self) -> pd.DataFrame:
        cells = super().cells()
        return cells.drop(columns="advice", errors="ignore") if self.shape[1] > 1 else cells


def diagnose(dt: xr.DataTree) -> pd.DataFrame:
    """Checks of a result, each with its value, limit, verdict and what to try.

    Parameters
    ----------
    dt : DataTree
        A result of any verb. The model is not needed.

    Returns
    -------
    DataFrame
        One row for each check that applies, the worst verdicts first. A check passes if
        ``value``, ``rule`` and ``limit`` make a true statement. ``verdict`` is ``"fail"`` for
        each warning that the run warned of, under the name of its status; ``"warn"`` for a
        measure beyond its limit; and otherwise ``"ok"``. Where a result holds several estimates,
        levels or variables, the row is that of the worst, which ``at`` names. ``advice`` says
        what to try.
    """
    check_result(dt)
    by_check: dict[str, list[Measurement]] = defaultdict(list)
    for measurement in measurements(dt):
        if not np.isnan(measurement.value):
            by_check[measurement.check].append(measurement)
    measured = [_judged(check, by_check[check]) for check in LIMITS if check in by_check]
    rows = sorted([*_warnings(dt), *measured], key=lambda row: -VERDICTS.index(row.verdict))
    return Checks(rows).set_index("check")


def overall(checks: pd.DataFrame) -> str:
    """The worst verdict."""
    return str(max(checks["verdict"], key=VERDICTS.index))


def _warnings(dt: xr.DataTree) -> Iterator[_Row]:
    messages: dict[str, list[str]] = defaultdict(list)
    for status, message in warnings_of(dt):
        messages[status].append(message)
    if dt.attrs["status"] != "ok" and dt.attrs["status"] not in messages:
        messages[dt.attrs["status"]].append("The run fell short.")
    for name, own in messages.items():
        check = f"{name}_warning" if name in LIMITS else name
        yield _Row(check, len(own), "≤", 0, "fail", "", " ".join(own))
    if not messages:
        yield _Row("warnings", 0, "≤", 0, "ok", "", "")


def _judged(check: str, candidates: Sequence[Measurement]) -> _Row:
    rule = LIMITS[check]

    def limit(measurement: Measurement) -> float:
        return float(rule.limit if measurement.limit is None else measurement.limit)

    def excess(measurement: Measurement) -> float:
        return (measurement.value - limit(measurement)) * (1 if rule.sense == "≤" else -1)

    worst = max(candidates, key=lambda each: (excess(each) > 0 and not each.excuse, excess(each)))
    advice = (worst.excuse or rule.advice) if excess(worst) > 0 else ""
    verdict = "warn" if advice and not worst.excuse else "ok"
    return _Row(check, float(worst.value), rule.sense, limit(worst), verdict, worst.where, advice)

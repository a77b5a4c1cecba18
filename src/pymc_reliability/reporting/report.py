"""One page from which a reviewer can judge a result."""

import json
from base64 import b64encode
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.core.files import replace_file
from pymc_reliability.errors import InputError
from pymc_reliability.reporting.figures import pictures
from pymc_reliability.reporting.markup import Html, bullets, page, pairs, table, tag
from pymc_reliability.reporting.record import root_attributes
from pymc_reliability.results.diagnose import diagnose, overall
from pymc_reliability.results.io import check_result
from pymc_reliability.results.summary import summary
from pymc_reliability.results.table import WordedTable, shown

_HEADLINES = {
    "ok": "Every check passed",
    "warn": "Use with care: some checks raise doubts",
    "fail": "Do not rely on this result as it stands",
}
_ELSEWHERE = ("question", "warnings", "notes", "settings", "versions", "inference_library")


def report(dt: xr.DataTree, path: str | PathLike[str]) -> Path:
    """Write one self-contained HTML page: the verdict, result, checks, plots and settings.

    Parameters
    ----------
    dt : DataTree
        A result of any verb. The model is not needed.
    path : str or path
        The file to write. The page has no scripts and loads nothing, so it can be mailed.

    Returns
    -------
    Path
        The file that was written.
    """
    check_result(dt)
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise InputError(f"The report cannot be written: there is no folder {path.parent}.")
    try:
        replace_file(path, report_page(dt).encode())
    except OSError as error:
        raise InputError(f"The report cannot be written to {path}: {error.strerror}.") from error
    return path


def report_page(dt: xr.DataTree) -> str:
    result, checks = summary(dt), diagnose(dt)
    return page(
        f"Reliability of {dt.attrs['limit_state']}",
        _verdict(dt, result, checks),
        tag("section", *_result(dt, result), id="result"),
        tag("section", *_checks(checks), id="checks"),
        tag("section", *_plots(dt), id="plots"),
        tag("section", *_settings(dt), id="settings"),
    )


def _verdict(dt: xr.DataTree, result: pd.DataFrame, checks: pd.DataFrame) -> Html:
    verdict = overall(checks)
    doubts = checks[checks["verdict"] == verdict]["advice"] if verdict != "ok" else ()
    return tag(
        "header",
        tag("h1", _HEADLINES[verdict]),
        tag("p", dt.attrs["question"], " ", tag("strong", _answer(result))),
        *([bullets(doubts)] if len(doubts) else []),
        class_=verdict,
    )


def _answer(result: pd.DataFrame) -> str:
    pf = result["pf"].to_numpy()
    if len(pf) > 1:
        return f"pf ranges from {np.nanmin(pf):.3g} to {np.nanmax(pf):.3g}."
    if "pf_is_upper_bound" in result:
        return f"No failure was found; pf is below {pf[0]:.3g} with 95% probability."
    low, high = result[["eti95_lb", "eti95_ub"]].iloc[0]
    return f"pf = {pf[0]:.3g}, with a 95% interval of {low:.3g} to {high:.3g}."


def _result(dt: xr.DataTree, result: WordedTable) -> Iterator[Html]:
    yield tag("h2", "Result")
    for title, part in {"": result, **result.appendices()}.items():
        _, cells, lines = part.parts()
        if title:
            yield tag("h3", title)
        yield table(cells)
        # The warnings already head the page.
        yield from (tag("p", x, class_="note") for x in lines if not x.startswith("Warning:"))


def _checks(checks: pd.DataFrame) -> Iterator[Html]:
    yield tag("h2", "Checks")
    cells = pd.DataFrame(
        {
            "verdict": checks["verdict"],
            "value": checks["value"].map(shown),
            "limit": checks["rule"] + " " + checks["limit"].map(shown),
            "at": checks["at"],
            "what to try": checks["advice"],
        }
    )
    yield table(cells, list(checks["verdict"]))
    words = "The checks judge the simulation. They cannot tell whether the model fits the system."
    yield tag("p", words, class_="note")


def _plots(dt: xr.DataTree) -> Iterator[Html]:
    yield tag("h2", "Plots")
    for picture in pictures(dt):
        source = "data:image/png;base64," + b64encode(picture.png()).decode()
        image = tag("img", src=source, alt=picture.caption)
        yield tag("figure", image, tag("figcaption", picture.caption))


def _settings(dt: xr.DataTree) -> Iterator[Html]:
    root = root_attributes(dt)
    sections = {
        "Run": {key: value for key, value in root.items() if key not in _ELSEWHERE},
        "Arguments": root.get("settings", {}),
        "Versions": root.get("versions", {}),
    }
    yield tag("h2", "Settings")
    for heading, items in sections.items():
        yield tag("h3", heading)
        yield pairs({key: _text(value) for key, value in items.items()})


def _text(value: object) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    return str(value)

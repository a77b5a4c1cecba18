"""One page from which a reviewer can judge a result."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

import pandas as pd
import xarray as xr

from pymc_reliability.core.files import replace_file
from pymc_reliability.errors import InputError
from pymc_reliability.reporting.failure_section import design_points, failure_section
from pymc_reliability.reporting.figures import Topic, pictures
from pymc_reliability.reporting.markup import Html, bullets, note, page, table, tag
from pymc_reliability.reporting.model_section import model_section
from pymc_reliability.reporting.repeat_section import repeat_section
from pymc_reliability.reporting.target import about_target, target_pf
from pymc_reliability.results.answer import answer
from pymc_reliability.results.diagnose import diagnose, overall
from pymc_reliability.results.io import check_result
from pymc_reliability.results.limits import LIMITS
from pymc_reliability.results.summary import summary
from pymc_reliability.results.table import WordedTable, shown

_HEADLINES = {
    "ok": "Every check passed",
    "warn": "Use with care: some checks raise doubts",
    "fail": "Do not rely on this result as it stands",
}
_MEANINGS = {"ok": "passed", "warn": "doubtful", "fail": "failed"}


def report(
    dt: xr.DataTree,
    path: str | PathLike[str],
    *,
    target: float | None = None,
    target_beta: float | None = None,
) -> Path:
    """Write one self-contained HTML page from which a reviewer can judge a result.

    It gives the answer, the model, how the system fails, the checks, and how to repeat the run.

    Parameters
    ----------
    dt : DataTree
        A result of any verb. The model is not needed.
    path : str or path
        The file to write. The page has no scripts and loads nothing, so it can be mailed.
    target, target_beta : float, optional
        The largest acceptable pf, or else the least acceptable reliability index. The page says
        how probable it is that the target is met.

    Returns
    -------
    Path
        The file that was written.
    """
    check_result(dt)
    target, path = target_pf(target, target_beta), Path(path).expanduser()
    if not path.parent.is_dir():
        raise InputError(f"The report cannot be written: there is no folder {path.parent}.")
    try:
        replace_file(path, report_page(dt, target).encode())
    except OSError as error:
        raise InputError(f"The report cannot be written to {path}: {error.strerror}.") from error
    return path


def report_page(dt: xr.DataTree, target: float | None = None) -> str:
    result, checks = summary(dt), diagnose(dt)
    assert isinstance(result, WordedTable)
    tables = result.appendices()
    tables.pop(next((x for x in tables if x.startswith("Inputs by importance")), ""), None)
    failure = [*failure_section(dt), *_plots(dt, "failure"), *design_points(dt), *_tables(tables)]
    sections = {
        "answer": ("The answer", [*_plots(dt, "answer", target), *_answer(dt, result)]),
        "model": ("The model", model_section(dt)),
        "failure": ("How it fails", failure),
        "checks": ("Whether to trust it", [*_checks(result, checks), *_plots(dt, "trust")]),
        "repeat": ("How to repeat it", repeat_section(dt)),
    }
    return page(
        f"Reliability of {dt.attrs['limit_state']}",
        _verdict(dt, checks, target),
        *(tag("section", tag("h2", name), *body, id=key) for key, (name, body) in sections.items()),
    )


def _verdict(dt: xr.DataTree, checks: pd.DataFrame, target: float | None) -> Html:
    verdict = overall(checks)
    doubts = checks[checks["verdict"] == verdict]["advice"] if verdict != "ok" else ()
    return tag(
        "header",
        tag("p", dt.attrs["question"]),
        tag("h1", answer(dt["estimate"], dt["posterior"])),
        *([] if target is None else [tag("p", about_target(dt, target))]),
        tag("p", tag("strong", f"{_HEADLINES[verdict]}.")),
        *([bullets(doubts)] if len(doubts) else []),
        class_=verdict,
    )


def _answer(dt: xr.DataTree, result: WordedTable) -> Iterator[Html]:
    cells = result.parts()[1].drop(columns=["n_evals", "status"], errors="ignore")
    names = {"eti95_lb": "95% interval, from", "eti95_ub": "to", "cov": "c.o.v.", "beta": "β"}
    yield table(cells.rename(columns=names))
    thinned = f" {len(cells)} of {len(result):,} rows are shown." * (len(cells) < len(result))
    yield note(
        "pf is the probability of failure, and β = −Φ⁻¹(pf) is the reliability index. The interval "
        "and the c.o.v., which is the standard error as a share of pf, allow for the error of the "
        f"simulation. It took {int(dt['estimate']['n_evals']):,} evaluations.{thinned}"
    )


def _tables(tables: Mapping[str, WordedTable]) -> Iterator[Html]:
    for title, part in tables.items():
        _, cells, lines = part.parts()
        yield from (tag("h3", title), table(cells), *map(note, lines))


def _checks(result: WordedTable, checks: pd.DataFrame) -> Iterator[Html]:
    yield tag(
        "p", "These judge the simulation. They cannot tell whether the model fits the system."
    )
    rows = [
        {
            "check": _question(str(name)),
            "verdict": _MEANINGS[row["verdict"]],
            "value": shown(row["value"]) + f" ({row['at']})" * bool(row["at"]),
            "limit": f"{row['rule']}\N{NO-BREAK SPACE}{shown(row['limit'])}",
            "what to do": row["advice"],
        }
        for name, row in checks.iterrows()
    ]
    cells = pd.DataFrame(rows, dtype=object)
    cells = cells.loc[:, (cells != "").any()]
    yield table(cells, list(checks["verdict"]), index=False, wraps=True)
    if notes := result.attrs["notes"][1:]:
        yield from (tag("h3", "What the run did"), bullets(notes))


def _question(check: str) -> Html:
    question = "Did the run warn that it fell short? The number of such warnings."
    question = LIMITS[check].question if check in LIMITS else question
    return tag("span", question, " ", tag("code", check))


def _plots(dt: xr.DataTree, topic: Topic, target: float | None = None) -> Iterator[Html]:
    for picture in pictures(dt, topic, target):
        source = "data:image/png;base64," + b64encode(picture.png()).decode()
        image = tag("img", src=source, alt=picture.caption)
        yield tag("figure", image, tag("figcaption", picture.caption))

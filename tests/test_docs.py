"""The examples of the README and of docs/ run as printed, and their links lead somewhere."""

import re
import sys
from pathlib import Path
from types import ModuleType
from typing import get_args

import matplotlib.pyplot as plt
import pytest

import pymc_reliability as pmr
from pymc_reliability.core.status import Status
from pymc_reliability.results.limits import LIMITS

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=name_of
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    # As in a notebook, the examples are a __main__ that has no file.
    main, text = ModuleType("__main__"), text_of(page)
    monkeypatch.setitem(sys.modules, "__main__", main)
    try:
        for block in BLOCK.finditer(text):
            # Blank lines make a traceback name the page's own line.
            source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(source, str(page), "exec"), vars(main))
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_within_the_repository_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("page", "entry", "names"),
    [
        ("api.md", "`{}`", pmr.__all__),
        ("statuses.md", "### `{}`", get_args(Status.__value__)),
        ("checks.md", "| `{}` |", LIMITS),
        ("gallery.md", "../{})", [name_of(path) for path in ROOT.glob("notebooks/*.ipynb")]),
        ("gallery.md", "../{})", [name_of(path) for path in ROOT.glob("models/**/*.py")]),
    ],
)
def test_the_manual_leaves_nothing_out(page, entry, names):
    text = text_of(ROOT / "docs" / page)
    assert names and [name for name in names if entry.format(name) not in text] == []

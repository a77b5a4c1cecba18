"""The public names are supported for good, so a change to them must be deliberate."""

import inspect

import pytest

import pymc_reliability as pmr
from scripts import write_api


def test_names_and_signatures_are_the_pinned_ones():
    pinned = write_api.PINS.read_text(encoding="utf-8").splitlines()
    remedy = "If every old call still works, accept this: python scripts/write_api.py --pin"
    assert write_api.pins().splitlines() == pinned, remedy


def test_the_reference_page_is_current():
    stored = write_api.PAGE.read_text(encoding="utf-8")
    assert write_api.page() == stored, "Run: python scripts/write_api.py"


@pytest.mark.parametrize("name", pmr.__all__)
def test_every_public_name_has_its_own_docstring(name):
    assert len(inspect.cleandoc(getattr(pmr, name).__doc__ or "")) > 20


def test_a_docstring_becomes_markdown():
    docstring = "Does ``it``.\n\nParameters\n----------\nx : int\n    One\n    line.\ny\n"
    assert write_api.markdown(docstring) == (
        "Does `it`.\n\n**Parameters**\n\n- `x` (int): One line.\n- `y`"
    )

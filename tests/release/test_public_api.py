"""The public names are supported for good, so a change to them must be deliberate."""

import inspect

import pytest

import pymc_reliability as pmr
from scripts import pin_api


def test_names_and_signatures_are_the_pinned_ones():
    pinned = pin_api.PINS.read_text(encoding="utf-8").splitlines()
    remedy = "If every old call still works, accept this: python scripts/pin_api.py"
    assert pin_api.pins().splitlines() == pinned, remedy


@pytest.mark.parametrize("name", pmr.__all__)
def test_every_public_name_has_its_own_docstring(name):
    assert len(inspect.cleandoc(getattr(pmr, name).__doc__ or "")) > 20

"""Checks of arguments, with errors that name the cause."""

import os
from numbers import Integral, Real
from typing import Any

from pymc_reliability.errors import InputError


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_fraction(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")


def require_memory(numbers: float, cause: str, remedy: str) -> None:
    """Refuse work that would hold more float64 numbers than the machine has memory for."""
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows
        available = 2**36
    if 8 * numbers > available:
        raise InputError(
            f"{cause}, which needs about {8 * numbers / 2**30:,.0f} GB of memory; the machine "
            f"has {available / 2**30:.0f} GB. {remedy}"
        )

"""Tell the user that a result fell short."""

import warnings
from pathlib import Path

from pymc_reliability.errors import ReliabilityWarning

_PACKAGE = str(Path(__file__).parents[2])


def warn(message: str) -> None:
    """Raise a warning at the user's own line."""
    warnings.warn(message, ReliabilityWarning, skip_file_prefixes=(_PACKAGE,))

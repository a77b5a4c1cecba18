"""Tell the user of a file that was used although it could not be made sure of."""

import warnings
from pathlib import Path

from pymc_reliability.errors import InputWarning

_PACKAGE = str(Path(__file__).parents[1])


def warn_of_doubt(message: str) -> None:
    warnings.warn(message, InputWarning, skip_file_prefixes=(_PACKAGE,))

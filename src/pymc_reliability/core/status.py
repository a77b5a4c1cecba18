"""x"""

from typing import NamedTuple


class StatusWarning(NamedTuple):
    """Why a result fell short: a short code for programs, and the cause and remedy in words."""

    status: str
    message: str

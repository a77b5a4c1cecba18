"""Finite families of focal intervals with masses."""

from typing import Any, ClassVar

import numpy as np

from pymc_reliability.analyses.imprecise.nodes import (
    Imprecise,
    ImpreciseRV,
    as_masses,
    check_ends,
    midpoint,
    refuse_density,
)
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.arguments import as_float, as_level, known_value


class DempsterShaferRV(ImpreciseRV):
    """Parameters: the lower ends, the upper ends, the masses, and the level (NaN if its own)."""

    name = "dempster_shafer"
    signature = "(n),(n),(n),()->()"
    _print_name: ClassVar = ("DempsterShafer", "\\operatorname{DempsterShafer}")


class DempsterShafer(Imprecise):
    """Evidence that the value lies in one of several intervals, each with a probability mass.

    Parameters
    ----------
    intervals : array_like
        Pairs ``(lower, upper)``, which may overlap.
    masses : array_like
        One for each interval. They sum to 1.
    level : tensor_like, optional
        An element of a copula that picks the interval. As it rises it passes through the
        intervals in the order of their midpoints, or as given if they are model variables.
    """

    rv_op = DempsterShaferRV()
    logp = refuse_density

    @classmethod
    def dist(cls, intervals: Any, masses: Any, level: Any = None, **kwargs: Any) -> Any:
        ends, masses = as_float(intervals), as_masses(masses)
        if ends.ndim != 2 or ends.type.shape[1] not in (2, None):
            raise InputError(f"intervals must be (lower, upper) pairs, not {intervals}.")
        counts = {ends.type.shape[0], masses.type.shape[0]} - {None}
        if len(counts) > 1:
            raise InputError(
                f"there are {ends.type.shape[0]} intervals but {masses.type.shape[0]} masses."
            )
        lower, upper = ends[:, 0], ends[:, 1]
        if (known := known_value(ends)) is not None:
            check_ends(*known.T)
            order = np.argsort(known.sum(axis=1), kind="stable")
            lower, upper = map(as_float, known[order].T)
            masses = masses[order]
        return super().dist([lower, upper, masses, as_level(level)], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any, *rest: Any) -> Any:
        return midpoint(size, lower[..., 0], upper[..., 0])

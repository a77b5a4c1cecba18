"""Triangular and trapezoidal fuzzy numbers."""

from typing import Any, ClassVar

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.analyses.imprecise.nodes import (
    Imprecise,
    ImpreciseRV,
    midpoint,
    refuse_density,
)
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.arguments import as_float, as_level


class FuzzyRV(ImpreciseRV):
    """Parameters: the four corners of the trapezoid, then the level (NaN if it has its own)."""

    name = "fuzzy"
    signature = "(),(),(),(),()->()"
    _print_name: ClassVar = ("Fuzzy", "\\operatorname{Fuzzy}")


class Fuzzy(Imprecise):
    """A fuzzy number: nested intervals, from the support at α = 0 to the core at α = 1.

    Parameters
    ----------
    points : sequence
        Three points (triangular) or four (trapezoidal), in rising order. Each may be an array.
    level : tensor_like, optional
        For random-set bounds, an element of a copula that sets α. By default α is uniform and
        independent of all else.
    """

    rv_op = FuzzyRV()
    logp = refuse_density

    @classmethod
    def dist(cls, points: Any, level: Any = None, **kwargs: Any) -> Any:
        points = list(points) if np.iterable(points) else [points]
        if len(points) not in (3, 4):
            raise InputError(f"give 3 points (triangle) or 4 (trapezoid), not {len(points)}.")
        if not any(isinstance(point, Variable) for point in points):
            corners = np.array(np.broadcast_arrays(*points), dtype=float)
            if not (np.isfinite(corners).all() and (np.diff(corners, axis=0) >= 0).all()):
                raise InputError(f"the points must be finite and in rising order, not {points}.")
        corners_ = [points[0], points[1], points[-2], points[-1]]
        return super().dist([*map(as_float, corners_), as_level(level)], **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Any:
        return midpoint(size, params[1], params[2])

"""The planes of a series' modes, at one value of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.problem import GRADIENT_COST, Problem
from pymc_reliability.core.system import Elements

# More coefficients than this are not kept.
_MOST_KEPT = 2**24
_TANGENT_STEP = 1e-3


class Modes:
    """A series whose evaluations are charged to a problem."""

    def __init__(self, problem: Problem, series: Elements) -> None:
        self.problem, self.series, self.dim = problem, series, problem.dim
        self.width = max(self.dim, len(series.counted))

    def margins(self, u: Array) -> Array:
        """Infinite for the modes that do not count."""
        self.problem.charge(len(u))
        return np.where(
            self.series.counted, self.series.margins(self.problem.law.placed(u)), np.inf
        )

    @property
    def has_slopes(self) -> bool:
        return self.series.slopes() is not None

    def slopes(self, u: Array, which: Array) -> tuple[Array, Array]:
        """Each row's margin, and its gradient in all but the parameters."""
        function = self.series.slopes()
        assert function is not None
        self.problem.charge(GRADIENT_COST * len(u))
        value, slope = function(self.problem.law.placed(u), which)
        slope = np.array(slope)
        slope[:, self.series.parameters] = 0.0
        return value, slope

    @property
    def keeps_coefficients(self) -> bool:
        return self.dim * len(self.series.counted) <= _MOST_KEPT

    @property
    def cost_of_planes(self) -> int:
        if self.series.known and not len(self.series.parameters):
            return 0
        by_modes = GRADIENT_COST * len(self.series.counted)
        return 1 + (by_modes if by_modes < self.dim and self.has_slopes else self.dim)

    def planes(self, origin: Array) -> "Planes":
        """Tangent at ``origin``."""
        if (key := origin.tobytes()) not in self.series.known:
            by_modes = self.cost_of_planes <= self.dim
            self.problem.charge(1)
            offset = self.series.margins(origin[None])[0]
            self.series.known.clear()
            self.series.known[key] = self._planes(origin, offset, by_modes)
        return self.series.known[key]  # type: ignore[no-any-return]

    def _planes(self, origin: Array, offset: Array, by_modes: bool) -> "Planes":
        count, squares = len(offset), np.zeros(len(offset))
        kept = np.empty((count, self.dim)) if self.keeps_coefficients else None
        for block in blocks(count if by_modes else self.dim, self.width, least=16):
            numbers = np.arange(block.start, block.stop)
            u = np.tile(origin, (len(numbers), 1))
            if by_modes:
                place, part = (block, slice(None)), self.slopes(u, numbers)[1]
            else:
                step = 1.0 if self.series.is_linear else _TANGENT_STEP
                u[np.arange(len(u)), numbers] += step * ~np.isin(numbers, self.series.parameters)
                self.problem.charge(len(u))
                place, part = (slice(None), block), (self.series.margins(u) - offset).T / step
            squares[place[0]] += np.einsum("ij,ij->i", part, part)
            if kept is not None:
                kept[place] = part
        return Planes(origin, offset, np.sqrt(squares), kept)


@dataclass(frozen=True)
class Planes:
    """Each mode's margin is its ``offset`` plus u times ``coefficients``, of length ``sd``."""

    origin: Array
    offset: Array
    sd: Array
    coefficients: Array | None

    @property
    def beta(self) -> Array:
        return reliability_indices(self.offset, self.sd)

    def directions(self, which: Array, slopes: Callable[..., tuple[Array, Array]]) -> Array:
        """Unit vectors toward failure."""
        if self.coefficients is not None:
            return toward_failure(self.coefficients[which])[0]
        return toward_failure(slopes(np.tile(self.origin, (len(which), 1)), which)[1])[0]


def reliability_indices(offset: Array, sd: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(sd == 0, np.where(offset > 0, np.inf, -np.inf), offset / sd)


def toward_failure(slopes: Array) -> tuple[Array, Array]:
    """Unit vectors, which are 0 where the gradient is; and the gradients' lengths."""
    length = np.linalg.norm(slopes, axis=1)
    return -slopes / np.where(length > 0, length, 1.0)[:, None], length

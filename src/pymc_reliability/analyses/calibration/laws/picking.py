"""Let each row of standard normals pick one of a posterior's draws, with a weight to match.

A row picks a draw that lies near it along a few axes, so that a sampler which steers toward failure
also steers toward the draws that fail. Where an axis mixes the parameters with other inputs, those
then move to make up for the difference. A limit state that depends on the axes alone is thus
exactly what it was, and only the weights know that there are draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.core.arrays import TINY, Array, blocks, effective_size, resample, unit
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.input_law import Aim

# Draws are too sparse to be told apart along more axes than this.
_MOST_AXES = 3
# An axis with a smaller part in the parameters needs no steering.
_LEAST_PART = 0.02
# The range of the distance at which a row picks, along an axis of the parameters alone.
_FINEST, _COARSEST = 0.1, 0.7
# Draws within this share of that distance form one cell, which keeps the picking quick.
_CELL_SIZE = 0.4
# Picking takes a time in proportion to the cells, so draws are told apart less finely beyond this.
_MOST_CELLS = 1000
_MOST_PLANES = 12
# A design point this much further away than the nearest does not matter.
_FURTHER = 6.0


class Atoms(NamedTuple):
    """Draws by their scores ``z`` and their ``modes``, with ``masses`` that sum to 1."""

    z: Array
    modes: Array
    masses: Array


class _Axes(NamedTuple):
    """Along each orthonormal row of ``rows``, a draw with the scores z is N(``parts`` @ z, sd²).

    ``shifts`` move the other inputs, for each unit by which ``parts`` @ z has fallen.
    """

    rows: Array
    parts: Array
    sd: Array
    shifts: Array

    @classmethod
    def toward(cls, whitening: Whitening, aim: Aim, draws: float, coarseness: float) -> "_Axes":
        rows = _mixed_rows(whitening, aim.directions)
        if _are_half_spaces(aim.points) and len(main := _mixed_rows(whitening, _main_ways(aim))):
            rows = np.vstack([main, _across(whitening, rows, main)])
        rows = rows[:_MOST_AXES]
        parts = whitening.scores(rows)
        others = rows - whitening.lifted(parts, rows.shape[1])
        sd = np.linalg.norm(others, axis=1)
        count = np.count_nonzero(sd < _COARSEST / 2)
        bandwidth = min(coarseness * max(draws ** (-1 / (count + 2)), _FINEST), _COARSEST)
        alone = sd < bandwidth
        parts = parts / np.where(alone, np.linalg.norm(parts, axis=1), 1.0)[:, None]
        rows = np.where(alone[:, None], whitening.lifted(parts, rows.shape[1]), rows)
        sd = np.maximum(sd, bandwidth)
        return cls(rows, parts, sd, others * (~alone / sd**2)[:, None])

    def narrowed(self, whitening: Whitening, atoms: Atoms, aim: Aim) -> "_Axes":
        """Far out in a funnel the draws spread wider than any proposal, so they are pulled in.

        That is free along an axis of the parameters alone that lies across the way to failure.
        """
        if not (_are_half_spaces(aim.points) and len(self.sd)):
            return self
        point = aim.points[0]
        [way] = whitening.scores(point.direction[None])
        others = np.sqrt(max(1 - way @ way, _FINEST**2))
        logs = special.log_ndtr((atoms.z @ way - point.beta) / others)
        shares = special.softmax(logs + np.log(np.maximum(atoms.masses, TINY)))
        spread = np.sqrt(shares @ (atoms.z @ self.parts.T) ** 2)
        is_free = ~self.shifts.any(axis=1) & (np.abs(self.parts @ way) < _LEAST_PART)
        factors = np.where(is_free, np.maximum(spread, 1.0), 1.0)
        return self._replace(parts=self.parts / factors[:, None])


def _mixed_rows(whitening: Whitening, directions: Array) -> Array:
    """Orthonormal rows in their span, whose parts in the parameters are orthogonal and fall."""
    directions = directions.copy()
    directions[:, whitening.width : whitening.columns + 1] = 0.0
    if not directions.any():
        return directions[:0]
    _, sizes, rows = np.linalg.svd(directions, full_matrices=False)
    rows = rows[sizes > 1e-6 * sizes[0]]
    turn, parts, _ = np.linalg.svd(whitening.scores(rows), full_matrices=False)
    return np.asarray(turn.T @ rows)[parts > _LEAST_PART]


def _are_half_spaces(points: Sequence[DesignPoint]) -> bool:
    """If not, a row that moved along a tangent plane could leave its region, such as a band."""
    near = [point for point in points if point.beta < points[0].beta + _FURTHER]
    return bool(near) and all(point.converged and point.wedge is None for point in near)


def _across(whitening: Whitening, rows: Array, main: Array) -> Array:
    """Rows in the parameters alone, for what ``rows`` have there beside the ``main`` ones."""
    parts, taken = whitening.scores(rows), unit(whitening.scores(main))
    left = parts - parts @ taken.T @ taken
    _, sizes, others = np.linalg.svd(left, full_matrices=False)
    return whitening.lifted(others[sizes > _LEAST_PART], main.shape[1])


def _main_ways(aim: Aim) -> Array:
    """The few directions that hold most of the design points' first-order probability."""
    shares = special.softmax([special.log_ndtr(-point.beta) for point in aim.points])
    ways = np.array([point.direction for point in aim.points]) * np.sqrt(shares)[:, None]
    ways[:, list(aim.fixed_columns)] = 0.0
    _, sizes, rows = np.linalg.svd(ways, full_matrices=False)
    return np.asarray(rows[sizes > 0.1 * sizes[0]][:_MOST_AXES])


class Picker:
    """The column after the whitening's is the lot by which a row picks.

    A row whose lot is exactly 0 has been placed already, or is a point of a search.
    """

    def __init__(self, whitening: Whitening, atoms: Atoms, aim: Aim | None = None) -> None:
        self.whitening, self.atoms, self._lot = whitening, atoms, whitening.columns
        aim = aim or Aim(np.empty((0, self._lot + 1)))
        draws = effective_size(atoms.masses)
        for coarseness in 1.5 ** np.arange(8):
            axes = _Axes.toward(whitening, aim, draws, coarseness)
            self.axes = axes = axes.narrowed(whitening, atoms, aim)
            self._places = atoms.z @ axes.parts.T / axes.sd
            size = _CELL_SIZE * np.sqrt(coarseness)
            keys = np.column_stack([atoms.modes, np.round(self._places / size)])
            keys, cell = np.unique(keys, axis=0, return_inverse=True)
            if len(keys) <= _MOST_CELLS:
                break
        masses, cell = np.maximum(atoms.masses, TINY), cell.ravel()
        totals = np.bincount(cell, masses)
        within = masses / totals[cell]
        self._cell_modes, self._log_masses = keys[:, 0].astype(int), np.log(totals)
        self._centres = np.zeros((len(totals), len(axes.sd)))
        np.add.at(self._centres, cell, within[:, None] * self._places)
        # The draws of cell c share the stretch from c to c + 1.
        self._order = np.argsort(cell, kind="stable")
        self._ends = np.cumsum(within[self._order])
        self._last = np.cumsum(np.bincount(cell)) - 1

    def _along(self, u: Array) -> Array:
        return np.asarray(u[:, : self.axes.rows.shape[1]] @ self.axes.rows.T)

    def pick(self, u: Array) -> tuple[Array, Array]:
        """The number of each row's draw, and the logarithm of its weight."""
        parts = [self._pick(u[rows]) for rows in blocks(len(u), len(self._centres), 2**17)]
        draws, logs = zip((np.empty(0, dtype=int), np.empty(0)), *parts, strict=True)
        return np.concatenate(draws), np.concatenate(logs)

    def _pick(self, u: Array) -> tuple[Array, Array]:
        along, modes, rows = self._along(u), self.whitening.modes(u), np.arange(len(u))
        y = along / self.axes.sd
        logs = y @ self._centres.T + (self._log_masses - np.sum(self._centres**2, axis=1) / 2)
        if self.whitening.has_modes:
            logs[modes[:, None] != self._cell_modes] = -1e300
        top = logs.max(axis=1)
        chances = np.exp(logs - top[:, None])
        so_far = np.cumsum(chances, axis=1)
        lot = np.clip(special.ndtr(u[:, self._lot]), 1e-12, 1 - 1e-12) * so_far[:, -1]
        cell = np.count_nonzero(so_far < lot[:, None], axis=1)
        left = np.clip(1 - (so_far[rows, cell] - lot) / chances[rows, cell], 1e-9, 1)
        draws = self._order[np.minimum(np.searchsorted(self._ends, cell + left), self._last[cell])]
        # The draw's own place makes up for its cell's having stood in for it.
        own = np.sum((y - self._centres[cell]) ** 2 - (y - self._places[draws]) ** 2, axis=1) / 2
        density = top + np.log(so_far[:, -1]) + own + np.sum(along**2 - y**2, axis=1) / 2
        return draws, density - np.log(self.axes.sd).sum() - np.log(self.whitening.shares[modes])

    def placed(self, u: Array) -> Array:
        rows = np.flatnonzero(u[:, self._lot])
        if not len(rows):
            return u
        whitening, placed = self.whitening, u.copy()
        z = self.atoms.z[self.pick(u[rows])[0]]
        fall = (whitening.scores(u[rows]) - z) @ self.axes.parts.T
        placed[rows] = whitening.with_scores(u[rows], z)
        placed[rows, : self.axes.shifts.shape[1]] += fall @ self.axes.shifts
        placed[rows, self._lot] = 0.0
        return placed

    def _in_cells(self, rng: np.random.Generator, cells: Array, dim: int) -> Array:
        """Rows that need no weights, given the cell of each."""
        u, axes = rng.standard_normal((len(cells), dim)), self.axes
        along = self._along(u)
        u[:, : axes.rows.shape[1]] += (axes.sd * (self._centres[cells] + along) - along) @ axes.rows
        return self.whitening.in_modes(rng, u, self._cell_modes[cells])

    def draw(self, rng: np.random.Generator, size: int, dim: int) -> Array:
        return self._in_cells(rng, resample(rng, np.exp(self._log_masses), size), dim)

    def behind(
        self, rng: np.random.Generator, points: Sequence[DesignPoint], size: int, dim: int
    ) -> tuple[Array, Array]:
        """Weighted rows from the mixture of the laws given that each tangent plane is passed."""
        points, axes = [each for each in points if each.direction.any()][:_MOST_PLANES], self.axes
        if not (points and size and len(axes.sd)):
            return np.empty((0, dim)), np.empty(0)
        ways, beta = np.array([p.direction for p in points]), np.array([p.beta for p in points])
        along = self._along(ways)
        # Given a cell: each plane's covariance with the row, and the spread of its distance.
        pulls = ways + (along * (axes.sd**2 - 1)) @ axes.rows
        spread = np.sqrt(np.sum(pulls * ways, axis=1))
        means = (self._centres * axes.sd) @ along.T
        log_passed = special.log_ndtr((means - beta) / spread)
        logs = (log_passed + self._log_masses[:, None]).ravel()
        cell, plane = np.divmod(resample(rng, special.softmax(logs), size), len(points))
        u = self._in_cells(rng, cell, dim)
        depth = -special.ndtri_exp(log_passed[cell, plane] - rng.standard_exponential(size))
        gap = means[cell, plane] + spread[plane] * depth - np.sum(u * ways[plane], axis=1)
        u += (gap / spread[plane] ** 2)[:, None] * pulls[plane]
        passed = np.maximum(np.count_nonzero(u @ ways.T >= beta, axis=1), 1)
        return u, np.exp(special.logsumexp(logs)) / size / passed

"""The outer loop: a search of the box in which every value of pf is a run of its own."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np

from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate

# Points along each axis, by the number of axes, so that a grid takes under ten runs.
_GRID_POINTS = {1: 5, 2: 3, 3: 2}
# Steps are halved this often, and on a sharp peak until neighbours differ by _FLAT in log pf.
_REFINEMENTS, _MOST_REFINEMENTS, _FLAT = 3, 7, 0.03


def expected_runs(size: int) -> int:
    """About how many runs a search over this many axes takes."""
    if not size:
        return 1
    return (
        _GRID_POINTS.get(size, 1) ** size
        + (2 * size if size > 2 else 4)
        + 2 * _REFINEMENTS * size
        + 4 * (size == 1)
    )


class OuterLoop:
    """The search for one extreme. ``run`` gives pf at a point, or None when no more can be spent.

    Runs should share their random numbers, so that differences are less noisy than values.
    """

    def __init__(self, run: Callable[[Array], Estimate | None], side: int) -> None:
        self.run, self.side = run, side
        self.visited: dict[bytes, tuple[Array, Estimate]] = {}
        self.best: tuple[Array, Estimate] | None = None
        self.covered = True

    def _try(self, points: Iterable[Array], evidence: float = 0.0) -> bool:
        """Move to the best of ``points``. False if they could not all be run."""
        for point in points:
            if point.tobytes() in self.visited:
                continue
            if (estimate := self.run(point)) is None:
                return False
            self.visited[point.tobytes()] = point, estimate
            margin = evidence * noise(estimate)
            if (
                self.best is None
                or merit(estimate, self.side) > merit(self.best[1], self.side) + margin
            ):
                self.best = point, estimate
        return True

    def _along(self, box: Box, axis: int, values: Iterable[float]) -> list[Array]:
        assert self.best is not None
        place = np.arange(len(box.lower)) == axis
        return [box.clip(np.where(place, value, self.best[0])) for value in values]

    def search(self, box: Box, hints: Sequence[Array] = ()) -> None:
        """A grid or a sweep over the faces, then compass steps that halve."""
        ticks = np.linspace(0, 1, _GRID_POINTS.get(box.size, 0))
        grid = [np.array(unit) for unit in product(ticks, repeat=box.size)]
        grid.sort(key=lambda unit: np.count_nonzero(unit % 1))  # vertices first
        self.covered = self._try([*map(box.clip, hints), box.centre, *map(box.point, grid)])
        if self.best is None:
            return
        if box.size <= 2:  # the centres of the grid's cells, if the evaluations last
            middles = (ticks[1:] + ticks[:-1]) / 2
            self._try(box.point(np.array(unit)) for unit in product(middles, repeat=box.size))
        for axis in box.free if box.size > 2 else ():
            values = box.lower[axis], box.upper[axis], box.centre[axis]
            self.covered &= self._try(self._along(box, axis, values))
        if not self.best[1].found_failure:
            return
        for done in range(_MOST_REFINEMENTS):
            step, before = (1 / 16 if box.size == 1 else 1 / 4) / 2**done, len(self.visited)
            for axis in box.free:
                values = self.best[0][axis] + step * box.width[axis] * np.array([-1, 1])
                self._try(self._along(box, axis, values))
            if done + 1 >= _REFINEMENTS and not self._is_sharp(box, before):
                break

    def _is_sharp(self, box: Box, first: int) -> bool:
        """Whether the best point is inside the box, and pf falls steeply around it."""
        assert self.best is not None
        point, best = self.best
        drops = [
            merit(best, self.side) - merit(other, self.side) - noise(best) - noise(other)
            for _, other in list(self.visited.values())[first:]
        ]
        inside = np.any((box.lower < point) & (point < box.upper))
        return bool(inside and max(drops, default=0.0) > _FLAT)

    def challenge(self, box: Box, axes: Array) -> None:
        """Try the middle and the far face of axes that were taken to be monotone."""
        for axis in axes if self.best else ():
            values = box.centre[axis], box.lower[axis], box.upper[axis]
            self._try(self._along(box, axis, values), evidence=3.0)

    def smoothed(self, box: Box) -> Array:
        """The best point, moved along each axis to the top of a parabola through its neighbours.

        Near a smooth extreme, neighbours differ by less than their noise, which a fit averages.
        """
        assert self.best is not None
        best = self.best[0]
        point = best.copy()
        for axis in box.free:
            line = [
                ((place - best)[axis] / box.width[axis], self.side * np.log(run.pf), run.cov)
                for place, run in self.visited.values()
                if not np.delete(place - best, axis).any() and 0 < run.cov < np.inf
            ]
            near = [row for row in line if abs(row[0]) < 0.4]
            if len(near) < 5:
                continue
            shift, height, errors = np.array(near).T
            parabola, misfit, *_ = np.polyfit(shift, height, 2, w=1 / errors, full=True)
            if misfit.sum() < 2 * len(near):  # or the extreme is too sharp for a parabola
                trials = np.linspace(shift.min(), shift.max(), 101)
                point[axis] += box.width[axis] * trials[np.argmax(np.polyval(parabola, trials))]
        return box.clip(point)

    @property
    def doubt(self) -> float:
        """The gain in log pf that noise may have hidden among the points visited."""
        assert self.best is not None
        point, best = self.best
        gaps = [
            merit(other, self.side) - merit(best, self.side) + noise(best) + noise(other)
            for place, other in self.visited.values()
            if place is not point
        ]
        return max([0.0, *gaps]) / 2


def noise(estimate: Estimate) -> float:
    return float(estimate.cov) if np.isfinite(estimate.cov) else 0.0


def merit(estimate: Estimate, side: int) -> float:
    """Signed log pf, less its error: a poor run must not win by luck."""
    if not estimate.found_failure:
        return side * -700.0
    return side * np.log(max(estimate.pf, 1e-300)) - noise(estimate)

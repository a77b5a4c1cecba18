"""What is known of one solver: its calls, the processes fitted to them, and their record."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.solvers.solver import Shape, Solver
from pymc_reliability.solvers.surrogates.fitting import Likelihood, Parameters
from pymc_reliability.solvers.surrogates.process import Fit, GaussianProcess, square_distances
from pymc_reliability.solvers.surrogates.scaling import InputScale

# Why a point was given to the solver. These words are saved with results.
type Purpose = Literal["design", "learning", "probing", "following", "correcting", "resumed"]

# A process costs the cube of its points, so later calls only correct it.
MOST_POINTS = 600
# With more outputs than this, all share one covariance.
_MOST_APART = 4
# A slope enters as a point this far along it, in standard deviations, for the latest calls.
_SLOPE_STEP, _MOST_SLOPE_POINTS = 0.003, 250
# Until it has a record, a process is taken to have been wrong by this many deviations, twice.
_FIRST_ERRORS = (2.0, 2.0)
_LARGEST_ERROR, _SHORTEST_RECORD = 8.0, 10


class Call(NamedTuple):
    """One point. ``outputs`` are NaN if it failed, and ``slopes`` are by output and argument.

    ``predicted`` has the 2.5%, 50% and 97.5% points that were given for each output beforehand.
    """

    point: Array
    outputs: Array
    slopes: Array | None
    predicted: Array
    purpose: Purpose
    round: int


@dataclass(eq=False)
class Part:
    """A process for some ``columns`` of the outputs; with none, for where the solver works.

    ``errors`` are those of its predictions for new points, in its own deviations.
    ``overconfidence`` is how many times larger the recent ones were than it said; at least 1.
    """

    columns: Array | None
    errors: list[float] = field(default_factory=lambda: list(_FIRST_ERRORS))
    overconfidence: float = _FIRST_ERRORS[0]
    parameters: list[Parameters] = field(default_factory=list)
    fit: Fit | None = None
    process: GaussianProcess = field(init=False)
    _recent: list[tuple[Array, bool, tuple[Array, Array]]] = field(default_factory=list)

    def judge(self, points: Array, outputs: Array) -> None:
        """Add to its record, before it is told these outputs."""
        mean, deviation = self.predict(points, with_deviation=True)
        errors = np.abs(self.process.fit.warp(outputs) - mean) / (deviation + TINY)
        sizes = np.sqrt(np.mean(np.minimum(errors, _LARGEST_ERROR) ** 2, axis=1))
        self.errors += sizes[~np.isnan(sizes)].tolist()
        recent = self.errors[-max(_SHORTEST_RECORD, len(self.errors) // 3) :]
        self.overconfidence = max(float(np.sqrt(np.mean(np.square(recent)))), 1.0)

    def condition(self, points: Array, outputs: Array) -> None:
        assert self.fit is not None
        self.process, self._recent = GaussianProcess(self.fit, points, outputs), []

    def predict(self, points: Array, with_deviation: bool) -> tuple[Array, Array]:
        """Warped means and deviations. The same points are asked for with many errors in turn."""
        for earlier, has_deviation, found in self._recent:
            if has_deviation >= with_deviation and np.array_equal(earlier, points):
                return found
        found = self.process.predict(points, with_deviation)
        self._recent = [(points, with_deviation, found), *self._recent[:5]]
        return found

    def values(self, points: Array, error: Array | float, with_deviation: bool = True) -> Array:
        """The outputs if it errs by so many deviations, widened by its record."""
        mean, deviation = self.predict(points, with_deviation)
        return self.process.fit.warp.inverse(mean + error * self.overconfidence * deviation)


class Surrogate:
    """``shapes`` are those of the solver's arguments, which lie side by side in a point."""

    def __init__(self, solver: Solver, gradient: Solver | None, shapes: list[Shape]) -> None:
        self.solver, self.gradient, self.shapes = solver, gradient, shapes
        self.calls: list[Call] = []
        self.scale: InputScale | None = None
        self.parts: list[Part] = []
        # For each argument that takes whole numbers only, a sample of them.
        self.labels: dict[int, Array] = {}
        self._keys: set[bytes] = set()
        self._fitted = self._restarted = self._conditioned = 0

    def has(self, point: Array) -> bool:
        return (point + 0.0).tobytes() in self._keys

    @property
    def untried_share(self) -> float:
        """How often an argument is a whole number that no call had, such as a row of a table."""
        points = np.array([each.point for each in self.calls])
        shares = (np.mean(~np.isin(sample, points[:, i])) for i, sample in self.labels.items())
        return float(max(shares, default=0.0))

    @property
    def is_full(self) -> bool:
        return self._conditioned >= MOST_POINTS

    def add(
        self, points: Array, outputs: Array, slopes: Array | None, purpose: Purpose, round: int
    ) -> None:
        """Take in calls, after noting how they were predicted."""
        predicted = np.full((3, *outputs.shape), np.nan)
        for part in self.parts:
            if part.columns is None:
                continue
            predicted[:, :, part.columns] = [part.values(points, z) for z in (-1.96, 0, 1.96)]
            # Probes lie far from where the answer is decided.
            if purpose in ("learning", "correcting"):
                part.judge(points, outputs[:, part.columns])
        for i, point in enumerate(points):
            if not self.has(point):
                self._keys.add((point + 0.0).tobytes())
                own = None if slopes is None else slopes[i]
                self.calls.append(Call(point, outputs[i], own, predicted[:, i], purpose, round))

    def update(self) -> None:
        """Condition on all calls. The covariance is fitted anew as their number grows."""
        count = min(len(self.calls), MOST_POINTS)
        if count == self._conditioned:
            return
        self._conditioned = count
        points, outputs = (np.array([each[i] for each in self.calls[:count]]) for i in (0, 1))
        works = ~np.isnan(outputs).any(axis=1)
        if not works.any():
            return
        self._arrange_parts(outputs.shape[1], some_failed=not works.all())
        scale = self._scale_for(points)
        refit = count >= 1.15 * self._fitted or any(self._is_surprised(each) for each in self.parts)
        restart = count >= 1.5 * self._restarted
        for part in self.parts:
            if part.columns is None:
                x, y = points, _room_to_work(scale(points)[0], works)
            else:
                x, y = self._with_slopes(works, scale)
                y = _finite(y[:, part.columns])
            if refit or part.fit is None:
                likelihood = Likelihood(scale, x, y, may_warp=part.columns is not None)
                part.parameters = likelihood.best(part.parameters, restart)
                part.fit = likelihood.fit(part.parameters[0])
            part.condition(x, y)
        if refit:
            self._fitted, self._restarted = count, count if restart else self._restarted

    def _is_surprised(self, part: Part) -> bool:
        """A large error is a reason to fit again soon."""
        since = self._conditioned - self._fitted
        return since > self._fitted / 20 and max(part.errors[-since:]) > 4

    def _arrange_parts(self, outputs: int, some_failed: bool) -> None:
        if not self.parts:
            columns = np.arange(outputs)
            self.parts = [
                Part(each) for each in (columns[:, None] if outputs <= _MOST_APART else [columns])
            ]
        if some_failed and self.parts[-1].columns is not None:
            self.parts.append(Part(None, overconfidence=1.0))

    def _scale_for(self, points: Array) -> InputScale:
        """An argument that another solver feeds gets its scale from the calls."""
        assert self.scale is not None
        unknown = (self.scale.spread == 0) & (np.ptp(points, axis=0) > 0)
        centre = np.where(unknown, points.mean(axis=0), self.scale.centre)
        spread = np.where(unknown, points.std(axis=0) / 2, self.scale.spread)
        self.scale = InputScale(centre, spread, self.scale.tables)
        return self.scale

    def _with_slopes(self, works: Array, scale: InputScale) -> tuple[Array, Array]:
        """The calls that worked, and points beside the latest whose values follow from slopes."""
        calls = [self.calls[i] for i in np.flatnonzero(works)]
        points, outputs = [each.point for each in calls], [each.outputs for each in calls]
        room = min(_MOST_SLOPE_POINTS, MOST_POINTS - len(calls))
        axes = np.flatnonzero(scale.spread)
        for call in reversed(calls):
            if call.slopes is None or not np.isfinite(call.slopes[:, axes]).all():
                continue
            if len(axes) <= 20:
                steps = np.eye(len(scale.spread))[axes]
            else:  # among many arguments, the steepest direction alone
                steepest = np.nan_to_num(call.slopes[:_MOST_APART]) * scale.spread
                steps = steepest / (np.linalg.norm(steepest, axis=1, keepdims=True) + 1e-300)
            if (room := room - len(steps)) < 0:
                break
            steps = _SLOPE_STEP * steps * scale.spread
            points += list(call.point + steps)
            outputs += list(call.outputs + steps @ np.nan_to_num(call.slopes).T)
        return np.array(points), np.array(outputs)

    def values(self, points: Array, errors: dict[Part, Array]) -> Array:
        """The outputs at each point, with the ``errors`` that some parts are supposed to make."""
        outputs = np.ones((len(points), self.solver.n_values))
        for part in self.parts:
            found = part.values(points, errors.get(part, 0.0), with_deviation=part in errors)
            if part.columns is None:
                outputs[found[:, 0] < 0] = np.nan
            else:
                outputs[:, part.columns] = found
        return outputs

    def slopes(self, points: Array) -> Array:
        """By point, output and argument, from central differences."""
        assert self.scale is not None
        slopes = np.zeros((len(points), self.solver.n_values, points.shape[1]))
        for column in np.flatnonzero(self.scale.spread):
            step = _SLOPE_STEP * self.scale.spread * (np.arange(points.shape[1]) == column)
            above, below = np.split(self.values(np.vstack([points + step, points - step]), {}), 2)
            slopes[:, :, column] = (above - below) / (2 * step[column])
        return slopes


def _room_to_work(x: Array, works: Array) -> Array:
    """The distance to the nearest call of the other kind, negative where the solver failed.

    Unlike a yes or no, this has a slope that leads to the boundary.
    """
    distances = np.sqrt(square_distances(x[works], x[~works]))
    room = np.empty(len(x))
    room[works], room[~works] = distances.min(axis=1), -distances.min(axis=0)
    return room[:, None]


def _finite(outputs: Array) -> Array:
    """An infinite output, as for a collapse, is put well beyond the finite ones."""
    finite = np.where(np.isfinite(outputs), outputs, 0.0)
    farthest = 2 * np.abs(finite).max(axis=0) + ~finite.any(axis=0)
    return np.asarray(np.clip(outputs, -farthest, farthest))

"""How large an error of the surrogates it would take to change the outcome at each point."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import Derived, LimitState, SearchHints
from pymc_reliability.core.system import ONE_MODE, System
from pymc_reliability.solvers.surrogates.stand_in import StandIn
from pymc_reliability.solvers.surrogates.surrogate import Part, Surrogate

SAFE, FAILED, UNDEFINED = 0, 1, 2
# No larger error is looked at, in deviations.
LARGEST_ERROR = 4.8
_HALVINGS = 5
_SMALL_BATCH = 200


class Way(NamedTuple):
    """One part errs, with these ``signs`` on its outputs."""

    surrogate: Surrogate
    part: Part
    signs: Array


def ways_to_err(stand_in: StandIn) -> Iterator[Way]:
    for surrogate, part in stand_in.parts:
        count = 1 if part.columns is None else len(part.columns)
        yield Way(surrogate, part, np.ones((1, count)))
        if count > 1:  # errors that are all alike would cancel in a difference
            yield Way(
                surrogate,
                part,
                np.random.default_rng(0).permuted(np.resize([1.0, -1.0], count))[None],
            )


def outcomes(g: Array) -> Array:
    return np.where(np.isnan(g), UNDEFINED, g <= 0)


@dataclass(frozen=True)
class Pessimistic(Derived):
    """Fails wherever ``inner`` would, or has no value, if a surrogate erred by ``error``."""

    inner: LimitState
    stand_in: StandIn
    error: float

    def __call__(self, u: Array) -> Array:
        ways = list(ways_to_err(self.stand_in))
        # Each way in turn errs up and down, and at last none does.
        cases = self.error * np.vstack([np.eye(len(ways)), -np.eye(len(ways)), np.zeros(len(ways))])
        # Small batches take all cases at once. Large ones share their predictions instead.
        groups = [cases] if len(u) * len(cases) < _SMALL_BATCH else cases[:, None]
        values = []
        for group in groups:
            errors: dict[Part, Array] = {}
            for (_, part, signs), sizes in zip(
                ways, np.repeat(group, len(u), axis=0).T, strict=True
            ):
                errors[part] = errors.get(part, 0.0) + sizes[:, None] * signs
            with self.stand_in.erring(errors):
                values.append(self.inner(np.tile(u, (len(group), 1))))
        least = np.concatenate(values).reshape(len(cases), len(u)).min(axis=0)
        return np.where(np.isnan(least), -1.0, least)

    @property
    def system(self) -> System:
        return ONE_MODE  # its modes are among the hints

    @property
    def hints(self) -> SearchHints:
        hints = self.inner.hints
        return replace(hints, modes=[replace(self, inner=mode) for mode in hints.modes])


@dataclass(frozen=True)
class Doubt:
    """By row: the predicted ``outcome``, and the ``margin`` of error that it can bear.

    That error is mostly by the ``ways`` numbered in ``blamed``, with the sign in ``side``.
    ``points`` has, for each way, the argument of its solver in each row.
    """

    outcome: Array
    margin: Array
    blamed: Array
    side: Array
    ways: list[Way]
    points: list[Array]

    @classmethod
    def at(cls, stand_in: StandIn, limit_state: LimitState, u: Array) -> "Doubt":
        ways = list(ways_to_err(stand_in))

        def outcome_if(way: Way, error: Array | float) -> Array:
            with stand_in.erring({way.part: np.reshape(error, (-1, 1)) * way.signs}):
                return outcomes(limit_state(u))

        with (
            stand_in.watching() as seen,
            stand_in.erring({way.part: 0 * way.signs for way in ways}),
        ):
            outcome = outcomes(limit_state(u))
        margins, sides = np.full((2, len(ways), len(u)), np.inf)
        for i, way in enumerate(ways):
            above, below = (outcome_if(way, side * LARGEST_ERROR) != outcome for side in (1, -1))
            sides[i], low, step = np.where(above, 1.0, -1.0), np.zeros(len(u)), LARGEST_ERROR / 2
            for _ in range(_HALVINGS if np.any(above | below) else 0):
                low += step * (outcome_if(way, sides[i] * (low + step)) == outcome)
                step /= 2
            margins[i] = np.where(above | below, low + step, np.inf)
        # Independent errors add in their squares.
        with np.errstate(divide="ignore"):
            margin = np.sum(margins**-2, axis=0) ** -0.5
        blamed = margins.argmin(axis=0)
        points = [_least_known(way, seen.get(way.surrogate, []), len(u)) for way in ways]
        return cls(outcome, margin, blamed, sides[blamed, np.arange(len(u))], ways, points)

    def correlation(self, rows: Array) -> Array:
        """Of the errors that are blamed at these rows."""
        correlation = np.eye(len(rows))
        for i, way in enumerate(self.ways):
            if len(own := np.flatnonzero(self.blamed[rows] == i)):
                points = self.points[i][rows[own]]
                found = way.part.process.correlation(points) if points.size else 1.0
                correlation[np.ix_(own, own)] = found
        return correlation


def _least_known(way: Way, asked: list[Array], rows: int) -> Array:
    """Of the points that each row gives to a solver, that with the largest deviation."""
    if not (asked := [each for each in asked if not len(each) % rows]):
        return np.empty((rows, 0))
    points = np.concatenate([each.reshape(rows, -1, each.shape[1]) for each in asked], axis=1)
    deviations = [way.part.predict(each, True)[1][:, 0].reshape(rows, -1) for each in asked]
    return np.asarray(points[np.arange(rows), np.hstack(deviations).argmax(axis=1)])

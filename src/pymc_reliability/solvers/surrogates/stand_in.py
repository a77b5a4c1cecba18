"""Answers every black box of a graph from its surrogate, or from the solver if it is told to."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.solvers.blackbox import BlackBoxOp, substitute
from pymc_reliability.solvers.evaluator import call_solver, saved_points
from pymc_reliability.solvers.points import keys_of, side_by_side
from pymc_reliability.solvers.solver import Solver
from pymc_reliability.solvers.surrogates.surrogate import Part, Purpose, Surrogate


class OtherPath(Exception):
    """A resumed run asks for other points than it did before, as it may under another cap."""


class Calling(NamedTuple):
    """Which surrogates give way to their solvers, why, and how many points go out at once."""

    surrogates: Collection[Surrogate]
    purpose: Purpose
    round: int
    batch_size: int


class StandIn:
    """``seen`` has the points that each surrogate was asked for since it was last cleared."""

    def __init__(self, ops: Sequence[BlackBoxOp]) -> None:
        self._gradients = {op.solver: op.gradient for op in ops}
        self._owners = {op.gradient: op.solver for op in ops}
        self.surrogates: dict[Solver, Surrogate] = {}
        self.seen: dict[Surrogate, list[Array]] | None = None
        self._errors: dict[Part, Array] = {}
        self._calling: Calling | None = None
        self._fixed: set[tuple[Solver, bytes]] = set()

    @property
    def n_calls(self) -> int:
        return len(self._fixed) + sum(len(each.calls) for each in self.surrogates.values())

    @property
    def parts(self) -> list[tuple[Surrogate, Part]]:
        return [(each, part) for each in self.surrogates.values() for part in each.parts]

    @contextmanager
    def active(self) -> Iterator[None]:
        token = substitute.set(self)
        try:
            yield
        finally:
            substitute.reset(token)

    @contextmanager
    def erring(self, errors: dict[Part, Array]) -> Iterator[None]:
        """Each of these parts errs by so many deviations, by row of the graph and by output."""
        self._errors = errors
        try:
            yield
        finally:
            self._errors = {}

    @contextmanager
    def calling(self, calling: Calling) -> Iterator[None]:
        self._calling = calling
        try:
            yield
        finally:
            self._calling = None

    @contextmanager
    def watching(self) -> Iterator[dict[Surrogate, list[Array]]]:
        self.seen = {}
        try:
            yield self.seen
        finally:
            self.seen = None

    def __call__(self, op: BlackBoxOp, arguments: Sequence[Array], n: int) -> Array:
        if not op.batch_ndim:  # its arguments are fixed, so one call serves the whole run
            self._fixed.add((op.solver, keys_of(arguments, 1)[0]))
            return call_solver(op.solver, arguments, n)
        solver = self._owners[op.solver] if op.slopes else op.solver
        if (surrogate := self.surrogates.get(solver)) is None:
            shapes = [x.shape[1:] for x in arguments]
            surrogate = self.surrogates[solver] = Surrogate(solver, self._gradients[solver], shapes)
        points = side_by_side(arguments, n)
        if op.slopes:
            values = np.zeros((n, op.solver.n_values))
            return np.hstack(
                [values, surrogate.slopes(points).reshape(n, -1)[:, _slope_order(surrogate)]]
            )
        if self.seen is not None:
            self.seen.setdefault(surrogate, []).append(points)
        if self._calling and surrogate in self._calling.surrogates:
            return self._truly(surrogate, arguments, n, self._calling)
        errors = {part: _by_point(error, n) for part, error in self._errors.items()}
        return surrogate.values(points, errors)

    def _truly(
        self, surrogate: Surrogate, arguments: Sequence[Array], n: int, calling: Calling
    ) -> Array:
        solver = surrogate.solver
        arguments = [np.repeat(x, n // len(x), axis=0) for x in arguments]
        if calling.purpose != "resumed" and not saved_points().note(solver, arguments):
            raise OtherPath
        answers, token = [], substitute.set(None)
        try:
            for start in range(0, n, calling.batch_size):
                batch = [x[start : start + calling.batch_size] for x in arguments]
                size = len(batch[0])
                answers.append(call_solver(solver, batch, size)[:, : solver.n_values])
                slopes = _true_slopes(surrogate, batch)
                points = side_by_side(batch, size)
                surrogate.add(points, answers[-1], slopes, calling.purpose, calling.round)
        finally:
            substitute.reset(token)
        return np.concatenate(answers)

    def take_saved(self, round: int, batch_size: int) -> None:
        """Learn from all the calls in the checkpoint that this run has not come to."""
        for solver, arguments in saved_points().rest():
            surrogate = self.surrogates[solver]
            calling = Calling([surrogate], "resumed", round, batch_size)
            self._truly(surrogate, arguments, len(arguments[0]), calling)


def _by_point(error: Array, n: int) -> Array:
    """A row of the graph may have several points, one after the other."""
    if n % len(error):  # some rows were NaN before they came here
        return error.mean(axis=0, keepdims=True)
    return error if len(error) in (1, n) else np.repeat(error, n // len(error), axis=0)


def _true_slopes(surrogate: Surrogate, arguments: Sequence[Array]) -> Array | None:
    """By point, output and argument, if the solver gives them."""
    if (gradient := surrogate.gradient) is None:
        return None
    answers = call_solver(gradient, arguments, n := len(arguments[0]))[:, gradient.n_values :]
    return answers[:, np.argsort(_slope_order(surrogate))].reshape(n, surrogate.solver.n_values, -1)


def _slope_order(surrogate: Surrogate) -> Array:
    """For each slope in a solver's answer, its place in the matrix by output and argument."""
    outputs = np.cumsum([prod(shape) for shape in surrogate.solver.outputs])
    arguments = np.cumsum([prod(shape) for shape in surrogate.shapes])
    places = np.arange(outputs[-1] * arguments[-1]).reshape(outputs[-1], -1)
    rows = np.split(places, outputs[:-1])
    return np.concatenate(
        [x.ravel() for row in rows for x in np.split(row, arguments[:-1], axis=1)]
    )

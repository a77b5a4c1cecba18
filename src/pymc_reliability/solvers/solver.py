"""A user's function as a solver: how it is called, and how its answers become rows of numbers."""

import pickle
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import prod
from time import perf_counter
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError

type Shape = tuple[int, ...]

# Two parts of a program's identity. The first may have several digests, parted by spaces, of which
# a checkpoint must match one. The checkpoints of version 0.2 do not have the second.
COMMAND = "its command"
LINKED_FILES = "a file in a linked folder"


class CallFailed(Exception):
    """Raised by one of our own functions, with words that complete "The solver ..."."""


class ManagedFunction:
    """Base of solvers' functions that rest on files or processes, and so must hear of a run."""

    # Whether numbers pass through text on their way, and may lose all but a few digits.
    is_rounded: ClassVar[bool] = False

    def begin_run(self) -> None:
        pass

    def end_run(self) -> None:
        """Stop any call that is still under way."""

    def identity(self) -> dict[str, str]:
        """A digest of each thing that decides its answers, under a name for messages."""
        return {}


@dataclass(frozen=True)
class Failure:
    """Why a solver has no value at a point. ``reason`` completes "The solver ..."."""

    reason: str
    error: BaseException | None = None

    @classmethod
    def raised(cls, error: BaseException) -> "Failure":
        if isinstance(error, CallFailed):
            return cls(str(error), error.__cause__)
        return cls(f"raised {type(error).__name__}: {error}", error)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Failure, (self.reason,)
        import cloudpickle

        try:
            error = cloudpickle.dumps(self.error)
        except Exception:
            error = b""
        return _received, (self.reason, error, "".join(traceback.format_exception(self.error)))


def _received(reason: str, pickled: bytes, trace: str) -> Failure:
    """A failure from another process, whose exception may not have survived the journey."""
    try:
        error = pickle.loads(pickled)
    except Exception:
        error = RuntimeError(reason)
    error.add_note(f"In the worker:\n{trace.rstrip()}")
    return Failure(reason, error)


NAN = Failure("returned NaN")


class Answer(NamedTuple):
    """A row of numbers for each point that did not fail. ``blame`` spoils the whole call."""

    values: Array
    failures: dict[int, Failure]
    seconds: float = 0.0
    blame: Failure | None = None

    @classmethod
    def spoiled(cls, failure: Failure) -> "Answer":
        return cls(np.empty((0, 0)), {}, blame=failure)


@dataclass(frozen=True, eq=False)
class Solver:
    """``function`` with what the user declared about it.

    A row of its answer holds the ``outputs``, flattened, and then their slopes in each argument,
    as far as it ``returns`` them.
    """

    function: Callable[..., Any]
    name: str
    vectorized: bool = False
    outputs: tuple[Shape, ...] = ((),)
    returns: Literal["values", "slopes", "both"] = "values"
    retries: int = 0
    timeout: float | None = None
    batch_size: int | None = None
    version: str | None = None
    recheck: bool = True
    recent: dict[bytes, bytes] = field(default_factory=dict, repr=False)

    @property
    def _identity(self) -> tuple[Any, ...]:
        settings = self.vectorized, self.outputs, self.returns, self.retries, self.timeout
        return id(self.function), *settings, self.batch_size, self.version, self.recheck

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"recent": {}}

    @property
    def declared(self) -> dict[str, str]:
        """What a checkpoint must match, apart from its answers."""
        function: object = self.function
        own = function.identity() if isinstance(function, ManagedFunction) else {}
        return own | ({} if self.version is None else {"its version": str(self.version)})

    @property
    def n_values(self) -> int:
        """How many leading columns of an answer are outputs."""
        return 0 if self.returns == "slopes" else sum(prod(shape) for shape in self.outputs)

    def slope_shapes(self, arguments: Sequence[Shape]) -> list[Shape]:
        return [output + argument for output in self.outputs for argument in arguments]

    def width(self, arguments: Sequence[Shape]) -> int:
        if self.returns == "values":
            return self.n_values
        return self.n_values + sum(prod(shape) for shape in self.slope_shapes(arguments))

    def __call__(self, arguments: Sequence[Array], n: int) -> Answer:
        """Evaluate ``n`` points. An argument with one row is common to them all."""
        shapes = [x.shape[1:] for x in arguments]
        failures: dict[int, Failure] = {}
        start = perf_counter()
        # Arrays are copied, since solvers often work in place.
        if self.vectorized:
            returned = self._attempt([x.repeat(n // len(x), axis=0) for x in arguments])
            if isinstance(returned, Failure):
                return Answer.spoiled(returned)
            values = self._rows(returned, shapes, (n,))
        else:
            values = np.full((n, self.width(shapes)), np.nan)
            plain = self.returns == "values" and self.outputs == ((),)
            for i in range(n):
                point = [x[i % len(x)] for x in arguments]
                returned = self._attempt([x.copy() if x.ndim else x.item() for x in point])
                if isinstance(returned, Failure):
                    failures[i] = returned
                elif plain and isinstance(returned, float):
                    values[i, 0] = returned
                else:
                    values[i] = self._rows(returned, shapes, ())
        if (undefined := np.isnan(values[:, : self.n_values])).any():
            failures = dict.fromkeys(np.flatnonzero(undefined.any(axis=1)).tolist(), NAN) | failures
        return Answer(values, failures, perf_counter() - start)

    def _attempt(self, arguments: Sequence[Any]) -> Any:
        try:
            return self.function(*arguments)
        except (Exception, SystemExit) as error:
            traceback.clear_frames(error.__traceback__)  # the frames may hold a whole mesh
            return Failure.raised(error)

    def _rows(self, returned: Any, arguments: Sequence[Shape], batch: Shape) -> Array:
        values, slopes = returned, returned
        if self.returns == "both":
            values, slopes = self._split(returned, 2, batch, "its value and its gradient")
        columns = []
        if self.returns != "slopes":
            parts = self._split(values, len(self.outputs), batch, "one item for each output")
            columns += [
                self._block(part, batch, shape, "an output")
                for part, shape in zip(parts, self.outputs, strict=True)
            ]
        if self.returns != "values":
            parts = [
                part
                for each in self._split(slopes, len(self.outputs), batch, "one item per output")
                for part in self._split(each, len(arguments), batch, "one slope per argument")
            ]
            for part, shape in zip(parts, self.slope_shapes(arguments), strict=True):
                if part is None or np.isscalar(part):
                    part = np.full(batch + shape, np.nan if part is None else part)
                columns.append(self._block(part, batch, shape, "a slope"))
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=-1)

    def _split(self, returned: Any, count: int, batch: Shape, wanted: str) -> Sequence[Any]:
        sequence = isinstance(returned, tuple | list)
        if count == 1:
            return returned if sequence and len(returned) == 1 else [returned]
        if sequence and len(returned) == count:
            return returned
        is_array = isinstance(returned, np.ndarray)
        if is_array and returned.shape[: len(batch) + 1] == (*batch, count):
            return list(np.moveaxis(returned, len(batch), 0))
        found = f"{len(returned)} items" if sequence else f"a {type(returned).__name__}"
        found = f"an array of shape {returned.shape}" if is_array else found
        raise InputError(
            f"The solver '{self.name}' returned {found}. It must return a tuple of {count}: "
            f"{wanted}."
        )

    def _block(self, part: Any, batch: Shape, shape: Shape, what: str) -> Array:
        try:
            array = np.ma.filled(part.astype(float), np.nan) if np.ma.isMA(part) else part
            array = np.asarray(array)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind == "c":  # such as a root of a negative Python float
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.dtype.kind == "b":
            raise InputError(
                f"The solver '{self.name}' returned true or false. Return a number, such as a "
                "margin that is ≤ 0 at failure."
            )
        if array.dtype.kind not in "fiu":
            raise InputError(
                f"The solver '{self.name}' returned {part!r:.60} for {what}. It must return "
                "numbers; declare several outputs with outputs=."
            )
        if array.shape != batch + shape and _squeezed(array.shape) != _squeezed(batch + shape):
            points = f" at {batch[0]} points" if batch else ""
            raise InputError(
                f"The solver '{self.name}' returned shape {array.shape} for {what}{points}, where "
                f"{batch + shape} was expected. Declare what it returns with outputs=, and "
                "whether it takes a batch with vectorized=."
            )
        return array.astype(float).reshape(*batch, prod(shape))


def _squeezed(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]

"""A hook through which a checkpoint sees the evaluations of a graph that has no solver."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from pymc_reliability.sampling.problem import Array

type Recorder = Callable[[Any, Sequence[Array], Callable[[], list[Array]]], list[Array]]

# Called with the graph, its inputs, and a function that computes its outputs.
recorder: ContextVar[Recorder | None] = ContextVar("recorder", default=None)

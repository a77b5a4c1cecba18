"""A Python function or solver as a node of the graph."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import partial, wraps
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_count
from pymc_reliability.errors import InputError
from pymc_reliability.solvers.evaluator import call_solver
from pymc_reliability.solvers.solver import Shape, Solver

# While it is set, this answers in the solvers' place: rows of answers for ``n`` points.
substitute: ContextVar[Callable[["BlackBoxOp", Sequence[Array], int], Array] | None] = ContextVar(
    "substitute", default=None
)


class BlackBoxOp(Op):
    """A solver at every point of a batch, which is the leading ``batch_ndim`` axes.

    With ``slopes`` the outputs are the solver's derivatives, by output and then by argument.
    ``gradient`` is the solver that gives them, which may be ``solver`` itself.
    """

    __props__ = ("solver", "gradient", "slopes", "batch_ndim")

    def __init__(
        self, solver: Solver, gradient: Solver | None, slopes: bool = False, batch_ndim: int = 0
    ) -> None:
        self.solver, self.gradient = solver, gradient
        self.slopes, self.batch_ndim = slopes, batch_ndim

    def __str__(self) -> str:
        return f"blackbox({self.solver.name})"

    def _core_shapes(self, shapes: Sequence[Sequence[Any]]) -> Sequence[tuple[Any, ...]]:
        if not self.slopes:
            return self.solver.outputs
        return self.solver.slope_shapes([tuple(shape)[self.batch_ndim :] for shape in shapes])

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x) for x in inputs]
        batch = [
            1 if all(x.type.shape[axis] == 1 for x in tensors) else None
            for axis in range(self.batch_ndim)
        ]
        cores = self._core_shapes([x.type.shape for x in tensors])
        outputs = [pt.tensor(dtype="float64", shape=(*batch, *core)) for core in cores]
        return Apply(self, tensors, outputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        batch = [
            pt.stack([shape[axis] for shape in shapes]).max() for axis in range(self.batch_ndim)
        ]
        return [(*batch, *core) for core in self._core_shapes(shapes)]

    def compute(self, *inputs: Array) -> Any:
        inputs = tuple(np.asarray(x) for x in inputs)
        batch = np.broadcast_shapes(*(x.shape[: self.batch_ndim] for x in inputs))
        answers = self._answers([self._by_point(x, batch) for x in inputs], prod(batch))
        outputs, at = [], self.solver.n_values if self.slopes else 0
        for core in self._core_shapes([x.shape for x in inputs]):
            columns = answers[:, at : at + prod(core)]
            outputs.append(np.ascontiguousarray(columns).reshape(batch + core))
            at += prod(core)
        return outputs if len(outputs) > 1 else outputs[0]

    def _by_point(self, x: Array, batch: Shape) -> Array:
        """One row for each point, or a single row if all points have the same."""
        own, core = x.shape[: self.batch_ndim], x.shape[self.batch_ndim :]
        if own != batch and prod(own) != 1:
            x, own = np.broadcast_to(x, batch + core), batch
        if x.dtype.kind != "b":
            x = x.astype(float if x.dtype.kind == "f" else np.int64, copy=False)
        return x.reshape(prod(own), *core)

    def _answers(self, arguments: list[Array], n: int) -> Array:
        # A point that is NaN already, from a failure upstream, is not worth a call. An array that
        # is only partly NaN may be data with gaps.
        skipped = np.zeros(n, dtype=bool)
        for x in arguments:
            if x.dtype.kind == "f" and (missing := np.isnan(x)).any():
                skipped |= missing.reshape(len(x), -1).all(axis=1)
        if n and not skipped.any():
            return self._ask(arguments, n)
        answers = np.full((n, self.solver.width([x.shape[1:] for x in arguments])), np.nan)
        if len(rows := np.flatnonzero(~skipped)):
            kept = [x if len(x) == 1 else x[rows] for x in arguments]
            found = self._ask(kept, len(rows))
            answers[rows, : found.shape[1]] = found
        return answers

    def _ask(self, arguments: list[Array], n: int) -> Array:
        other = substitute.get()
        return other(self, arguments, n) if other else call_solver(self.solver, arguments, n)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        results = self.compute(*inputs)
        for cell, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            cell[0] = result

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        if self.gradient is None:
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        slopes = BlackBoxOp(self.gradient, None, True, self.batch_ndim).make_node(*inputs).outputs
        results = []
        for i, x in enumerate(inputs):
            terms = []
            for weight, slope in zip(cotangents, slopes[i :: len(inputs)], strict=True):
                if not isinstance(weight.type, DisconnectedType):
                    padded = pt.shape_padright(weight, slope.ndim - weight.ndim)
                    # An output that plays no part must not pass on an undefined slope.
                    product = pt.switch(pt.eq(padded, 0), 0.0, padded * slope)
                    terms.append(product.sum(axis=list(range(self.batch_ndim, weight.ndim))))
            common = [axis for axis in range(self.batch_ndim) if x.type.shape[axis] == 1]
            results.append(sum(terms[1:], terms[0]).sum(axis=common, keepdims=True))
        return results

    def applied(self, inputs: Iterable[Variable]) -> Any:
        """The variable for its one output, or a tuple of them."""
        results = self(*inputs)
        return tuple(results) if isinstance(results, list) else results

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@_vectorize_node.register(BlackBoxOp)
def _vectorize_blackbox(op: BlackBoxOp, node: Apply, *inputs: Variable) -> Apply:
    added = [new.ndim - old.ndim for new, old in zip(inputs, node.inputs, strict=True)]
    padded = [pt.shape_padleft(x, max(added) - n) for x, n in zip(inputs, added, strict=True)]
    wider = BlackBoxOp(op.solver, op.gradient, op.slopes, op.batch_ndim + max(added))
    return wider.make_node(*padded)


def blackbox(
    fn: Callable[..., Any] | None = None,
    vectorized: bool = False,
    *,
    outputs: int | Sequence[Shape] = 1,
    gradient: Callable[..., Any] | bool | None = None,
    retries: int = 0,
    timeout: float | None = None,
    batch_size: int | None = None,
    version: str | None = None,
    recheck: bool = True,
) -> Callable[..., Any]:
    """Wrap a Python function or solver so that it can be called on model variables.

    It also serves as a decorator, with or without arguments. Within one run ``fn`` is not called
    twice for one point, so its result must depend on its arguments alone.

    Parameters
    ----------
    fn : callable
        Takes Python numbers and NumPy arrays, and returns one number unless ``outputs`` says
        otherwise. An exception or a NaN is a failed evaluation.
    vectorized : bool
        If true, every argument and every output gains a leading batch axis.
    outputs : int or list of shapes
        How many numbers ``fn`` returns as a tuple, or the shape of each item: ``[(), (3,)]`` is a
        number and a vector, and ``[(3,)]`` a vector alone.
    gradient : callable or True, optional
        Takes the same arguments and returns one derivative for each, shaped as the output followed
        by the argument; with several outputs, one such tuple for each. ``True`` means that ``fn``
        itself returns ``(value, gradient)``. By default finite differences are used.
    retries : int
        How many more times to try a point that failed.
    timeout : float, optional
        Seconds that one call may take. The call then runs in a process of its own, which is
        killed at the limit, and whose crash is only a failed evaluation.
    batch_size : int, optional
        The most points in one call of a vectorized ``fn``. By default a batch is split evenly
        among the workers.
    version : str, optional
        Change it whenever the solver's answers change. A checkpoint of another version is refused.
    recheck : bool
        On resuming from a checkpoint, the solver is run again at up to six saved points, and a
        difference is refused. ``False`` skips that, for a solver that is too costly.

    Returns
    -------
    callable
        Takes model variables or constants, and returns a variable for each output. ``fn`` itself
        is its ``__wrapped__``.

    Examples
    --------
    >>> @pmr.blackbox(timeout=600, retries=1)
    ... def deflection(load, stiffness): ...
    >>> g = pm.Deterministic("g", 0.02 - deflection(load, stiffness))
    """
    shapes = as_shapes(outputs)
    _check_options(vectorized, gradient, batch_size)
    check_call_options(retries, timeout, version, recheck)

    def wrap(fn: Callable[..., Any]) -> Callable[..., Any]:
        if not callable(fn):
            raise InputError(f"pmr.blackbox wraps a function, not {fn!r}.")
        name = getattr(fn.func if isinstance(fn, partial) else fn, "__name__", type(fn).__name__)
        solver = Solver(
            fn,
            name,
            bool(vectorized),
            shapes,
            "values",
            retries,
            timeout,
            batch_size,
            version,
            recheck,
        )
        slopes = None
        if gradient is True:
            solver = slopes = replace(solver, returns="both")
        elif callable(gradient):
            slopes = replace(
                solver, function=gradient, name=f"{name}.gradient", returns="slopes", recent={}
            )
        op = BlackBoxOp(solver, slopes)

        @wraps(fn, updated=())
        def node(*args: Any, **kwargs: Any) -> Any:
            return op.applied(as_input(name, x) for x in _in_order(solver, args, kwargs))

        return node

    return wrap if fn is None else wrap(fn)


def as_shapes(outputs: Any) -> tuple[Shape, ...]:
    if not isinstance(outputs, list | tuple):
        check_count("outputs", outputs)
        return ((),) * outputs
    if not outputs or not all(
        isinstance(shape, list | tuple)
        and all(isinstance(n, Integral) and int(n) > 0 for n in shape)
        for shape in outputs
    ):
        raise InputError(
            f"outputs must be a count or a list of shapes, such as [(), (3,)], not {outputs!r}."
        )
    return tuple(tuple(int(n) for n in shape) for shape in outputs)


def check_call_options(retries: Any, timeout: Any, version: Any, recheck: Any) -> None:
    check_count("retries", retries, 0)
    if timeout is not None and not (isinstance(timeout, Real) and 0 < float(timeout) < 1e9):
        raise InputError(f"timeout must be a number of seconds above 0, not {timeout!r}.")
    if not (version is None or isinstance(version, str | int)):
        raise InputError(f'version must be a string such as "2.1", not {version!r}.')
    if not isinstance(recheck, bool | np.bool_):
        raise InputError(f"recheck must be True or False, not {recheck!r}.")


def _check_options(vectorized: Any, gradient: Any, batch_size: Any) -> None:
    if not isinstance(vectorized, bool | np.bool_):
        raise InputError(f"vectorized must be True or False, not {vectorized!r}.")
    if not (gradient is None or isinstance(gradient, bool) or callable(gradient)):
        raise InputError(f"gradient must be a function, True or None, not {gradient!r}.")
    if batch_size is not None:
        check_count("batch_size", batch_size)
        if not vectorized:
            raise InputError("batch_size is for a function that takes a batch: vectorized=True.")


def _in_order(solver: Solver, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """The arguments by position, checked now rather than at the first costly call."""
    try:
        bound = inspect.signature(solver.function, follow_wrapped=False).bind(*args, **kwargs)
        args, kwargs = bound.args, bound.kwargs
    except ValueError:  # a compiled function need not tell its signature
        pass
    except TypeError as error:
        raise InputError(f"The solver '{solver.name}' cannot be called so: {error}.") from None
    if kwargs:
        raise InputError(
            f"The solver '{solver.name}' is called by position, which leaves no place for "
            f"{', '.join(kwargs)}. Fix such arguments with functools.partial."
        )
    if not args:
        raise InputError(f"The solver '{solver.name}' needs at least one model variable.")
    return args


def as_input(name: str, x: Any) -> Variable:
    try:
        # PyTensor would store a small Python number in fewer bits.
        return pt.as_tensor(np.asarray(x) if isinstance(x, int | float) else x)
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(
            f"The solver '{name}' was given {x!r:.60}, which is neither a number, an array nor a "
            "model variable. Fix such arguments with functools.partial."
        ) from None

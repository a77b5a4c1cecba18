"""The law of a distribution that is known only by PyMC's ``logcdf``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.array_op import ArrayOp
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.derived import below_atom
from pymc_reliability.graph.laws.law import Formula, Law
from pymc_reliability.graph.laws.support_search import SupportSearch
from pymc_reliability.graph.traversal import draws_anew, is_constant, is_random, rebuilt

# An end of the support further than this many spreads from the centre counts as infinite.
_FAR = 1e6


class NoUsableCdf(InputError):
    """A distribution has a ``logcdf`` that cannot serve. The message continues its name."""


class Frame(ArrayOp):
    """For each set of parameters, the support's ends, a centre and a spread, on a last axis."""

    __props__ = ("log_cdf", "discrete")

    def __init__(self, log_cdf: Formula, discrete: bool) -> None:
        self.log_cdf, self.discrete = log_cdf, discrete

    def make_node(self, *params: Variable) -> Apply:
        ndim = max(x.ndim for x in params)
        padded = [pt.shape_padleft(x, ndim - x.ndim).astype("float64") for x in params]
        shape = sum(padded[1:], padded[0]).type.shape
        return Apply(self, padded, [pt.tensor(dtype="float64", shape=(*shape, 4))])

    def search(self, rows: Array) -> SupportSearch:
        return SupportSearch(lambda x, at: self.log_cdf(x, *rows[at].T), rows, self.discrete)

    def compute(self, *params: Array) -> Array:
        rows = np.stack(np.broadcast_arrays(*params), axis=-1)
        distinct, which = np.unique(rows.reshape(-1, len(params)), axis=0, return_inverse=True)
        return self.search(distinct).frames()[which.reshape(rows.shape[:-1])]


def law_from_logcdf(dist: Variable) -> tuple[Law, list[Variable]] | None:
    """The law and its parameters, or None if PyMC has no ``logcdf`` in scalar parameters."""
    if (params := _parameters(dist)) is None:
        return None
    value, *scalars = (pt.dscalar() for _ in range(1 + max(len(params), 1)))
    try:
        probe = _with_parameters(dist, params, scalars)
        logcdf = pt.as_tensor(pm.logcdf(probe, value.astype(dist.dtype), warn_rvs=False))
    except NotImplementedError:
        return None
    except Exception as error:  # it is the user's code
        raise NoUsableCdf(
            f"has a logcdf that PyMC cannot use ({type(error).__name__}: {error}). Write it with "
            "pytensor.tensor, or for a SciPy distribution use pmr.from_scipy."
        ) from error
    batched = Batched([value, *scalars], [logcdf.ravel()[0] if logcdf.ndim else logcdf])

    def log_cdf(*args: Array) -> Array:
        arrays = np.broadcast_arrays(*args)
        if not arrays[0].size:
            return np.empty(arrays[0].shape)
        [log] = batched.evaluate([x.astype(float).ravel() for x in arrays])
        return log.reshape(arrays[0].shape)

    params = params or [pt.constant(0.0, dtype="float64")]
    frame = Frame(log_cdf, discrete=not dist.dtype.startswith("float"))
    if is_constant(*params):
        _refuse_if_no_cdf(frame, params)
    found = disconnected_grad(frame(*params))
    name = getattr(dist.owner.op, "name", None) or "an expression"
    return _law(f"the logcdf of {name}", frame), [*params, *(found[..., i] for i in range(4))]


def _law(name: str, frame: Frame) -> Law:
    """Its parameters are those of the ``logcdf``, and then the four numbers of the frame."""

    def log_inside(x: Array, *p: Array) -> Array:
        lower, upper = p[-4:-2]
        log = np.minimum(frame.log_cdf(np.clip(x, lower, upper), *p[:-4]), 0.0)
        return np.where(x < lower, -np.inf, np.where(x > upper, 0.0, log))

    def support(*p: Array) -> tuple[Array, Array]:
        lower, upper, centre, spread = p[-4:]
        lower = np.where(lower < centre - _FAR * spread, -np.inf, lower)
        upper = np.where(upper > centre + _FAR * spread, np.inf, upper)
        return lower if frame.discrete else below_atom(lower), upper

    return Law(
        name,
        "parameters at which it rises from 0 to 1",
        lambda *p: p[-1] > 0,
        lambda *args: np.exp(log_inside(*args)),
        lambda *args: -np.expm1(log_inside(*args)),
        support=support,
        guess=lambda *p: p[-2:],
        discrete=frame.discrete,
    )


def _refuse_if_no_cdf(frame: Frame, params: Sequence[Variable]) -> None:
    search = frame.search(np.array([[value.flat[0] for value in evaluate(params)]], dtype=float))
    with np.errstate(all="ignore"):
        [found] = search.frames()
        if np.isfinite(found[0]) and not search.rises_twice(found):
            return
    where = "in more than one place" if np.isfinite(found[0]) else "nowhere, with these parameters"
    raise NoUsableCdf(
        f"has a logcdf that rises from 0 to 1 {where}. Check it, and with pt.switch make it -inf "
        "below the support and 0 above."
    )


def _parameters(dist: Variable) -> list[Variable] | None:
    op = dist.owner.op
    if isinstance(op, RandomVariable):
        return None if any(op.ndims_params) else list(op.dist_params(dist.owner))
    if not is_random(dist):
        return _expression_parameters(dist)
    try:
        return list(op.dist_params(dist.owner))
    except (AttributeError, NotImplementedError, ValueError):
        return None


def _expression_parameters(x: Variable) -> list[Variable]:
    """What an expression of unnamed draws is made from, besides those draws and plain numbers."""
    found: dict[Variable, None] = {}
    stack = [x]
    while stack:
        top = stack.pop()
        if draws_anew(top):
            stack.extend((_parameters(top) or ()) if is_random(top) else top.owner.inputs)
        elif not (isinstance(top, Constant) and top.data.size == 1):
            found[top] = None
    return list(found)


def _with_parameters(
    dist: Variable, params: Sequence[Variable], scalars: Sequence[Any]
) -> Variable:
    """One draw of ``dist``, at other parameters."""
    typed = [x.astype(p.dtype) for x, p in zip(scalars, params, strict=False)]
    node = dist.owner
    if isinstance(node.op, RandomVariable):
        return node.op.make_node(node.inputs[0], NoneConst, *typed).outputs[1]
    swap = {p: pt.shape_padleft(x, p.ndim) for x, p in zip(typed, params, strict=True)}
    if is_random(dist):
        return node.op.make_node(*(swap.get(x, x) for x in node.inputs)).outputs[dist.index]
    return rebuilt([dist], replace=swap)[0]

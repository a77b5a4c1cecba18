"""What each PyTensor operation does to intervals."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce, singledispatch
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched_linalg import mirrored
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.graph.enclosures import intervals as iv
from pymc_reliability.graph.enclosures.intervals import Intervals
from pymc_reliability.graph.laws.level_scores import RisingOp
from pymc_reliability.graph.laws.ops import LawOp
from pymc_reliability.graph.traversal import core_op

type Test = Callable[..., Array]


class NoEnclosure(Exception):
    """An operation has no rule. The argument names it."""


@dataclass(frozen=True)
class Rule:
    """``apply`` maps the intervals of ``operands``, by default the node's inputs, to its outputs'.

    The tests take the result and then the operands. They say where the operation may jump, and
    where it may have no value; the result then covers the points at which it has one.
    """

    apply: Callable[..., Any]
    jumps: Test | None = None
    undefined: Test | None = None
    operands: Sequence[Variable] | None = None


def _is_open(result: Intervals, *_: Intervals) -> Array:
    return result.wide


def _is_unbounded(result: Intervals, *_: Intervals) -> Array:
    return ~(np.isfinite(result.lo) & np.isfinite(result.hi))


def _monotone(function: iv.Function, least: float = -np.inf, most: float = np.inf) -> Rule:
    if np.isinf(least) and np.isinf(most):
        return Rule(partial(iv.at_corners, function))
    return Rule(
        lambda x: iv.at_corners(function, iv.clipped(x, least, most)),
        undefined=lambda _, x: (x.lo < least) | (x.hi > most),
    )


def _stepped(function: iv.Function) -> Rule:
    return Rule(partial(iv.rising, function), _is_open)


def _right_of_zero(enclose: Callable[[Intervals], Intervals]) -> Rule:
    return Rule(lambda x: iv.unknown_where(~(x.lo > 0), enclose(x)), _is_unbounded)


def _folded(function: iv.Function) -> Rule:
    return Rule(partial(iv.rising, lambda *xs: reduce(function, xs)))


def _switch_is_open(result: Intervals, test: Intervals, a: Intervals, b: Intervals) -> Array:
    return np.broadcast_to(iv.nonzero(test).wide, result.lo.shape)


def _switch_may_be_nan(result: Intervals, test: Intervals, a: Intervals, b: Intervals) -> Array:
    return _switch_is_open(result, test, a, b) & (np.isnan(a.lo) | np.isnan(b.lo))


def _power_may_jump(result: Intervals, base: Intervals, exponent: Intervals) -> Array:
    """At a pole, and at 0⁰."""
    return _is_unbounded(result) | (base.holds(0) & exponent.holds(0) & exponent.wide)


def _limits_may_cross(result: Intervals, x: Intervals, lower: Intervals, upper: Intervals) -> Array:
    crossed = ~(lower.hi <= upper.lo) & (upper is not x and lower is not x)
    return np.broadcast_to(crossed, result.lo.shape)


# Where the gamma function has its minimum.
_GAMMA_BOTTOM = 1.4616321449683623
_SCALAR: dict[str, Rule] = {
    "Add": _folded(np.add),
    "Maximum": _folded(np.maximum),
    "Minimum": _folded(np.minimum),
    "Sub": Rule(iv.subtract),
    "Mul": Rule(lambda *xs: reduce(iv.multiply, xs)),
    "TrueDiv": Rule(iv.divide, _is_unbounded),
    "Reciprocal": Rule(iv.reciprocal, _is_unbounded),
    "Pow": Rule(iv.power, _power_may_jump, lambda _, *xs: iv.power_is_undefined(*xs)),
    "Clip": Rule(iv.clip, _limits_may_cross),
    "Switch": Rule(iv.switch, _switch_is_open, _switch_may_be_nan),
    "Identity": Rule(lambda x: x),
    "Neg": Rule(lambda x: Intervals(-x.hi, -x.lo)),
    "Abs": Rule(partial(iv.valley, np.abs)),
    "Sqr": Rule(partial(iv.valley, np.square)),
    "Cosh": Rule(partial(iv.valley, np.cosh)),
    "Sin": Rule(partial(iv.wave, np.sin, np.pi / 2)),
    "Cos": Rule(partial(iv.wave, np.cos, 0.0)),
    "Tan": Rule(iv.tangent, _is_unbounded),
    "Sqrt": _monotone(np.sqrt, 0),
    "Exp": _monotone(np.exp),
    "Exp2": _monotone(np.exp2),
    "Expm1": _monotone(np.expm1),
    "Log": _monotone(np.log, 0),
    "Log2": _monotone(np.log2, 0),
    "Log10": _monotone(np.log10, 0),
    "Log1p": _monotone(np.log1p, -1),
    "Log1mexp": _monotone(lambda x: np.log(-np.expm1(x)), most=0),
    "Sinh": _monotone(np.sinh),
    "Tanh": _monotone(np.tanh),
    "ArcSin": _monotone(np.arcsin, -1, 1),
    "ArcCos": _monotone(np.arccos, -1, 1),
    "ArcTan": _monotone(np.arctan),
    "ArcSinh": _monotone(np.arcsinh),
    "ArcCosh": _monotone(np.arccosh, 1),
    "ArcTanh": _monotone(np.arctanh, -1, 1),
    "Sigmoid": _monotone(special.expit),
    "Softplus": _monotone(partial(np.logaddexp, 0.0)),
    "Erf": _monotone(special.erf),
    "Erfc": _monotone(special.erfc),
    "Erfcx": _monotone(special.erfcx),
    "Erfinv": _monotone(special.erfinv, -1, 1),
    "Erfcinv": _monotone(special.erfcinv, 0, 2),
    "Gamma": _right_of_zero(lambda x: iv.valley(special.gamma, x, _GAMMA_BOTTOM)),
    "GammaLn": _right_of_zero(lambda x: iv.valley(special.gammaln, x, _GAMMA_BOTTOM)),
    "Psi": _right_of_zero(partial(iv.rising, special.psi)),
    "TriGamma": _right_of_zero(partial(iv.at_corners, partial(special.polygamma, 1))),
    "Sign": _stepped(np.sign),
    "Floor": _stepped(np.floor),
    "Ceil": _stepped(np.ceil),
    "Trunc": _stepped(np.trunc),
    "RoundHalfToEven": _stepped(np.round),
    "RoundHalfAwayFromZero": _stepped(lambda x: np.trunc(x + np.copysign(0.5, x))),
    "LT": Rule(iv.less, _is_open),
    "LE": Rule(iv.at_most, _is_open),
    "GT": Rule(lambda a, b: iv.less(b, a), _is_open),
    "GE": Rule(lambda a, b: iv.at_most(b, a), _is_open),
    "EQ": Rule(iv.equal, _is_open),
    "NEQ": Rule(lambda a, b: iv.negation(iv.equal(a, b)), _is_open),
}
_LOGICAL = {"AND": _folded(np.minimum), "OR": _folded(np.maximum), "Invert": Rule(iv.negation)}

# Operations that rise with, or only move, their first so many inputs. The rest must be exact.
_ORDER_KEEPING = {
    **dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Split", "Repeat"), 1),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag"), 1),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2),
    **dict.fromkeys(("Sum", "Max", "Min", "CumOp", "JoinDims", "SplitDims"), 1),
    **dict.fromkeys(("Join", "MakeVector"), None),
}
# Quantiles that are linear in each parameter, so that their slopes are monotone too.
_LINEAR_LAWS = {
    *("Normal", "Logistic", "Laplace", "Cauchy", "Gumbel", "GumbelMin", "Moyal", "Uniform"),
    *("Exponential", "HalfNormal", "HalfCauchy"),
}
# Quantiles that are monotone in each parameter, in a direction that only the level decides.
_MONOTONE_LAWS = {
    *("Gamma", "InverseGamma", "Weibull", "Pareto", "Beta", "Kumaraswamy", "StudentT"),
    *("GEV", "GeneralizedPareto"),
    *("HalfStudentT", "Triangular", "Poisson", "Binomial", "Bernoulli", "Geometric"),
}


class Sorted(Op):
    """Stands in for a sort, whose own derivative indexes by ranks that a box leaves open.

    Given a second input, it is that derivative.
    """

    __props__ = ("axis",)

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def make_node(self, x: Variable, *by_rank: Variable) -> Apply:
        return Apply(self, [x, *by_rank], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.enclose(*(Intervals(x, x) for x in inputs)).lo

    def enclose(self, x: Intervals, by_rank: Intervals | None = None) -> Intervals:
        if by_rank is not None:
            return iv.unsort(x, by_rank, self.axis)
        known = iv.unknown_where(np.isnan(x.lo) | np.isnan(x.hi), x)
        return iv.rising(partial(np.sort, axis=self.axis), known)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [self(inputs[0], cotangents[0])]


def _as_sorted(node: Apply) -> Sorted:
    op = core_op(node)
    core_ndim = node.inputs[0].ndim if node.op is op else len(node.op.inputs_sig[0])
    return Sorted(op.axis % core_ndim - core_ndim)


def core_of(node: Apply) -> tuple[Any, str]:
    op = core_op(node)
    return op, _name_of(op)


def _name_of(op: Any) -> str:
    """The tables go by name, which a user's class may share with one of PyTensor's."""
    kind = type(op)
    known = kind.__module__.partition(".")[0] in ("pytensor", "pymc", "pymc_reliability")
    return kind.__name__ if known else f"{kind.__module__}.{kind.__name__}"


def plain_call(node: Apply) -> Callable[..., list[Array]]:
    """A node as a function of the values of all its inputs."""
    fresh = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    free = [i for i, x in enumerate(fresh) if not isinstance(x, Constant)]
    function = NumpyFunction([fresh[i] for i in free], node.clone_with_new_inputs(fresh).outputs)
    return lambda *values: function(*(values[i] for i in free))


@singledispatch
def registered_rule(op: Any) -> Rule | None:
    """Register a rule here for an operation that a subject defines."""
    return None


def rule_for(node: Apply, wide: Collection[Variable]) -> Rule:
    """The rule for a node, of whose inputs those in ``wide`` are intervals."""
    op, name = core_of(node)
    ranging = [x in wide for x in node.inputs]
    rule = registered_rule(op)
    if isinstance(op, TypeCastingOp) or name in ("CheckParameterValue", "Assert", "CheckAndRaise"):
        rule = Rule(lambda x: x, operands=node.inputs[:1])
    elif isinstance(op, Elemwise):
        rule, name = _elementwise(node), _name_of(op.scalar_op)
    elif name in _ORDER_KEEPING and getattr(op, "mode", "add") == "add":
        count = _ORDER_KEEPING[name] or len(ranging)
        if not any(ranging[count:]):
            rule = Rule(partial(_at_both_ends, plain_call(node), node, count))
    elif name in ("All", "Any"):
        extreme = partial(np.min if name == "All" else np.max, axis=op.axis)
        rule = Rule(lambda x: iv.rising(extreme, iv.nonzero(x)), _is_open)
    elif name == "Prod":
        rule = Rule(partial(iv.product_along, axes=op.axis or tuple(range(node.inputs[0].ndim))))
    elif name == "Dot":
        rule = Rule(partial(iv.bilinear, np.dot if node.op is op else np.matmul))
    elif name == "Solve" and op.assume_a in ("gen", "sym", "her", "pos"):
        rule = Rule(partial(_solve, op), _is_unbounded)
    elif name == "MatrixInverse":
        rule = Rule(_inverse, _is_unbounded)
    elif isinstance(op, Sorted) or name == "SortOp":
        rule = Rule((op if isinstance(op, Sorted) else _as_sorted(node)).enclose)
    elif isinstance(op, RisingOp):
        rule = Rule(partial(iv.rising, op.compute))
    elif isinstance(op, LawOp):
        rule, name = _law(op, ranging), f"a parameter of {op.law.name}"
    if any(getattr(x, "dtype", "").startswith("complex") for x in node.outputs):
        rule, name = None, "complex arithmetic"
    if rule is None:
        raise NoEnclosure("a black box" if name.startswith("BlackBox") else name)
    return rule


def _at_both_ends(
    call: Callable[..., list[Array]], node: Apply, count: int, *intervals: Intervals
) -> Any:
    """For an operation that keeps the order of its first ``count`` inputs."""

    def of(values: Iterable[Array]) -> list[Array]:
        typed = (
            x.astype(own.dtype, copy=False) for x, own in zip(values, node.inputs, strict=False)
        )
        return [
            y.astype(float, copy=False) for y in call(*typed, *(x.lo for x in intervals[count:]))
        ]

    def end(side: int, unbounded: float) -> list[Array]:
        values = [x[side] for x in intervals[:count]]
        pairs = zip(values, node.inputs, strict=False)
        lost = [~np.isfinite(x) & (not own.dtype.startswith("float")) for x, own in pairs]
        if not any(each.any() for each in lost):
            return of(values)
        # An integer cannot hold an infinite end, so see which results those elements reach.
        results = of(np.where(gone, 0, x) for x, gone in zip(values, lost, strict=True))
        probes = (of(gone * size for gone in lost) for size in (1, 0, -1))
        return [
            np.where((up != level) | (down != level), unbounded, y)
            for y, up, level, down in zip(results, *probes, strict=True)
        ]

    results = list(map(Intervals, end(0, -np.inf), end(1, np.inf)))
    return results if len(results) > 1 else results[0]


def _solve(op: Any, a: Intervals, b: Intervals) -> Intervals:
    if op.assume_a != "gen":
        a = iv.rising(partial(mirrored, np, lower=op.lower), a)
    if op.b_ndim == 2:
        return iv.linear_solve(a, b)
    lo, hi = iv.linear_solve(a, Intervals(b.lo[..., None], b.hi[..., None]))
    return Intervals(lo[..., 0], hi[..., 0])


def _inverse(a: Intervals) -> Intervals:
    eye = np.eye(a.lo.shape[-1])
    return iv.linear_solve(a, Intervals(eye, eye))


def _elementwise(node: Apply) -> Rule | None:
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    name = _name_of(scalar_op)
    if isinstance(scalar_op, ps.Second):
        return Rule(partial(iv.rising, lambda x, y: np.broadcast_arrays(x, y)[1]))
    if isinstance(scalar_op, ps.Cast):
        if dtype.startswith("float"):
            return _SCALAR["Identity"]
        return Rule(iv.nonzero, _is_open) if dtype == "bool" else _SCALAR["Trunc"]
    if name == "IsNan" and isinstance(getattr(node.inputs[0].owner, "op", None), LawOp):
        return Rule(
            lambda x: Intervals(np.zeros(x.lo.shape), 1.0 * np.isnan(x.lo + x.hi)), _is_open
        )
    if name in _LOGICAL or (name == "Add" and dtype == "bool"):
        return _LOGICAL.get(name, _LOGICAL["OR"]) if dtype == "bool" else None
    return (name == "EQ" and _attains_extreme(*node.inputs)) or _SCALAR.get(name)


def _attains_extreme(extreme: Variable, x: Variable) -> Rule | None:
    """``max(x, ...) == x``, which derivatives ask, and which two ranges alone never confirm."""
    node = extreme.owner
    if node is None:
        return None
    scalar_op = getattr(node.op, "scalar_op", None)
    if isinstance(node.op, Elemwise) and isinstance(scalar_op, ps.Maximum | ps.Minimum):
        if len(node.inputs) != 2 or x not in node.inputs:
            return None
        pair = [x, node.inputs[1] if node.inputs[0] is x else node.inputs[0]]
        ordered = pair if isinstance(scalar_op, ps.Minimum) else pair[::-1]
        return Rule(iv.at_most, _is_open, operands=ordered)
    source = node.inputs[0].owner if isinstance(node.op, DimShuffle) else None
    if source is None or core_of(source)[1] not in ("Max", "Min") or source.inputs[0] is not x:
        return None
    axis = source.op.axis or tuple(range(x.ndim))
    if list(node.op.shuffle) != sorted(node.op.shuffle) or tuple(node.op.augment) != tuple(axis):
        return None

    def attains(extreme: Intervals, x: Intervals) -> Intervals:
        maybe = iv.equal(extreme, x).hi
        return Intervals(maybe * (maybe.sum(axis=axis, keepdims=True) == 1), maybe)

    return Rule(attains, _is_open)


def _law(op: LawOp, ranging: list[bool]) -> Rule | None:
    name = op.law.name
    known = name in _LINEAR_LAWS or name in _MONOTONE_LAWS
    # A truncated normal rises with its mean and its limits, but not always with its scale.
    known = known or (name == "TruncatedNormal" and not ranging[2])
    if any(ranging[1:]) and not (known and op.formula == "quantile"):
        return None
    corners = partial(iv.at_corners, op.compute)
    if op.slope is None:
        return Rule(corners, _is_open if op.law.discrete else None)
    if op.slope and name in _LINEAR_LAWS:
        return Rule(corners)

    def signs(*intervals: Intervals) -> Intervals:
        lo, hi = corners(*intervals)
        return Intervals(np.where(lo >= 0, 0.0, -np.inf), np.where(hi < 0, 0.0, np.inf))

    return Rule(signs)


def differentiable(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """The node on new inputs, if its own derivative would have no enclosure."""
    op, name = core_of(node)
    if name == "SortOp":
        return [_as_sorted(node)(inputs[0])]
    if name == "Solve" and op.assume_a in ("sym", "her", "pos"):
        return [pt.linalg.solve(mirrored(pt, inputs[0], op.lower), inputs[1], b_ndim=op.b_ndim)]
    if name == "Prod":
        return [pt.prod(inputs[0], axis=op.axis, no_zeros_in_input=True)]
    return None

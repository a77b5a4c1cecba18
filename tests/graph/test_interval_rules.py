"""Each interval rule, and the slopes made from it, against points of the box."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.graph.traversal import toposort

from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.enclosures import rules
from pymc_reliability.graph.enclosures.interval_function import IntervalFunction, with_slopes
from pymc_reliability.graph.enclosures.intervals import Intervals
from tests.properties import examples

UNARY = (
    "neg abs sqr cosh sin cos tan sqrt exp exp2 expm1 log log2 log10 log1p log1mexp sinh tanh "
    "arcsin arccos arctan arcsinh arccosh arctanh sigmoid softplus erf erfc erfcx erfinv erfcinv "
    "gamma gammaln psi tri_gamma sign floor ceil trunc round_half_to_even reciprocal identity "
    "round_half_away_from_zero cumsum sum prod max min sort"
)
BINARY = "add sub mul true_div pow maximum minimum lt le gt ge eq neq second"
MATRIX = np.array([[1.0, -2.0], [0.5, 3.0]])


def whole(x):
    return pt.floor(x).astype("int64")


def matrix(a, b):
    return 4 * np.eye(2) + pt.stack([a, b])


# Each takes two vectors of two numbers.
OPERATIONS = {
    **{name: lambda a, b, name=name: getattr(pt, name)(a) for name in UNARY.split()},
    **{name: lambda a, b, name=name: getattr(pt, name)(a, b) for name in BINARY.split()},
    **{f"power {n}": lambda a, b, n=n: (-a) ** n for n in (-3, -2, -1, -0.5, 0, 0.5, 2, 3)},
    "square": lambda a, b: a * a,
    "clip": lambda a, b: pt.clip(a, b[0], b[1]),
    "clip below": lambda a, b: pt.clip(a, b, a),
    "clip above": lambda a, b: pt.clip(a, a, b),
    "switch": lambda a, b: pt.switch(a > 0, a, b),
    "logic": lambda a, b: (a > 0) & ~(b > 1) | (a < b),
    "any and all": lambda a, b: (a > 0).any() * 2 + (b > 0).all(),
    "to truth": lambda a, b: a.astype(bool),
    "integer sum": lambda a, b: whole(a).sum(),
    "integer extremes": lambda a, b: whole(a).max() - whole(b).min(),
    "integer pick": lambda a, b: pt.concatenate([whole(a), whole(b)])[[3, 0]],
    "count": lambda a, b: pt.cumsum(a > b),
    "set": lambda a, b: a[0].set(b[1])[[1, 1]].inc(b),
    "rearrange": lambda a, b: pt.repeat(pt.stack([a, b]).T.reshape((4,)), 2)[1:4],
    "diagonal": lambda a, b: pt.diagonal(pt.stack([a, b])),
    "dot": lambda a, b: a @ b + MATRIX @ a,
    "inverse": lambda a, b: pt.linalg.inv(matrix(a, b)),
    **{
        f"solve {kind} {lower}": lambda a, b, kind=kind, lower=lower: pt.linalg.solve(
            matrix(a, b), b, assume_a=kind, lower=lower
        )
        for kind, lower in [("gen", False), ("sym", False), ("sym", True), ("pos", False)]
    },
}
ENDS = [-np.inf, -7.0, -2.0, -1.0, -0.6, -0.3, -0.0, 0.0, 0.2, 0.5, 1.0, 1.5, 4.0, np.inf]
BOXES, POINTS = 60, 12


def boxes_and_points(seed):
    """By input, box and element; and by input, point, box and element."""
    rng = np.random.default_rng(seed)
    ends = rng.choice(ENDS, (2, 2, BOXES, 2))
    ends[1] = np.where(rng.random(ends[1].shape) < 0.15, ends[0], ends[1])
    ends[:, np.isinf(ends[0]) & (ends[0] == ends[1])] = 0.0
    lo, hi = np.sort(ends, axis=0, kind="stable")
    low, high = (np.clip(end, -50, 50)[:, None] for end in (lo, hi))
    share = rng.choice([0.0, 1.0, *rng.random(6)], (2, POINTS, BOXES, 2))
    return lo, hi, np.clip(low + share * (high - low), low, high)


def assert_inside(enclosure, values, usable):
    slack = 1e-9 * (1 + np.abs(values))
    outside = (values < enclosure.lo - slack) | (values > enclosure.hi + slack)
    assert not np.any(outside & usable & np.isfinite(values)), np.argwhere(outside & usable)[0]


def assert_encloses(name, seed):
    inputs = [pt.dvector(), *(pt.tensor(shape=(2,)) for _ in range(2))]
    value = OPERATIONS[name](*inputs[1:]).astype("float64")
    lo, hi, points = boxes_and_points(seed)
    u, ranges = np.zeros((BOXES, 1)), list(map(Intervals, lo, hi))

    batched = Batched(inputs, [value])
    function = IntervalFunction(batched.inputs[0], batched.inputs[1:], batched.outputs)
    [enclosure], _, _ = function(u, ranges)
    values = np.stack([batched(u, *each)[0] for each in points.swapaxes(0, 1)])
    assert_inside(enclosure, values, True)

    first = Batched(inputs, [value.ravel()[0] if value.ndim else value])
    try:
        sloped = with_slopes(first.inputs[0], first.inputs[1:], first.outputs[0])
    except rules.NoEnclosure:
        return
    (_, *slopes), jumps, _ = sloped(u, ranges)
    # By the mean value theorem, a chord along one input has a slope that the enclosure holds.
    start = points[:, 0]
    [before] = first(u, *start)
    for i, j in np.ndindex(2, 2):
        end = start.copy()
        end[i, :, j] = points[i, 1, :, j]
        run = (end - start)[i, :, j]
        chord = (first(u, *end)[0] - before) / run
        usable = ~jumps.any(axis=1) & (np.abs(run) > 1e-3) & (np.abs(before) < 1e4)
        assert_inside(Intervals(*(side[:, j] for side in slopes[i])), chord, usable)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("name", OPERATIONS)
@examples(1)
@given(st.integers(0, 2**32))
def test_a_rule_holds_every_point_of_its_box(name, seed):
    assert_encloses(name, seed)


def test_every_elementwise_rule_has_a_case():
    a, b = pt.dvectors(2)
    nodes = toposort([operation(a, b) for operation in OPERATIONS.values()])
    reached = {type(getattr(node.op, "scalar_op", None)).__name__ for node in nodes}
    assert {*rules._SCALAR, *rules._LOGICAL} <= reached


def test_a_users_operation_is_not_taken_for_pytensors_of_the_same_name():
    class Sum(pytensor.graph.Op):
        itypes, otypes = [pt.dvector], [pt.dvector]

        def perform(self, node, inputs, outputs):
            outputs[0][0] = -inputs[0]

    u, x = pt.dmatrix(), pt.dvector()
    with pytest.raises(rules.NoEnclosure):
        IntervalFunction(u, [x], [Sum()(x)])

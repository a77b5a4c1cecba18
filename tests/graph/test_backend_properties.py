"""Batched graphs against PyTensor, which computes one point at a time."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.conditional.op import ifelse
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Min
from pytensor.tensor.shape import SpecifyShape

from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.graph.backends.numpy_rules import RULES, rule_key
from tests.properties import examples

MATRIX = np.array([[1.0, -2, 0.5, 0], [0, 1, -1, 2], [3, 0.2, 0, 1], [0.5, 0, 1, -1]])
UNARY = (
    "neg abs sqr sqrt reciprocal exp expm1 log log1p sin cos tan tanh arctan arcsinh sign sigmoid "
    "erf erfc gammaln softplus tri_gamma floor ceil isnan cumsum cumprod "
    "sort argsort"
)


def definite(a):
    return 2 * np.eye(4) + pt.outer(pt.tanh(a), pt.tanh(a))


def count(a):
    return (a > 0).sum()


# Each takes two vectors of four numbers, of any type, and gives one such vector or a scalar.
OPERATIONS = {
    **{name: lambda a, b, name=name: getattr(pt, name)(a) for name in UNARY.split()},
    "log1mexp": lambda a, b: pt.log1mexp(-abs(a)),
    "round": lambda a, b: pt.round_half_away_from_zero(a.astype(float)),
    "add": lambda a, b: a + b,
    "add three": lambda a, b: pt.add(a, b, 2),
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: pt.mul(a, b, 0.5),
    "divide": lambda a, b: a / b,
    "floor divide": lambda a, b: a // 2,
    "remainder": lambda a, b: a % 3,
    "power": lambda a, b: abs(a) ** pt.tanh(b),
    "whole power": lambda a, b: a**3,
    "extremes": lambda a, b: pt.maximum(a, b) - pt.minimum(a, 1),
    "clip": lambda a, b: pt.clip(a, b, 1),
    "clip below": lambda a, b: pt.clip(a, 0.5, a),
    "switch": lambda a, b: pt.switch(a > b, a, -b),
    "logic": lambda a, b: ((a <= b) & ~(b >= 1)) | (a < -1) | pt.eq(a, b) | pt.neq(a, a),
    "to integer": lambda a, b: (3 * pt.tanh(pt.switch(pt.isnan(a), 0, a))).astype("int64"),
    "to single": lambda a, b: a.astype("float32"),
    "complex": lambda a, b: abs(1 / (a + 1j * b + 0.5j)),
    "copy": lambda a, b: a.copy(),
    "fill": lambda a, b: pt.second(a, b[0]),
    "view": lambda a, b: pytensor.compile.ops.view_op(a),
    "specify shape": lambda a, b: SpecifyShape()(a, 4),
    "reductions": lambda a, b: a.sum() + b.prod() + a.max() - b.min() + Min(axis=(0,))(a),
    "moments": lambda a, b: a.mean() + pt.std(b),
    "median": lambda a, b: pt.median(a),
    "any and all": lambda a, b: 1.0 * (a > 0).any() + (b > 0).all(),
    "log sum exp": lambda a, b: pt.log(pt.exp(a).sum()),
    "softmax": lambda a, b: pt.special.softmax(1.0 * a, axis=-1),
    "slices": lambda a, b: pt.concatenate([a[::-2], b[1:3]]),
    "take": lambda a, b: a[[3, 0, 0, 1]],
    "take apart": lambda a, b: pt.stack([a, b]).reshape((2, 2, 2))[[0, 1], :, [1, 1]].ravel(),
    "take at argmax": lambda a, b: a[pt.argmax(b)],
    "take from table": lambda a, b: pt.as_tensor(MATRIX)[count(a) % 4],
    "set": lambda a, b: (1.0 * a)[1].set(b[0]),
    "increase slice": lambda a, b: (1.0 * a)[1:3].inc(b[:2]),
    "increase repeated": lambda a, b: (1.0 * a)[[0, 0, 2]].inc(b[:3]),
    "set by mask": lambda a, b: (1.0 * a)[b > 0].set(0.5),
    "mask": lambda a, b: a[b > 0].sum(),
    "first few": lambda a, b: pt.sqr(a[: count(b)]).sum(),
    "last few": lambda a, b: pt.concatenate([a[count(b) :], b]).mean(),
    "range": lambda a, b: pt.arange(count(a)).sum(),
    "ifelse": lambda a, b: ifelse(a[0] > 0, 1.0 * a.astype(float), b.astype(float) - 1),
    "checked": lambda a, b: pm.logcdf(pm.Normal.dist(0, 1.0 + b[0]), a.astype(float)),
    "reshape": lambda a, b: (a.reshape((2, 2)).T * b[:2]).ravel(),
    "matrix product": lambda a, b: MATRIX @ a + pt.outer(a, b) @ b,
    "solve": lambda a, b: pt.linalg.solve(definite(a) + 0.1 * MATRIX, b),
    "solve definite": lambda a, b: pt.linalg.solve(definite(a), b, assume_a="pos"),
    "cholesky": lambda a, b: pt.linalg.cholesky(definite(a)) @ b,
    "triangular": lambda a, b: pt.linalg.solve_triangular(definite(a), b, lower=True),
    "determinant": lambda a, b: pt.linalg.det(definite(a)),
    "gradient": lambda a, b: pytensor.grad(pt.sqr((c := a.astype(float) + 0.0)[1:]).sum(), c),
}
PLAIN = Mode("py", None)
REWRITTEN = Mode(
    "py", pytensor.graph.rewriting.db.RewriteDatabaseQuery(["canonicalize", "stabilize"])
)


def applied(name, a, b):
    if name != "logic":  # PyTensor has little arithmetic for truth values
        a, b = (x.astype("int8") if x.dtype == "bool" else x for x in (a, b))
    return pt.broadcast_to(OPERATIONS[name](a, b), (4,))


def by_pytensor(inputs, output, values, mode=PLAIN):
    function = pytensor.function(inputs, output, mode=mode, on_unused_input="ignore")
    rows = []
    for row in zip(*values, strict=True):
        try:
            with np.errstate(all="ignore"):
                rows.append(function(*row))
        except (ValueError, pm.logprob.utils.ParameterValueError):
            rows.append(np.full(output.type.shape, np.nan))
    return np.array(rows)


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("types", ["float64 float64", "int64 float64", "float32 int8"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.linalg.LinAlgWarning")
def test_each_operation_has_the_values_and_the_type_that_pytensor_gives(name, types):
    inputs = [pt.tensor(dtype=dtype, shape=(4,)) for dtype in types.split()]
    rng = np.random.default_rng(0)
    values = [(2 * rng.standard_normal((12, 4))).astype(x.dtype) for x in inputs]
    output = applied(name, *inputs)
    [found] = Batched(inputs, [output])(*values)
    assert found.dtype == output.dtype
    expected = by_pytensor(inputs, output, values)
    np.testing.assert_allclose(found, expected, rtol=1e-4 if "32" in types else 1e-9, atol=1e-6)


def test_every_rule_is_reached_and_agrees_at_special_values():
    inputs = [pt.tensor(shape=(4,)) for _ in range(2)]
    special = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 2.5, 750.0, -750.0, np.inf, -np.inf, np.nan]
    values = np.random.default_rng(0).choice(special, (2, 100, 4))
    reached = set()
    for name in OPERATIONS:
        batched = Batched(inputs, [applied(name, *inputs)])
        reached |= {rule_key(node) for node in toposort(batched.outputs)}
        if name not in ("solve", "solve definite", "cholesky", "triangular"):  # LAPACK and NaN
            assert batched.wrong_rules(*values) == set(), name
    whole = pt.tensor(shape=(None, 4))
    written = whole[1:3].inc(1.0)[0].set(2.0)
    reached.add(rule_key(written.owner))
    assert NumpyFunction([whole], [written]).wrong_rules(values[0]) == set()
    checked = pm.logcdf(pm.Normal.dist(0, pytensor.shared(1.0)), inputs[0])
    batched = Batched(inputs, [checked, pt.signal.convolve1d(*inputs)])
    reached |= {rule_key(node) for node in toposort(batched.outputs)}
    assert batched.wrong_rules(*values) == set()
    assert set(RULES) - reached == set()


def programs(length):
    step = st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 99), st.integers(0, 99))
    return st.lists(step, min_size=length // 2, max_size=length)


def assert_program_agrees(program, backend):
    inputs = [pt.tensor(shape=(4,)) for _ in range(2)]
    made = list(inputs)
    for name, i, j in program:
        # The squashing keeps rounding from growing, step by step, into a difference.
        a, b = (
            x if x.dtype != "float64" else 3 * pt.arctan(x)
            for x in (made[i % len(made)], made[j % len(made)])
        )
        made.append(applied(name, a, b))
    output = pt.stack([x.astype("float64") for x in made[2:]])
    values = np.random.default_rng(0).standard_normal((2, 6, 4))
    [found] = Batched(inputs, [output])(*values, backend=backend)
    agrees = np.zeros(found.shape, bool)
    for mode in (PLAIN, REWRITTEN):
        expected = by_pytensor(inputs, output, values, mode)
        # PyTensor gives up on a whole point, where we keep the parts that are valid.
        agrees |= np.isnan(expected).all(axis=(1, 2), keepdims=True)
        agrees |= np.isclose(found, expected, rtol=1e-3, atol=1e-4, equal_nan=True)
        if agrees.all():
            return
    raise AssertionError(f"step {np.argwhere(~agrees)[:, 1].min()} of {program} differs")


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.linalg.LinAlgWarning")
@examples(25)
@given(programs(6))
def test_random_graphs_on_the_numpy_backend(program):
    assert_program_agrees(program, "numpy")


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.linalg.LinAlgWarning")
@examples(1)
@given(programs(4))
def test_random_graphs_on_the_numba_backend(program):
    assert_program_agrees(program, "numba")

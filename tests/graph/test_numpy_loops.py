"""Loops that are stepped in NumPy, against PyTensor's own code."""

from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until

from pymc_reliability.graph.backends.numpy_backend import NumpyFunction, steps_batches_quickly

scan = partial(pytensor.scan, return_updates=False)


def one_state(x, a):
    return scan(lambda x, s, a: a * pt.tanh(s) + x, [x], [pt.zeros_like(x[0])], [a])


def two_lags(x, a):
    start = {"initial": x[:2], "taps": [-2, -1]}
    return scan(lambda x, older, last: a * last - 0.3 * older**2 + x, [x], [start])


def two_states_and_a_reading(x, a):
    def step(x, place, speed):
        speed = speed + 0.1 * (x - a * place**3)
        return place + 0.1 * speed, speed, place * speed

    return sum(scan(step, [x], [x[0], x[1], None]))


def backwards_over_pairs(x, a):
    pairs = {"input": x, "taps": [-1, 0]}
    return scan(lambda before, now, s: a * s + before * now, [pairs], [x[0]], go_backwards=True)


@pytest.mark.parametrize(
    "loop", [one_state, two_lags, two_states_and_a_reading, backwards_over_pairs]
)
def test_a_loop_and_its_gradient_agree_with_pytensor(loop):
    x, a = pt.matrix("x"), pt.scalar("a")
    path = loop(x, a)
    outputs = [path, *pytensor.grad(pt.sin(path).sum(), [x, a])]
    inputs = 0.4 * np.random.default_rng(0).standard_normal((7, 3)), np.array(0.6)
    expected = pytensor.function([x, a], outputs, mode="FAST_COMPILE")(*inputs)
    for ours, theirs in zip(NumpyFunction([x, a], outputs)(*inputs), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_only_a_loop_that_can_stop_early_is_left_to_numba():
    x = pt.matrix("x")
    stops = scan(lambda x, s: (s + x, until(s.sum() > 1)), [x], [x[0]])
    assert steps_batches_quickly([one_state(x, pt.scalar())])
    assert not steps_batches_quickly([stops])

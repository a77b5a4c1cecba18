"""The formulas behind system_bounds, against brute force."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.integrate import quad
from scipy.optimize import linprog
from scipy.stats import norm

from pymc_reliability.analyses.systems.focal_boxes.max_min import greatest
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.analyses.systems.mode_bounds.formulas import both_fail, ditlevsen, frechet
from pymc_reliability.graph.linearity import is_linear
from pymc_reliability.graph.model_function import model_function

NESTED = Gate("g", 1, (Gate("a", 2, (0, 1)), Gate("b", 2, (2, 3, 4))))
STATES = np.array(list(product([0, 1], repeat=5)))


@pytest.mark.parametrize("gate", [*(Gate("g", k, tuple(range(5))) for k in range(1, 6)), NESTED])
def test_frechet_bounds_are_the_extremes_over_all_joint_laws(gate):
    fails = 1.0 * (gate(0.5 - STATES) <= 0)
    for p in np.random.default_rng(gate.k).beta(0.7, 0.7, (8, 5)):
        for side in (-1, 1):
            best = linprog(-side * fails, A_eq=[*STATES.T, np.ones(32)], b_eq=[*p, 1])
            assert frechet(gate, p[None], side)[0] == pytest.approx(-side * best.fun, abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_ditlevsen_bounds_hold_and_beat_frechet(seed):
    rng = np.random.default_rng(seed)
    mass = rng.dirichlet(0.2 * np.ones(32)) * 0.3 ** STATES.sum(axis=1)
    mass /= mass.sum()
    p, joint = mass @ STATES, STATES.T * mass @ STATES
    lower, upper = ditlevsen(p, joint)
    assert p.max() - 1e-12 <= lower <= 1 - mass[0] + 1e-12 <= upper + 2e-12 <= p.sum() + 3e-12
    unknown = ditlevsen(p, np.where(rng.random((5, 5)) < 0.5, np.nan, joint))
    assert unknown[0] <= lower + 1e-12 and upper <= unknown[1] + 1e-12


@pytest.mark.parametrize("beta", [(4, 4.5), (-1, 2), (2, -1), (-1, -0.5), (0, 1), (np.inf, 1)])
@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.95])
def test_pairs_of_half_spaces(beta, rho):
    rest = np.sqrt(1 - rho**2)
    start = min(beta[0], 30)
    exact = quad(
        lambda x: norm.pdf(x) * norm.sf((beta[1] - rho * x) / rest), start, start + 12, epsabs=0
    )[0]
    joint = both_fail(np.array(beta, float), np.array([[1, 0], [rho, rest]]))
    assert joint[0, 1] == joint[1, 0] == pytest.approx(exact, abs=1e-10 * norm.sf(min(beta)))


@pytest.mark.parametrize("gate", [Gate("g", k, tuple(range(5))) for k in (1, 3, 5)] + [NESTED])
def test_extremes_over_boxes_against_a_grid(gate):
    rng = np.random.default_rng(1)
    offsets, slopes = rng.normal(size=(60, 5)), rng.normal(size=(60, 5, 2))
    grid = np.array(list(product(np.linspace(0, 1, 61), repeat=2)))
    values = gate(offsets[:, None] + np.einsum("nmw,gw->ngm", slopes, grid))
    step = np.abs(slopes).sum(axis=2).max(axis=1) / 120
    for sign, own in ((1, gate.dual()), (-1, gate)):
        found, at = greatest(sign * offsets, sign * slopes, own.cut_sets(99))
        gap = found - (sign * values).max(axis=1)
        assert (gap > -1e-7).all() and (gap < step).all()
        np.testing.assert_allclose(gate(offsets + (slopes @ at[..., None])[..., 0]), sign * found)


def test_sign_of_the_max_min_does_not_depend_on_units():
    rng = np.random.default_rng(2)
    offsets, slopes = rng.normal(size=(500, 3)), 2 * rng.normal(size=(500, 3, 2))
    units = np.array([1e9, 1, 1e-9])
    plain = greatest(offsets, slopes, [(0, 1, 2)])[0]
    mixed = greatest(offsets * units, slopes * units[:, None], [(0, 1, 2)])[0]
    np.testing.assert_array_equal(plain > 0, mixed > 0)


@pytest.mark.parametrize(
    ("mode", "linear"),
    [
        (lambda x, y: 3 - x.sum() / 2 + y, True),
        (lambda x, y: np.arange(3.0) @ x - x.mean() - x[[0, 2]].cumsum()[-1], True),
        (lambda x, y: (np.ones((2, 3)) @ x)[0] + pt.stack([y, x[0]]).sum(), True),
        (lambda x, y: pm.Normal("z", y, 2) * pm.Data("c", 2.0), True),
        (lambda x, y: pm.MvNormal("z", x, cov=np.eye(3) + 1)[1], True),
        (lambda x, y: x[0] * y, False),
        (lambda x, y: y * y, False),
        (lambda x, y: x @ x, False),
        (lambda x, y: 1 / y, False),
        (lambda x, y: x.max(), False),
        (lambda x, y: x.cumprod()[-1], False),
        (lambda x, y: pt.switch(y > 9, 0.0, y), False),
        (lambda x, y: x[(y > 0).astype("int64")], False),
        (lambda x, y: y.astype("int64") + 0.5, False),
        (lambda x, y: pm.Normal("z", 0, 5 + y), False),
        (lambda x, y: pm.LogNormal("z"), False),
        (lambda x, y: pm.TruncatedNormal("z", lower=-9), False),
    ],
)
def test_linear_modes_are_recognised(mode, linear):
    with pm.Model() as model:
        g = mode(pm.Normal("x", 1, 2, shape=3), pm.Normal("y"))
    function = model_function(model, g)
    assert is_linear(function.lowering.lower(g), function.inputs) == linear

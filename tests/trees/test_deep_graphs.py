"""Each layer reads the last one twice, so a walk that forgets where it has been never ends."""

import operator
from itertools import count

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_reliability as pmr
from pymc_reliability.analyses.calibration.observations import margins_of
from pymc_reliability.analyses.systems.mode_bounds.formulas import frechet
from pymc_reliability.analyses.systems.nodes import system_of
from pymc_reliability.graph.model_function import model_function

LAYERS = 45


def layered(leaves, either, both):
    a, b = leaves[0], leaves[1]
    for i in range(2, LAYERS):
        a, b = either(leaves[i], both(a, b)), both(either(a, b), leaves[i])
    return both(a, b)


def gate(kind, numbers):
    return lambda a, b: kind(f"gate_{next(numbers)}", a, b)


@pytest.mark.parametrize("form", ["comparisons", "extremes", "one extreme"])
def test_branches_and_modes(form):
    with pm.Model() as model:
        margins = 9 - pm.Normal("x", shape=(LAYERS, 2)) ** 2
        if form == "comparisons":
            g = 0.5 - layered(
                [margins[i, 0] < 0 for i in range(LAYERS)], operator.or_, operator.and_
            )
        else:
            g = layered(margins, pt.minimum, pt.maximum if form == "extremes" else pt.minimum).min()
    limit_state = model_function(model, g).limit_state()
    assert LAYERS <= len(limit_state.hints.branches) <= 60 * LAYERS
    assert limit_state.system.logic() is None
    assert (elements := limit_state.system.elements()) is None or len(elements.counted) < 10**4


def test_systems_that_share_subsystems():
    with pm.Model():
        down, numbers = pm.Bernoulli("down", 0.01, shape=LAYERS), count()
        modes = [0.5 - down[i] for i in range(LAYERS)]
        g = layered(modes, gate(pmr.series, numbers), gate(pmr.parallel, numbers))
        dt = pmr.estimate(g, random_seed=0, progressbar=False)
    # The last two gates fail if the last event and either of the two before them do.
    law = {(a, b): np.where([a, b], 0.01, 0.99).prod() for a, b in np.ndindex(2, 2)}
    for _ in range(2, LAYERS):
        before, law = law, dict.fromkeys(law, 0.0)
        for (a, b), chance in before.items():
            law[a & b, 0] += 0.99 * chance
            law[1, a | b] += 0.01 * chance
    assert float(dt["estimate"]["pf"]) == pytest.approx(law[1, 1])
    assert float(dt["modes"]["share"].sum()) == pytest.approx(1)
    whole = system_of(g).gate
    assert frechet(whole, np.full((1, LAYERS), 0.01), 1) >= law[1, 1]
    assert whole.dual().dual().cut_sets(50) == whole.cut_sets(50)


def test_an_inequality():
    x = pt.dvector("x")
    assert (
        len(margins_of(layered([x[i] > 0 for i in range(LAYERS)], operator.and_, operator.and_)))
        == LAYERS
    )

"""A round keeps few of its failures where each is large, and still counts them all."""

import numpy as np
import pytest

from pymc_reliability.core.arrays import blocks
from pymc_reliability.estimators.weighting.tally import Tally, rows_to_keep


def tallied(weights, dim):
    tally = Tally(np.random.default_rng(1), len(weights), dim)
    for block in blocks(len(weights), 10_000):
        tally.add(block, np.arange(len(weights))[block, None], -weights[block], weights[block])
    return tally.sample(4)


def test_pf_and_its_error_do_not_depend_on_how_many_points_are_kept():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(-20, 1.5, 2000) * (rng.random(2000) < 0.6)
    (whole, _), (few, copies) = tallied(weights, 1), tallied(weights, 40_000)
    assert len(whole) == np.count_nonzero(weights) and len(few) < 1.2 * rows_to_keep(40_000)
    assert (few.pf, few.cov) == pytest.approx((weights.sum(), whole.cov), rel=1e-9, abs=0)
    np.testing.assert_allclose(few.weight, copies * weights[few.u[:, 0]])
    assert weights.argmax() in few.u

"""Checkpoints of earlier releases lose no answer. scripts/write_checkpoints.py makes them.

Nothing here depends on which points today's estimators ask for.
"""

import shutil
import sys
from unittest import mock

import numpy as np
import pytest

from pymc_reliability.graph.model_function import GraphLimitState
from scripts.write_checkpoints import FOLDER, LOADS, Hypot, answered_batches, estimate

# A resumed run may compute a few saved points again, to see that the solver is the same.
SPOT_CHECKS = 6
ITS_OWN_PYTHON = pytest.mark.skipif(
    sys.version_info[:2] != (3, 12),
    reason="format 1 knows a law by its bytecode, and this file was written by Python 3.12",
)


class Done(Exception):
    pass


@pytest.fixture(
    params=[pytest.param(name, marks=[ITS_OWN_PYTHON] * ("laws" in name)) for name in LOADS]
)
def name(request):
    return request.param


@pytest.fixture
def checkpoint(name, tmp_path):
    return shutil.copy(FOLDER / f"{name}.ckpt", tmp_path / "run.ckpt")


def assert_answers_are_served(name, checkpoint):
    """Resume, and ask for the saved points in place of the estimator's first batch."""
    batches, solver, evaluate = answered_batches(name), Hypot(), GraphLimitState.__call__

    def ask_for_saved_points(limit_state, _):
        for u, g in batches:
            np.testing.assert_allclose(evaluate(limit_state, u), g, rtol=1e-12)
        raise Done

    with mock.patch.object(GraphLimitState, "__call__", ask_for_saved_points), pytest.raises(Done):
        estimate(name, solver, checkpoint)
    assert sum(len(u) for u, _ in batches) > 200
    assert len(solver.calls) <= SPOT_CHECKS


def test_every_saved_answer_is_used_when_its_point_is_wanted(name, checkpoint):
    assert_answers_are_served(name, checkpoint)


def test_a_resumed_run_equals_a_fresh_one_and_keeps_every_answer(name, checkpoint):
    resumed, fresh = estimate(name, Hypot(), checkpoint), estimate(name, Hypot(), None)
    assert float(resumed["estimate"]["pf"]) == pytest.approx(float(fresh["estimate"]["pf"]), 1e-6)
    assert checkpoint.read_bytes().startswith((FOLDER / f"{name}.ckpt").read_bytes())
    assert_answers_are_served(name, checkpoint)


def test_without_the_checkpoint_those_points_cost_calls(name, tmp_path):
    with pytest.raises(AssertionError, match=f"<= {SPOT_CHECKS}"):
        assert_answers_are_served(name, tmp_path / "empty.ckpt")

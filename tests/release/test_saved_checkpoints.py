"""Checkpoints of earlier releases lose no answer. scripts/write_checkpoints.py makes them.

Those of a hand-off and of a program are from scripts/write_solver_files.py. Apart from the draws
of plain Monte Carlo, nothing here depends on which points today's estimators ask for.
"""

import shutil
import sys
from unittest import mock

import numpy as np
import pytest
from scipy import stats

from pymc_reliability.errors import AwaitingOutputs, InputError
from pymc_reliability.graph.model_function import GraphLimitState
from scripts import write_solver_files as files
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


def test_a_hand_off_in_mid_study_goes_on_with_every_answer(tmp_path):
    for file in files.HANDOFF_FILES:
        shutil.copy(FOLDER / file, tmp_path)
    saved_ids = [row[0] for row in files.rows_of(tmp_path)]
    for _ in range(12):
        try:
            dt = files.ask_by_hand(tmp_path)
            break
        except AwaitingOutputs:
            files.fill_in(tmp_path)
    assert float(dt.estimate["pf"]) == pytest.approx(stats.norm.sf(files.HANDOFF_BETA), rel=0.1)
    rows = files.rows_of(tmp_path)
    assert [row[0] for row in rows[: len(saved_ids)]] == saved_ids
    [calls] = dt["calls"].children.values()
    points, outputs = calls["point"].values, calls["output"].values
    np.testing.assert_allclose(outputs[:, 0], points.sum(axis=1), atol=1e-3)
    for row in rows[1 : len(saved_ids)]:
        assert np.isclose(points, float(row[1]), rtol=1e-12, atol=0).any()


def test_a_programs_checkpoint_resumes_and_then_knows_its_linked_files(tmp_path):
    shutil.copy(FOLDER / "program.ckpt", tmp_path)
    read = mock.Mock(side_effect=files.printed)
    assert int(files.run_program(tmp_path, read).estimate["n_evals"]) == 20
    assert read.call_count <= SPOT_CHECKS
    (tmp_path / "meshes" / "nodes").write_text("2")
    with pytest.raises(InputError, match="a file in a linked folder has changed"):
        files.run_program(tmp_path, read)

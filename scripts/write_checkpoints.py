"""Save checkpoints of interrupted runs, from which every later release must still go on.

Beside each one go the batches of u that it answers for, with their g. Only missing files are
written, since those of a released format must never change.
"""

import math
import time
from contextlib import suppress
from functools import update_wrapper
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_reliability as pmr
from pymc_reliability.graph.model_function import GraphLimitState

FOLDER = Path(__file__).parents[1] / "tests" / "fixtures" / "checkpoint-1"
RUN = {"random_seed": 1, "progressbar": False, "max_evals": 3000, "target_cov": None}
INTERRUPTED_AT = 400


class Hypot:
    """A solver that logs its calls, and is interrupted once it has made ``most``.

    It wraps a compiled function, so that a checkpoint's identity holds no Python bytecode.
    """

    def __init__(self, most=math.inf, seconds=0.0):
        update_wrapper(self, math.hypot)
        self.calls, self.most, self.seconds = [], most, seconds

    def __call__(self, x, y):
        if len(self.calls) >= self.most:
            raise KeyboardInterrupt
        time.sleep(self.seconds)
        self.calls.append((float(x), float(y)))
        return np.array(math.hypot(x, y))


def in_the_graph(solver):
    return pytensor.wrap_py([pt.dscalar] * 2, [pt.dscalar])(solver)


def black_box(solver):
    return pmr.blackbox(solver)(pm.Gumbel("wind", 1, 0.3), pm.Normal("wave"))


def slow_graph(solver):
    return in_the_graph(solver)(pm.LogNormal("wind", 0, 0.3), pm.Normal("wave"))


def slow_graph_with_laws(solver):
    levels = pmr.ClaytonCopula("levels", 2.0)
    wind = pmr.Marginal("wind", pm.Gumbel.dist(1, 0.3), levels[0])
    wave = pmr.Marginal("wave", pm.Truncated.dist(pm.Weibull.dist(2, 1), upper=4), levels[1])
    return in_the_graph(solver)(wind, wave)


LOADS = {load.__name__: load for load in (black_box, slow_graph, slow_graph_with_laws)}


def estimate(name, solver, checkpoint):
    with pm.Model():
        g = pm.Deterministic("g", 3.5 - LOADS[name](solver))
        return pmr.estimate(g, checkpoint=checkpoint, **RUN)


def answered_batches(name):
    """The batches that a fixture answers for, each as its rows of u and its g."""
    with np.load(FOLDER / f"{name}.npz") as saved:
        return [(saved[key][:, :-1], saved[key][:, -1]) for key in saved.files]


def write(name):
    batches, evaluate = [], GraphLimitState.__call__

    def logged(limit_state, u):
        batches.append(np.column_stack([u, g := evaluate(limit_state, u)]))
        return g

    with mock.patch.object(GraphLimitState, "__call__", logged), suppress(KeyboardInterrupt):
        estimate(name, Hypot(INTERRUPTED_AT, seconds=0.002), FOLDER / f"{name}.ckpt")
    np.savez_compressed(FOLDER / f"{name}.npz", *batches)
    (FOLDER / f"{name}.ckpt.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in LOADS:
        if not (FOLDER / f"{name}.ckpt").exists():
            write(name)
            print(name, flush=True)

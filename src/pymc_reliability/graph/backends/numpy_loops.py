"""Run a loop step by step in Python. With a batch in each step, that costs less than compiling."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import Apply

from pymc_reliability.core.arrays import Array

type Step = Callable[..., list[Array]]


class Loop:
    """A ``scan`` that never ends early. ``step`` is its inner graph.

    PyTensor's own code, ``otherwise``, takes any call in which only the last states are kept.
    """

    def __init__(self, node: Apply, step: Step, otherwise: Callable[..., Any]) -> None:
        self._op, self._step, self._otherwise = node.op, step, otherwise
        info = node.op.info
        reads = info.tap_array
        writes = [*info.mit_mot_out_slices, *[(0,)] * (len(reads) - info.n_mit_mot)]
        # For each state, the places in its history that the first step reads and writes.
        self._reads, self._writes = (
            [(i, tap - min(reads[i])) for i, own in enumerate(taps) for tap in own]
            for taps in (reads, writes)
        )

    def __call__(self, *outer: Any) -> Any:
        op, inputs, steps = self._op, list(outer), int(outer[0])
        traced = [*op.outer_mitmot(inputs), *op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
        is_whole = all(len(traced[i]) >= steps + place for i, place in self._writes)
        if not (steps > 0 and is_whole and all(n == steps for n in op.outer_nitsot(inputs))):
            return self._otherwise(*outer)
        histories, sequences = [np.array(x) for x in traced], op.outer_seqs(inputs)
        latest, fixed = op.outer_untraced_sit_sot(inputs), op.outer_non_seqs(inputs)
        first_kept, first_latest = len(self._writes), len(self._writes) + op.info.n_nit_sot
        kept = []
        for t in range(steps):
            states = [histories[i][t + place] for i, place in self._reads]
            # A result may be a view of a state that this very step writes over.
            states = [x.copy() for x in states] if op.info.n_mit_mot else states
            results = self._step(*(x[t] for x in sequences), *states, *latest, *fixed)
            for (i, place), result in zip(self._writes, results, strict=False):
                histories[i][t + place] = result
            kept.append(results[first_kept:first_latest])
            latest = results[first_latest:]
        # As in PyTensor, what no step has reached is 0.
        for i, place in self._writes[op.info.n_mit_mot_outs :]:
            histories[i][steps + place :] = 0
        outputs = [*histories, *map(np.stack, zip(*kept, strict=True)), *latest]
        return outputs if len(outputs) > 1 else outputs[0]

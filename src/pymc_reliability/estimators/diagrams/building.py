"""From a circuit to its decision diagram, within a limit on its size."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from oxidd.bdd import BDDFunction, BDDManager

from pymc_reliability.core.logic import TRUE, Logic
from pymc_reliability.estimators.diagrams.diagram import FAILED, SAFE, Diagram

# The most nodes that may be alive at once. Building then takes about 0.6 GB.
MOST_NODES = 5_000_000
# Each order of the variables is tried under these limits, and the one that got furthest goes on.
_TRIAL_LIMITS = (30_000, 500_000)
# The room for nodes that are dead or half made, as a multiple of the limit.
_HEADROOM = 3
# OxiDD would reserve a gigabyte for its thread, which a cap on memory may refuse.
_STACK_BYTES = 2**27

type Gates = dict[int, Sequence[int]]


class TooManyNodes(Exception):
    """``progress`` is the number of gates that were built."""

    def __init__(self, progress: int) -> None:
        self.progress = progress


def diagram_of(logic: Logic, chains: Sequence[Sequence[int]]) -> Diagram | None:
    """None if it is too large. Its variables are numbered as the states are.

    For each source, ``chains`` has the numbers of its states in the order in which they are asked
    about. The last needs no variable, since it holds if no other does.
    """
    gates = _wide_gates(logic)
    leaves = tuple(logic.leaves[node] for node, members in gates.items() if not members)
    key = (logic.failure, tuple(gates.items()), leaves, tuple(map(tuple, chains)))
    if key not in logic.known:
        logic.known.clear()
        logic.known[key] = _in_best_order(logic, gates, chains)
    return logic.known[key]  # type: ignore[no-any-return]


def _wide_gates(logic: Logic) -> Gates:
    """The circuit, with each and-gate that only serves another merged into that one."""
    members, nodes = logic.circuit.members, logic.circuit.under([logic.failure])
    uses = Counter(abs(each) for node in nodes for each in members[node])
    gates: Gates = {}
    merged = set[int]()
    for node in reversed(nodes):
        if node in merged:
            continue
        waiting, own = list(reversed(members[node])), list[int]()
        while waiting:
            if (each := waiting.pop()) > 0 and members[each] and uses[each] == 1:
                merged.add(each)
                waiting += reversed(members[each])
            else:
                own.append(each)
        gates[node] = tuple(own)
    return dict(reversed(gates.items()))


def _in_best_order(logic: Logic, gates: Gates, chains: Sequence[Sequence[int]]) -> Diagram | None:
    """A diagram's size turns on the order of its variables, and no one rule suits every tree."""
    below: dict[int, int] = {}
    for node, members in gates.items():
        below[node] = 0 if members else 1 << logic.leaves[node].source
        for each in members:
            below[node] |= below[abs(each)]
    size = {node: sources.bit_count() for node, sources in below.items()}
    rules: list[Callable[[int], int]] = [
        lambda each: -size[abs(each)],
        lambda each: 0,
        lambda each: size[abs(each)],
    ]
    orders = [{node: sorted(own, key=rule) for node, own in gates.items()} for rule in rules]
    progress = [0] * len(orders)
    for limit in (*_TRIAL_LIMITS, MOST_NODES):
        for i in range(len(orders)) if limit < MOST_NODES else [int(np.argmax(progress))]:
            try:
                return _Builder(logic, dict(orders[i]), chains, min(limit, MOST_NODES)).diagram()
            except TooManyNodes as error:
                progress[i] = error.progress
    return None


class _Builder:
    """Variables are in the order in which a depth-first walk of ``gates`` meets them."""

    def __init__(
        self, logic: Logic, gates: Gates, chains: Sequence[Sequence[int]], limit: int
    ) -> None:
        self._logic, self._gates, self._chains, self._limit = logic, gates, chains, limit
        self._nodes = self._depth_first()
        sources = dict.fromkeys(
            logic.leaves[node].source for node in self._nodes if not gates[node]
        )
        self._variables = [state for source in sources for state in chains[source][:-1]]
        self._levels = {state: level for level, state in enumerate(self._variables)}
        os.environ.setdefault("OXIDD_STACK_SIZE", str(_STACK_BYTES))
        self._manager = BDDManager(_HEADROOM * limit + 2 * len(self._levels), limit // 2, 1)
        self._manager.add_vars(len(self._variables))
        self._built = {TRUE: self._manager.true()}
        self._progress = 0

    def _depth_first(self) -> list[int]:
        """Each node after its members."""
        waiting, seen, nodes = [(abs(self._logic.failure), False)], {TRUE}, []
        while waiting:
            node, is_ready = waiting.pop()
            if is_ready:
                nodes.append(node)
            elif node not in seen:
                seen.add(node)
                waiting += [(node, True), *((abs(x), False) for x in reversed(self._gates[node]))]
        return nodes

    def diagram(self) -> Diagram:
        uses = Counter(abs(each) for node in self._nodes for each in self._gates[node])
        try:
            for done, node in enumerate(self._nodes):
                self._progress = done
                members = self._gates[node]
                self._built[node] = self._all(members) if members else self._leaf(node)
                for each in map(abs, members):
                    uses[each] -= 1
                    if not uses[each]:
                        del self._built[each]
            root = self._built[abs(self._logic.failure)]
            return self._as_arrays(root if self._logic.failure > 0 else ~root)
        except MemoryError:
            raise TooManyNodes(self._progress) from None

    def _leaf(self, node: int) -> BDDFunction:
        manager, (source, own) = self._manager, self._logic.leaves[node]
        first = min(self._chains[source])
        answers = {True: manager.true(), False: manager.false()}
        *asked, last = self._chains[source]
        function = answers[last - first in own]
        for state in reversed(asked):
            function = manager.var(self._levels[state]).ite(answers[state - first in own], function)
        return function

    def _all(self, members: Sequence[int]) -> BDDFunction:
        """The last member has the lowest variables, so each step adds nodes only on top."""
        manager = self._manager
        function = manager.true()
        for each in reversed(members):
            collections, other = manager.gc_count(), self._built[abs(each)]
            function = other & function if each > 0 else other.imp_strict(function)
            # OxiDD collects by itself when nearly full, and whether that is in time is a race.
            if manager.gc_count() != collections:
                raise MemoryError
            if manager.approx_num_inner_nodes() > 1.5 * self._limit:
                manager.gc()
                if manager.num_inner_nodes() > self._limit:
                    raise MemoryError
        return function

    def _as_arrays(self, root: BDDFunction) -> Diagram:
        """Through a DDDMP file, which is many times as quick as asking for each node."""
        terminals = np.array([SAFE, FAILED])
        if root.valid() or not root.satisfiable():
            return Diagram(np.full(2, -1), terminals, terminals, FAILED if root.valid() else SAFE)
        with TemporaryDirectory() as folder:
            self._manager.export_dddmp(path := Path(folder, "diagram"), [root], ascii=True)
            with path.open() as file:
                header = dict(line.partition(" ")[::2] for line in iter(file.readline, ".nodes\n"))
                first_terminals = [file.readline().split()[1] for _ in terminals]
                count = int(header[".nnodes"]) - 2
                rows = pd.read_csv(file, sep=" ", header=None, nrows=count, dtype="int32")
        _, support, high, low = rows.to_numpy().T
        levels = np.array(header[".ids"].split(), dtype=int)[support]
        order = np.argsort(-levels, kind="stable")
        # From the file's numbers, which begin at 1 with the terminals.
        number = np.empty(count + 3, dtype=np.intp)
        number[1:3] = [FAILED if name == "T" else SAFE for name in first_terminals]
        number[3 + order] = 2 + np.arange(count)
        return Diagram(
            np.append([-1, -1], np.array(self._variables)[levels[order]]),
            np.append(terminals, number[high[order]]),
            np.append(terminals, number[low[order]]),
            int(number[int(header[".rootids"])]),
        )

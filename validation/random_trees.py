"""Generated fault trees and networks, as functions that take arrays and graphs alike."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
import pymc as pm

import pymc_reliability as pmr

KINDS = ("tree", "tree with nots", "trains", "network", "vote", "short among wide")


@dataclass(frozen=True)
class Tree:
    """``fails`` takes one truth value, or an array of them, for each event."""

    kind: str
    chances: np.ndarray
    fails: Callable

    def margin(self, down):
        return 0.5 - self.fails([down[..., i] > 0 for i in range(len(self.chances))])

    def model(self, black_box=False):
        margin = pmr.blackbox(self.margin, vectorized=True) if black_box else self.margin
        with pm.Model() as model:
            pm.Deterministic("g", margin(pm.Bernoulli("down", self.chances)))
        return model

    def by_enumeration(self):
        count = len(self.chances)
        down = (np.arange(2**count)[:, None] >> np.arange(count)) & 1
        chances = np.where(down, self.chances, 1 - self.chances).prod(axis=1)
        return chances[self.margin(down) <= 0].sum()


def any_of(members):
    return reduce(operator.or_, members)


def all_of(members):
    return reduce(operator.and_, members)


def at_least(k, members):
    return sum(each.astype("int64") for each in members) >= k


def _gates(rng, count, has_nots):
    """Layers of gates, each of which takes what lies near it below, so that parts are shared."""
    layers, width = [], count
    while width > 1:
        above = max(int(width / rng.uniform(1.5, 3)), 1)
        gates = []
        for own in np.array_split(np.arange(width), above):
            shared = (own[0] + rng.integers(-6, 7, rng.poisson(0.7))) % width
            members = np.union1d(own, shared)
            needed = rng.choice([1, len(members), min(2, len(members))], p=[0.5, 0.25, 0.25])
            turned = rng.random(len(members)) < 0.15 * (has_nots and needed == len(members) > 1)
            gates.append((needed, members, turned & (members != members[0])))
        layers, width = [*layers, gates], above

    def fails(values):
        for gates in layers:
            groups = [
                (
                    k,
                    [
                        ~values[i] if turn else values[i]
                        for i, turn in zip(own, turned, strict=True)
                    ],
                )
                for k, own, turned in gates
            ]
            values = [
                any_of(x) if k == 1 else all_of(x) if k == len(x) else at_least(k, x)
                for k, x in groups
            ]
        return values[0]

    return fails


def _trains(rng, count):
    """Redundant trains of several functions, which rest on shared support systems."""
    trains, functions = rng.integers(2, 5), rng.integers(1, 4)
    parts = np.array_split(rng.permutation(count), trains * (functions + 1))
    supports, needed = parts[:trains], rng.integers(max(trains - 1, 2), trains + 1, functions)

    def fails(down):
        def lost(own):
            return any_of([down[i] for i in own]) if len(own) else down[0] & ~down[0]

        support = [lost(each) for each in supports]
        return any_of(
            at_least(k, [lost(parts[(f + 1) * trains + t]) | support[t] for t in range(trains)])
            for f, k in enumerate(needed)
        )

    return fails


def _network(rng, count):
    """Links between layers of nodes. It fails if no path is left from one end to the other."""
    width = int(rng.integers(2, 6))
    depth = max(count // (2 * width), 1)
    starts = rng.integers(width, size=count)
    ends = np.arange(count) % width
    starts = np.where(np.arange(count) // width % 2, starts, ends)
    layers = np.array_split(np.arange(count), depth)

    def fails(down):
        cut_off = None
        for links in layers:
            dead = [down[i] if cut_off is None else down[i] | cut_off[starts[i]] for i in links]
            cut_off = [
                all_of(x for x, i in zip(dead, links, strict=True) if ends[i] == node)
                for node in range(width)
            ]
        return all_of(cut_off)

    return fails


def _vote(rng, count):
    """Units of unequal capacity, of which too much is lost."""
    sizes = rng.integers(1, 5, count)
    limit = min(int(rng.integers(10, 26)), sizes.sum() // 2)
    return lambda down: (
        sum(int(k) * x.astype("int64") for k, x in zip(sizes, down, strict=True)) > limit
    )


def _short_among_wide(rng, count):
    """Many barriers that each fail in several ways, beside a few short cut sets."""
    own = rng.permutation(count)
    length = int(rng.integers(2, min(7, count // 4 + 1)))
    short = own[: length * int(rng.integers(1, 3))].reshape(-1, length)
    barriers = np.array_split(own[short.size :], max((count - short.size) // rng.integers(2, 7), 1))

    def fails(down):
        wide = all_of(any_of(down[i] for i in each) for each in barriers)
        return wide | any_of(all_of(down[i] for i in each) for each in short)

    return fails


@cache
def random_tree(seed, events=(25, 250)):
    """Its number of events is drawn from that range, evenly in the logarithm."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    count = int(np.exp(rng.uniform(*np.log(events))))
    chances = 10 ** np.minimum(
        rng.uniform(-3.5, -1.5) + rng.uniform(0, 0.7) * rng.normal(size=count), -0.5
    )
    if kind.startswith("tree"):
        return Tree(kind, chances, _gates(rng, count, kind == "tree with nots"))
    build = {"trains": _trains, "network": _network, "vote": _vote}.get(kind, _short_among_wide)
    return Tree(kind, chances, build(rng, count))


def ladder(stages, chance):
    """Two trains with a cross-tie at each stage, and its pf by recursion over their four states."""

    def stage(a, b, pump_a, pump_b, tie):
        return pump_a | (a & (b | tie)), pump_b | (b & (a | tie))

    def fails(down):
        a, b = down[0] & ~down[0], down[0] & ~down[0]
        for i in range(stages):
            a, b = stage(a, b, *down[3 * i : 3 * i + 3])
        return a & b

    law = {(False, False): 1.0}
    for _ in range(stages):
        before, law = law, dict.fromkeys(np.ndindex(2, 2), 0.0)
        for state, so_far in before.items():
            for down in np.ndindex(2, 2, 2):
                law[stage(*state, *down)] += so_far * np.where(down, chance, 1 - chance).prod()
    return Tree("ladder", np.full(3 * stages, chance), fails), law[True, True]

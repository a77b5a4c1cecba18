"""Look for cut sets, above all for short ones, and find how likely an unseen one could be.

Widened draws find the cut sets that can form in many ways, which may be far from the likeliest. So
this search also grows safe states until no further event can be added. The events that are left
form a path set, and every cut set holds one of them. It then tries the likeliest sets that hold an
event of each path set: one is either a new cut set, or grows into a new path set.

References
----------
.. [1] Gunopulos et al. (2003), "Discovering all most specific sentences", call this dualising and
   advancing.
"""

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.estimators.events.space import EventSpace

# Widened draws at each density of events, and the cut sets that are wanted of them in all.
_WIDENED_DRAWS, _WIDENED_CUT_SETS = 40, 24
_DENSE = (0.65, 0.8, 0.9, 1.0)
# Each round makes so many candidates, and grows so many of those that are safe.
_CANDIDATES, _GROWN = 64, 16
# A safe candidate matters if it has this share of the known sum. The share is small because a
# family of cut sets may have hundreds of members.
_NEGLIGIBLE = 1e-3
# The search ends after so many rounds with none of those, whose cut sets add less than this share.
_QUIET_ROUNDS, _SLIGHT_GAIN = 8, 0.003
# Where events can make the system safer it would never end, and has only so many more rounds.
_INCOHERENT_ROUNDS = 25
_MOST_CUT_SETS = 2000


def holds_any(events: Array, sets: Array) -> Array:
    """By row, whether it has every event of one of ``sets``."""
    return np.asarray(((~events).astype(np.float32) @ sets.T.astype(np.float32) == 0).any(axis=1))


class CutSetSearch:
    """``hidden`` is the probability of the likeliest set that could still be an unknown cut set.

    Path sets rule sets out only if the system ``is_coherent``: if no event makes it safer.
    """

    def __init__(self, rng: np.random.Generator, space: EventSpace, evaluations: float) -> None:
        self._rng, self._space = rng, space
        self._allowance = Allowance(space.problem, min(evaluations, space.problem.remaining))
        self.cut_sets = self._path_sets = np.zeros((0, len(space)), dtype=bool)
        self.hidden, self.is_coherent = float(space.chance.max()), True
        space.problem.stage = "looking for cut sets"
        self._from_single_events()
        self._from_widened_draws()
        self._from_path_sets()

    @property
    def probabilities(self) -> Array:
        return np.asarray(np.exp(-(self.cut_sets @ self._space.surprise)))

    def _affordable(self, events: Array, share: float = 1.0) -> Array:
        return events[: int(max(share * self._allowance.left, 0))]

    def _from_single_events(self) -> None:
        space = self._space
        likeliest_first = np.argsort(space.surprise, kind="stable")
        singles = self._affordable(np.eye(len(space), dtype=bool)[likeliest_first], 0.3)
        self._add(singles[fails := space.fails(singles)])
        harmless = space.chance[likeliest_first][: len(singles)][~fails]
        untried = space.chance[likeliest_first][len(singles) :]
        self.hidden = self._beyond_singles = max(harmless[:2].prod(), untried.max(initial=0.0))

    def _from_widened_draws(self) -> None:
        space, known = self._space, len(self.cut_sets)
        for density in [*np.geomspace(1 / len(space), 0.5, 12), *_DENSE]:
            # Likely events stay a little likelier, until nearly all occur.
            chances = density * (space.chance / space.chance.mean()) ** (0.3 * (1 - density))
            events = self._rng.random((_WIDENED_DRAWS, len(space))) < chances
            events = self._affordable(events & ~self.cut_sets[:known].any(axis=0), 0.03)
            self._add(self._minimal(events[space.fails(events)][: _WIDENED_CUT_SETS // 3]))
            if len(self.cut_sets) >= known + _WIDENED_CUT_SETS:
                return

    def _from_path_sets(self) -> None:
        space, quiet, incoherent, count = self._space, 0, 0, 1
        while quiet < _QUIET_ROUNDS and incoherent < _INCOHERENT_ROUNDS:
            candidates = self._candidates()
            self.hidden = float(np.exp(-(candidates[:1] @ space.surprise)).sum())
            known = self.probabilities.sum()
            # A path set can take an evaluation for every event, and half of one is of little use.
            count = int(min(_GROWN, self._allowance.left / len(space), 2 * count))
            if count < 1:
                break
            candidates = self._affordable(candidates, 0.5)
            fails = space.fails(candidates)
            safe = candidates[
                ~fails & (np.exp(-(candidates @ space.surprise)) > _NEGLIGIBLE * known)
            ]
            self._path_sets = np.vstack([self._path_sets, ~self._maximal(safe[:count])])
            # They are minimal, since each without any one event lies within a safe state.
            self._add(candidates[fails])
            has_gained = self.probabilities.sum() > (1 + _SLIGHT_GAIN) * known
            quiet = 0 if len(safe) or has_gained else quiet + 1
            incoherent += not self.is_coherent
        self._from_beside_safe_states()
        self._try_coherence()
        if not self.is_coherent:
            self.hidden = self._beyond_singles

    def _from_beside_safe_states(self) -> None:
        """One more event fails a maximal safe state, through a cut set of any family."""
        if len(self._path_sets):
            paths = self._path_sets[self._rng.integers(len(self._path_sets), size=2 * _GROWN)]
            events = ~paths
            events[np.arange(len(paths)), np.argmax(paths * self._rng.random(paths.shape), 1)] = (
                True
            )
            events = self._affordable(events, 1 / len(self._space))
            self._add(self._minimal(events[self._space.fails(events)]))

    def _try_coherence(self) -> None:
        """Cut sets must still fail with more events. This is not left to what the search spares."""
        rng, count = self._rng, int(min(100, self._space.problem.remaining / 20))
        if len(self.cut_sets):
            events = self.cut_sets[rng.integers(len(self.cut_sets), size=count)]
            events |= rng.random(events.shape) < rng.uniform(0.02, 0.7, (count, 1))
            self.is_coherent &= bool(self._space.fails(events).all())

    def _add(self, found: Array) -> None:
        every = np.unique(np.vstack([self.cut_sets, found]), axis=0)
        self.cut_sets = every[np.argsort(every @ self._space.surprise)[:_MOST_CUT_SETS]]
        is_false = holds_any(~self._path_sets, self.cut_sets)
        self._path_sets = self._path_sets[~is_false]
        self.is_coherent &= not is_false.any()

    def _candidates(self) -> Array:
        """Sets that meet every path set and hold no known cut set, the likeliest first.

        Each takes the event that meets most path sets for its surprise, with its own noise. Most
        begin with an event at random, which leads them to other families of cut sets.
        """
        surprise, rows = self._space.surprise, np.arange(_CANDIDATES)
        paths, cuts = self._path_sets.astype(np.float32), self.cut_sets.astype(np.float32)
        events = np.zeros((_CANDIDATES, len(surprise)), dtype=bool)
        noise = np.exp(rows[:, None] / _CANDIDATES * 0.5 * self._rng.standard_normal(events.shape))
        alone = self.cut_sets[self.cut_sets.sum(axis=1) == 1].any(axis=0)
        if (appeal := np.sqrt(paths.sum(axis=0, dtype=float) * self._space.chance) * ~alone).any():
            starts = self._rng.choice(len(appeal), _CANDIDATES, p=appeal / appeal.sum())
            events[rows, starts] = rows % 8 > 0
        is_alive = np.ones(_CANDIDATES, dtype=bool)
        while (is_open := (unmet := events @ paths.T == 0).any(axis=1) & is_alive).any():
            merit = (unmet @ paths) / surprise * noise
            merit[(~events @ cuts.T == 1) @ cuts > 0] = 0.0  # it would complete a known cut set
            is_alive &= ~is_open | (merit.max(axis=1) > 0)
            events[rows, merit.argmax(axis=1)] |= is_open & is_alive
        events = events[is_alive]
        # An early choice may have been made needless by later ones.
        for event in sorted(np.flatnonzero(events.any(axis=0)), key=lambda i: -surprise[i]):
            own = np.flatnonzero(events[:, event])
            meetings = events[own] @ paths[self._path_sets[:, event]].T
            events[own, event] = (meetings == 1).any(axis=1)
        events = np.unique(events, axis=0)
        return events[np.argsort(events @ surprise)]

    def _minimal(self, failures: Array) -> Array:
        """Rare events tend to go first, so that likely cut sets remain."""
        order = -self._space.surprise * np.exp(0.3 * self._rng.standard_normal(failures.shape))
        return self._turned(failures, np.where(failures, order, np.inf), True)

    def _maximal(self, safe: Array) -> Array:
        return self._turned(safe, np.where(safe, np.inf, self._rng.random(safe.shape)), False)

    def _turned(self, events: Array, order: Array, fails: bool) -> Array:
        """With each event of finite ``order`` turned, if that leaves whether the row ``fails``.

        Events are tried in groups, which grow while they pass and are halved when they do not.
        """
        events, rank = events.copy(), np.argsort(np.argsort(order, axis=1), axis=1)
        count, done = np.isfinite(order).sum(axis=1), np.zeros(len(events), dtype=int)
        size = np.maximum(count // 4, 1)
        while len(rows := self._affordable(np.flatnonzero(done < count))):
            own = np.minimum(size[rows], count[rows] - done[rows])
            place = rank[rows] - done[rows, None]
            trial = events[rows] ^ ((place >= 0) & (place < own[:, None]))
            passes = self._space.fails(trial) == fails
            events[rows[passes]] = trial[passes]
            done[rows] += np.where(passes, own, own == 1)
            size[rows] = np.where(passes, own + (own + 1) // 2, np.maximum(own // 2, 1))
        return events

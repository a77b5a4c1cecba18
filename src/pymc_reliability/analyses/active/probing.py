"""True calls where the surrogates see no failure, and what to do when one fails after all."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.active.doubt import SAFE, Doubt
from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.core.arrays import Array, unit
from pymc_reliability.solvers.surrogates.stand_in import StandIn

# A half-space as likely as the known failures is this many deviations of a probe away, so that
# about one probe in ten would hit it.
_PROBED_DEPTH = 1.3
_CHOICES = 200
# A lead is given up after so many calls in a row that came no nearer.
_PATIENCE = 10

type TrueG = Callable[[Array], Array]


@dataclass(eq=False)
class Lead:
    """A failure that belongs to no known region: the nearest found so far, in ``normals``.

    A surrogate would take it for an island, though it may be the far end of a likely region.
    """

    target: Target
    normals: Array
    setbacks: int = 0

    @property
    def is_cold(self) -> bool:
        return self.setbacks >= _PATIENCE

    def joins(self, rng: np.random.Generator, failures: Array) -> bool:
        """Whether, by the surrogates, a path of failures leads from it to one of these."""
        if not len(failures):
            return False
        target, ends = self.target, failures[rng.integers(len(failures), size=30)]
        shares = np.linspace(0.08, 0.92, 8)[:, None, None]
        line = shares * ends + (1 - shares) * self.normals
        # The path bows outward, since a region may curve around the medians.
        paths = np.concatenate([line, line * (1 + 1.2 * shares * (1 - shares))], axis=1)
        g = target.limit_state(paths.reshape(-1, target.dim))
        return bool(np.any(np.all(~(g > 0).reshape(paths.shape[:2]), axis=0)))

    def follow(self, rng: np.random.Generator, stand_in: StandIn, size: int, true_g: TrueG) -> None:
        """Try the nearer points around it that promise the largest step."""
        target, radius = self.target, np.linalg.norm(self.normals)
        turns = rng.choice([0.0, 0.2, 0.4, 0.8], (_CHOICES + size, 1)) / np.sqrt(target.dim)
        directions = unit(
            self.normals / radius + turns * rng.standard_normal((len(turns), target.dim))
        )
        steps = rng.uniform(0.03, 0.4 * 0.85**self.setbacks, len(turns))
        trials = radius * (1 - steps[:, None]) * directions
        doubt = Doubt.at(stand_in, target.limit_state, trials)
        # The surrogate has just been wrong here, so its confidence counts for little.
        chance = ndtr(np.where(doubt.outcome == SAFE, -1, 1) * np.minimum(doubt.margin, 6) / 2.5)
        trials = trials[np.argsort(-chance * steps)[:size]]
        if len(failed := trials[true_g(trials) <= 0]):
            self.normals, self.setbacks = failed[np.argmin(np.sum(failed**2, axis=1))], 0
        else:
            self.setbacks += min(size, _PATIENCE // 2)


@dataclass
class Probing:
    """``clean`` counts the probes since the last ``surprise``, which is one that failed."""

    count: int = 0
    clean: int = 0
    surprises: int = 0
    leads: list[Lead] = field(default_factory=list)
    _directions: dict[int, Array] = field(default_factory=dict)

    def probe(
        self,
        rng: np.random.Generator,
        stand_in: StandIn,
        target: Target,
        beta: float,
        size: int,
        true_g: TrueG,
    ) -> None:
        """Far enough out to meet a region as near as ``beta``, in directions not yet tried."""
        directions = unit(rng.standard_normal((_CHOICES + size, target.dim)))
        reach = beta * max(np.sqrt(target.dim) / _PROBED_DEPTH, 1.1)
        normals = reach * rng.uniform(0.75, 1.25, (len(directions), 1)) * directions
        is_safe = target.limit_state(normals) > 0
        rows = np.flatnonzero(is_safe) if is_safe.sum() >= size else np.arange(len(normals))
        earlier = self._directions.get(target.dim, directions[:0])
        rows = rows[_spread_apart(directions[rows], earlier, size)]
        surprising = rows[(true_g(normals[rows]) <= 0) & is_safe[rows]]
        self._directions[target.dim] = np.vstack([earlier, directions[rows]])
        self.count += len(rows)
        self.clean = 0 if len(surprising) else self.clean + len(rows)
        self.surprises += len(surprising)
        self.leads += [Lead(target, normals[row]) for row in surprising]


def _spread_apart(directions: Array, earlier: Array, count: int) -> list[int]:
    """Rows that are far from each other and from the ``earlier`` ones."""
    likeness, chosen = (directions @ earlier.T).max(axis=1, initial=-1.0), list[int]()
    for _ in range(count):
        chosen.append(int(np.argmin(likeness)))
        likeness = np.maximum(likeness, directions @ directions[chosen[-1]])
        likeness[chosen] = np.inf
    return chosen

"""The joint focal sets of finite structures, as rows of standard normals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array, blocks

# Bounds the memory.
_BATCH_NUMBERS = 2**18


def _tail_score(below: Array, above: Array) -> Array:
    return np.where(below <= above, 1, -1) * ndtri(np.minimum(below, above) / (below + above))


def cut_scores(masses: Array) -> Array:
    """The normal scores at which one focal set gives way to the next."""
    return _tail_score(np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:])


@dataclass(frozen=True)
class JointSets:
    """The joint focal sets of independent structures, one for each column of u."""

    masses: Sequence[Array]

    @property
    def count(self) -> int:
        return prod(int(np.count_nonzero(masses)) for masses in self.masses)

    def batches(self, width: int) -> Iterator[tuple[Array, Array]]:
        """Rows of u that pick each joint set once, with the sets' masses."""
        tables = []
        for masses in self.masses:
            own = masses[masses > 0] / masses.sum()
            middle = np.cumsum(own) - own / 2, np.cumsum(own[::-1])[::-1] - own / 2
            tables.append((_tail_score(*middle), own))
        for rows in blocks(self.count, len(tables) + width + 1, _BATCH_NUMBERS):
            index = np.arange(rows.start, rows.stop)
            u, mass = np.empty((len(index), len(tables))), np.ones(len(index))
            for column, (scores, own) in enumerate(tables):
                index, pick = np.divmod(index, len(own))
                u[:, column] = scores[pick]
                mass *= own[pick]
            yield u, mass

"""Keep the modes' values at each failure, so that no solver is asked for them again."""

import numpy as np

from pymc_reliability.core.arrays import Array


class Ledger:
    """The modes' values at every failure that has been evaluated."""

    def __init__(self) -> None:
        self._keys: list[Array] = []
        self._margins: list[Array] = []

    @staticmethod
    def _key(u: Array) -> Array:
        bits = np.ascontiguousarray(u, dtype=float).view(np.uint64)
        odd = np.random.default_rng(0).integers(2**63, size=u.shape[1], dtype=np.uint64) * 2 + 1
        return ((bits ^ bits >> 32) * odd).sum(axis=1)

    def record(self, u: Array, margins: Array) -> None:
        self._keys.append(self._key(u))
        self._margins.append(margins)

    def recall(self, u: Array, modes: int) -> Array:
        """NaN for a row that was never recorded."""
        found, wanted = np.full((len(u), modes), np.nan), self._key(u)
        if sum(len(keys) for keys in self._keys):
            keys, first = np.unique(np.concatenate(self._keys), return_index=True)
            at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            known = keys[at] == wanted
            found[known] = np.concatenate(self._margins)[first[at[known]]]
        return found

"""The probabilities that an analysis rests on, and so where a surrogate must be right."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState

# Estimates within this factor of each other are taken to be of one probability.
_ALIKE = 1.3
# So many failures show where a limit state that searches a box finds its extreme.
_GUIDING_FAILURES = 48


@dataclass(frozen=True, eq=False)
class Target:
    """P(g ≤ 0). ``failures`` are a few from an estimate, ``pf``, on an earlier surrogate."""

    limit_state: LimitState
    pf: float = np.nan
    failures: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def dim(self) -> int:
        return self.limit_state.dim

    def estimated_as(self, rng: np.random.Generator, estimate: Estimate) -> "Target":
        failures = estimate.sample.thinned(rng, _GUIDING_FAILURES).u
        return replace(self, pf=estimate.pf if len(failures) else 0.0, failures=failures)


def representatives(rng: np.random.Generator, met: Sequence[Target], most: int) -> list[Target]:
    """The least, the greatest, and others spread between; of equals, the latest."""
    logs = np.log(np.maximum([each.pf for each in met], 1e-300))
    found = np.flatnonzero([each.pf > 0 for each in met])
    chosen = [i for i in range(len(met)) if not met[i].pf > 0][-1:]
    if len(found):
        for level in np.linspace(logs[found].max(), logs[found].min(), most):
            gaps = np.abs(logs[found] - level)
            chosen.append(int(found[gaps <= gaps.min() + np.log(_ALIKE) / 3][-1]))
    targets = []
    for target in (met[i] for i in sorted(set(chosen), key=lambda i: logs[i])):
        near = np.vstack(
            [target.failures.reshape(-1, target.dim), rng.standard_normal((16, target.dim))]
        )
        targets.append(replace(target, limit_state=target.limit_state.plain_near(near)))
    return targets

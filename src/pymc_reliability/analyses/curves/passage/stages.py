"""Estimates up to ever earlier times, joined into one rising curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.curves.increments import Increments
from pymc_reliability.analyses.curves.passage.timeline import Horizons
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.status import StatusWarning

# A stage serves the times down to this share of its pf, with at most 1.6 times its own c.o.v.
SERVED_SHARE = 0.1
_LEAST_EVALS = 400
# The posterior of a long curve has fewer draws, which keeps a saved result small.
_POSTERIOR_NUMBERS, _LEAST_DRAWS = 2**18, 400
_MOST_FAILURES = 20_000
# Every second time must show this share of pf. A smooth margin then loses 5% between its times.
_SEEN_BY_HALF = 0.85
# A hazard rate is the mean over the times in which the cumulative hazard grows by this factor,
# and over at most this share of all the times.
_HAZARD_WINDOW, _LONGEST_WINDOW = 1.4, 0.1


@dataclass(frozen=True)
class Stage:
    """An estimate up to the time numbered ``last``.

    Its ``increments`` are the parts of pf that first fail at each time. ``seen_by_half`` is the
    share that every second time would show.
    """

    last: int
    estimate: Estimate
    increments: Increments
    seen_by_half: float

    @classmethod
    def of(cls, session: Session, horizons: Horizons, last: int, estimate: Estimate) -> "Stage":
        sample = estimate.sample.thinned(session.rng, _MOST_FAILURES)
        failed, weight = horizons.failed(sample.u, last), sample.weight / sample.pf
        increments = Increments.of(estimate, sample, failed.argmax(axis=1), last + 1)
        halves = [weight @ failed[:, start::2].any(axis=1) for start in (0, 1)]
        return cls(last, estimate, increments, float(np.mean(halves)))

    @property
    def next_last(self) -> int | None:
        """The latest time that it does not serve well."""
        so_far = np.cumsum(self.increments.shares.sum(axis=0))[:-1]
        if len(early := np.flatnonzero(so_far <= SERVED_SHARE)):
            return int(early[-1])
        return 0 if len(so_far) and so_far[0] < 0.4 else None


class Passage(NamedTuple):
    """``whole`` is the estimate over all the times, which has no stage if nothing failed."""

    whole: Estimate
    stages: list[Stage]
    ran_out: bool = False


def in_stages(session: Session, horizons: Horizons, p_min: float) -> Passage:
    last = len(horizons.timeline.times) - 1
    whole = estimate = session.solve(horizons.until(last), session.share(2 if last else 1))
    stages: list[Stage] = []
    while len(estimate.sample):
        stages.append(stage := Stage.of(session, horizons, last, estimate))
        if (earlier := stage.next_last) is None or SERVED_SHARE * estimate.pf < p_min:
            break
        last, cap = earlier, session.share(3 if earlier else 1)
        if cap is not None and cap < max(_LEAST_EVALS, session.method.min_evals):
            return Passage(whole, stages, ran_out=True)
        estimate = session.solve(horizons.until(last), cap)
    return Passage(whole, stages)


def joined(rng: np.random.Generator, passage: Passage, size: int) -> tuple[Array, Array]:
    """pf by each time, and its posterior draws. Each step is from the last stage that has it."""
    count = int(np.clip(_POSTERIOR_NUMBERS // size, _LEAST_DRAWS, POSTERIOR_DRAWS))
    if not passage.stages:
        bound = rng.choice(passage.whole.posterior, count, replace=False)
        return np.full(size, passage.whole.pf), np.tile(bound[:, None], size)
    steps, draws = np.zeros(size), np.zeros((count, size))
    for stage in passage.stages:
        own = slice(stage.last + 1)
        steps[own] = stage.increments.values
        draws[:, own] = stage.increments.posterior(rng, count, stage is passage.stages[-1])
    pf, draws = np.minimum(np.cumsum(steps), 1.0), np.minimum(np.cumsum(draws, axis=1), 1.0)
    # Failures of a far lower weight than the unseen ones tell nothing.
    return np.where(pf < np.median(draws[:, 0]) / 100, 0.0, pf), draws


def hazard_rates(pf: Array, curves: Array, elapsed: Array) -> Array:
    """Those of each row of ``curves``, smoothed over windows that ``pf`` sets."""
    own, others = (-np.log1p(-np.minimum(x, 1 - 1e-16)) for x in (pf, curves))
    here, reach = np.arange(len(pf)), np.sqrt(_HAZARD_WINDOW)
    most = max(int(_LONGEST_WINDOW * len(pf) / 2), 1)
    start = np.searchsorted(own, own / reach).clip(here - most, here - 1).clip(0)
    end = np.minimum(np.searchsorted(own, own * reach, "right") - 1, here + most)
    end = np.maximum(end, start + 1).clip(0, here[-1])
    with np.errstate(invalid="ignore"):
        return np.asarray((others[..., end] - others[..., start]) / (elapsed[end] - elapsed[start]))


def too_coarse(stages: Sequence[Stage]) -> list[StatusWarning]:
    if not stages or stages[0].last < 3 or (seen := stages[0].seen_by_half) >= _SEEN_BY_HALF:
        return []
    message = (
        f"Every second time alone shows just {seen:.0%} of pf, so crossings between the times are "
        "missed and pf is too low. Use a finer step or, if nothing happens between the times, as "
        "with yearly maxima, pass continuous=False."
    )
    return [StatusWarning("coarse_steps", message)]

"""Modes that are too light to survive tempering, though failure may be likely in them."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.laws.bridged import LightMode
from pymc_reliability.core.arrays import Array, effective_size, flattened, unit

type LogDensity = Callable[[Array], Array]

# Ascents start from the prior at these spreads, and from these scores of each discrete input.
_STARTS, _SPREADS, _DISCRETE_SCORES = 24, (1.0, 2.0, 3.5), (-6.0, -3.0, 3.0, 6.0)
# In the prior's deviations. A longer step could leap from a light mode into a heavy one.
_LONGEST_STEP = 0.4
# An ascent has arrived when its step is this share of the heaviest mode's narrowest spread.
_ARRIVED = 0.1
_MOST_STEPS, _MOST_REFITS, _MOST_MODES = 70, 8, 8
# A Gaussian fits a mode if its draws keep the first share in effect, and will do with the second.
_GOOD_SHARE, _LEAST_SHARE = 0.5, 0.15


def light_modes(
    rng: np.random.Generator,
    log_density: LogDensity,
    known: Sequence[Frame],
    is_discrete: Array,
    log_evidence: float,
) -> list[LightMode]:
    """Climb from scattered points, and keep each peak whose own draws stay around it."""
    known, home, modes = list(known), known[0], list[LightMode]()

    def is_known(thetas: Array) -> Array:
        return np.asarray(np.any([frame.holds(thetas) for frame in known], axis=0))

    starts = _starts(rng, home, is_discrete)
    for peak in _peaks(rng, log_density, starts, home, ~is_discrete, is_known):
        if len(modes) == _MOST_MODES or is_known(peak[None])[0]:
            continue
        frame = _around(rng, log_density, Frame(peak, home.scales, home.turn), is_known)
        if frame is not None:
            known.append(frame)
            modes += filter(None, [LightMode.around(rng, frame, log_density, log_evidence)])
    return sorted(modes, key=lambda mode: -mode.masses.sum())


def _starts(rng: np.random.Generator, home: Frame, is_discrete: Array) -> Array:
    scattered = rng.standard_normal((_STARTS, len(home.centre))) * np.resize(_SPREADS, (_STARTS, 1))
    in_states = [
        np.where(np.arange(len(is_discrete)) == column, score, home.centre)
        for column in np.flatnonzero(is_discrete)
        for score in _DISCRETE_SCORES
    ]
    # A mirror image too, since signs are often unidentified.
    return np.vstack([scattered, -home.centre, *in_states])


def _peaks(
    rng: np.random.Generator,
    log_density: LogDensity,
    thetas: Array,
    home: Frame,
    is_free: Array,
    is_known: Callable[[Array], Array],
) -> Array:
    """Where ascents by random steps end outside the known modes, the highest first."""
    thetas, logs, size = thetas.copy(), log_density(thetas), thetas.shape[1]
    steps, tries = np.full(len(thetas), _LONGEST_STEP), 4 + 2 * size
    least = _ARRIVED * home.scales.min()
    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero((steps > least) & np.isfinite(logs) & ~is_known(thetas))
        if not len(rows):
            break
        # Half of the tries take the heaviest mode's shape, which a thin mode is likely to share.
        ways = rng.standard_normal((len(rows), tries, size))
        ways[:, ::2] = home.step(ways[:, ::2])
        lengths = steps[rows, None] * 10 ** rng.uniform(-1, 0, (len(rows), tries))
        trials = thetas[rows, None] + lengths[..., None] * unit(ways * is_free)
        found = log_density(trials.reshape(-1, size)).reshape(len(rows), tries)
        best = np.arange(len(rows)), found.argmax(axis=1)
        rose = found[best] > logs[rows]
        thetas[rows[rose]], logs[rows[rose]] = trials[best][rose], found[best][rose]
        steps[rows] = np.where(rose, np.minimum(3 * lengths[best], _LONGEST_STEP), steps[rows] / 5)
    arrived = np.flatnonzero((steps <= least) & np.isfinite(logs))
    return thetas[arrived[np.argsort(-logs[arrived])]]


def _around(
    rng: np.random.Generator,
    log_density: LogDensity,
    frame: Frame,
    is_known: Callable[[Array], Array],
) -> Frame | None:
    """The moments of the mass around a peak; None if that leads into a known mode."""
    size, share = len(frame.centre), 0.0
    for _ in range(_MOST_REFITS):
        z = rng.standard_normal((200 + 40 * size, size))
        thetas = frame.placed(z)
        logs = log_density(thetas) - frame.log_density(z)
        if not np.isfinite(logs.max()):
            return None
        weights = np.exp(logs - logs.max())
        share, weights = effective_size(weights) / len(z), flattened(weights, len(z) / 8)
        mean = np.average(thetas, axis=0, weights=weights)
        if is_known(mean[None])[0] or effective_size(weights) <= size + 1:
            return None
        frame = Frame.of_moments(mean, np.atleast_2d(np.cov(thetas.T, aweights=weights)))
        if share > _GOOD_SHARE:
            break
    return frame if share > _LEAST_SHARE else None

"""The evidence, and modes of the posterior that the chains never visited."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.gradients.hamiltonian import Hamiltonian, Particles
from pymc_reliability.analyses.calibration.laws.bridged import LightMode
from pymc_reliability.analyses.calibration.laws.weighted import LogEvidence
from pymc_reliability.core.arrays import Array

_STARTS, _ASCENT_STEPS = 18, 150
# The Hessian of more parameters than this is too dear.
_MOST_PARAMETERS = 600


def evidence(rng: np.random.Generator, moves: Hamiltonian[Frame], draws: Particles) -> LogEvidence:
    """By Meng and Wong's bridge to a Gaussian that is fitted to the other half of the draws."""
    halves, estimates, variance = np.array_split(np.arange(len(draws.logs)), 2), [], 0.0
    for fitted, tested in (halves, halves[::-1]):
        frame = moves.frame.with_moments_of(draws.thetas[fitted])
        z = rng.standard_normal((len(tested), draws.thetas.shape[1]))
        own = draws.logs[tested] - frame.log_density(frame.standardised(draws.thetas[tested]))
        other = moves.log_density(frame.placed(z))[0] - frame.log_density(z)
        log = float(np.median(own))
        for _ in range(100):
            above, below = expit(other - log) + 1e-300, expit(log - own) + 1e-300
            log += float(np.log(above.mean() / below.mean()))
        estimates.append(log)
        # Neighbouring draws of a chain are alike, which about doubles their part.
        variance += (above.var() / above.mean() ** 2 + 2 * below.var() / below.mean() ** 2) / len(z)
    return LogEvidence(float(np.mean(estimates)), float(np.sqrt(variance) / 2))


def other_modes(
    rng: np.random.Generator,
    moves: Hamiltonian[Frame],
    draws: Array,
    start: Array,
    seen: Array,
    log_evidence: float,
) -> list[LightMode]:
    """Climb from the points ``seen`` by stray chains, and from scattered ones.

    A peak counts if chains from it do not find their way home.
    """
    if draws.shape[1] > _MOST_PARAMETERS:
        return []
    home = moves.frame.with_moments_of(draws)
    reach = 1.5 * np.linalg.norm(home.standardised(draws), axis=1).max()
    known, modes = [(home, reach)], []

    def is_known(thetas: Array) -> Array:
        inside = [np.linalg.norm(frame.standardised(thetas), axis=1) < far for frame, far in known]
        return np.asarray(np.any(inside, axis=0))

    for theta in (*seen, *_scattered(rng, home.centre, start)):
        peak = _peak(moves, theta)
        if is_known(peak[None])[0] or (frame := _curvature(moves, peak)) is None:
            continue
        known.append((frame, 1.5 * (np.sqrt(len(peak)) + 3)))
        mode = LightMode.around(rng, frame, lambda x: moves.log_density(x)[0], log_evidence)
        if mode is not None and not _leads_home(rng, moves, frame, known[0]):
            modes.append(mode)
    return modes


def _scattered(rng: np.random.Generator, centre: Array, start: Array) -> Iterator[Array]:
    """Mirror images, since signs are often unidentified, and then draws at several spreads."""
    yield from (-centre, 2 * start - centre)
    for i in range(_STARTS - 2):
        spread = (1, 2, 5, 12)[i % 4] * np.maximum(np.abs(centre - start), 1.0)
        moved = rng.random(len(centre)) < (1.0 if i % 8 < 4 else 0.5)
        yield np.where(moved, start + spread * rng.standard_normal(len(centre)), centre)


def _peak(moves: Hamiltonian[Frame], theta: Array) -> Array:
    frame = moves.frame

    def cost(z: Array) -> tuple[float, Array]:
        [log], [slope] = moves.log_density(frame.placed(z)[None])
        return (-log, -frame.slope(slope)) if np.isfinite(log) else (1e300, 0 * z)

    with np.errstate(all="ignore"):
        options = {"maxiter": _ASCENT_STEPS, "maxfun": 2 * _ASCENT_STEPS}
        found = minimize(
            cost, frame.standardised(theta), jac=True, method="L-BFGS-B", options=options
        )
    return frame.placed(found.x)


def _curvature(moves: Hamiltonian[Frame], peak: Array) -> Frame | None:
    """Laplace's approximation, or None if this is no peak, as in the neck of a funnel."""
    scales, step = moves.frame.scales, 1e-4
    logs, slopes = moves.log_density(np.vstack([peak, peak + step * np.diag(scales)]))
    hessian = (slopes[0] - slopes[1:]) * scales / step
    if not (np.isfinite(logs).all() and np.isfinite(hessian).all()):
        return None
    values, axes = np.linalg.eigh(hessian + hessian.T)
    if values.min() <= 1e-9 * abs(values.max()):
        return None
    frame = Frame(peak, scales, axes * (values / 2) ** -0.5 @ axes.T)
    return frame if np.linalg.norm(frame.slope(slopes[0])) < 1 else None


def _leads_home(
    rng: np.random.Generator, moves: Hamiltonian[Frame], frame: Frame, home: tuple[Frame, float]
) -> bool:
    own = replace(moves, frame=frame, step_size=0.3, leaps=8)
    particles = own.particles(np.tile(frame.centre, (12, 1)))
    for _ in range(25):
        particles = own.moved(rng, particles)
        if np.any(np.linalg.norm(home[0].standardised(particles.thetas), axis=1) < home[1] / 1.5):
            return True
    return False

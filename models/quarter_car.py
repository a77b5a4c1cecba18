"""Ride of a quarter car on a random road, after Yuan et al. 2021, example 3.

The suspension's mean stiffness and mean damping are intervals. Failure is too much travel or too
much acceleration of the body at any time in 5 s. Units are N, kg, m and s.
pf runs from 6.86e-3, at (400, 1600), to 0.01625, at (600, 2200).
"""

from functools import cache

import numba
import numpy as np
import pymc as pm

import pymc_reliability as pmr

TIME_STEP, STEPS, SPEED = 0.005, 1000, 10
ROAD_TERMS = 50
TRAVEL_LIMIT, ACCELERATION_LIMIT = 0.0035, 0.028


@cache
def road_shapes():
    """The leading Karhunen-Loève terms of a road with a squared-exponential covariance."""
    distance = SPEED * TIME_STEP * np.arange(STEPS + 1)
    variances, shapes = np.linalg.eigh(1e-6 * np.exp(-((distance[:, None] - distance) ** 2)))
    shapes, variances = shapes[:, : -ROAD_TERMS - 1 : -1], variances[: -ROAD_TERMS - 1 : -1]
    return shapes * np.sign(shapes[0]) * np.sqrt(variances)


def state_matrices(ks, cs, ms, mu, kt):
    """For suspension travel, tyre deflection and the velocities of body and wheel."""
    zero, one = np.zeros_like(ks), np.ones_like(ks)
    rows = [
        [zero, zero, one, -one],
        [zero, zero, zero, one],
        [-ks / ms, zero, -cs / ms, cs / ms],
        [ks / mu, -kt / mu, cs / mu, -cs / mu],
    ]
    return np.moveaxis(rows, -1, 0)


def peak_utilisation(ks, cs, ms, mu, kt, road):
    """The largest response over its limit. Each step is exact, as the road is linear over it."""
    rates, modes = np.linalg.eig(state_matrices(ks, cs, ms, mu, kt))
    decay = np.exp(rates * TIME_STEP)
    # The road's velocity shortens the tyre.
    forcing = -np.linalg.inv(modes)[:, :, 1] * (decay - 1) / rates
    travel = modes[:, 0] * forcing / TRAVEL_LIMIT
    acceleration = modes[:, 2] * rates * forcing / ACCELERATION_LIMIT
    velocity = road @ np.diff(road_shapes(), axis=0).T / TIME_STEP
    return _march(*(x.astype(complex) for x in (decay, travel, acceleration)), velocity)


@numba.njit
def _march(decay, travel, acceleration, velocity):
    peaks = np.zeros(len(velocity))
    for car in range(len(velocity)):
        state = np.zeros(4, np.complex128)
        for rate in velocity[car]:
            first = second = 0.0
            for mode in range(4):
                state[mode] = decay[car, mode] * state[mode] + rate
                first += (travel[car, mode] * state[mode]).real
                second += (acceleration[car, mode] * state[mode]).real
            peaks[car] = max(peaks[car], abs(first), abs(second))
    return peaks


def build_model():
    with pm.Model() as model:
        mean_ks = pmr.Interval("mean_ks", 400, 600)
        mean_cs = pmr.Interval("mean_cs", 1600, 2200)
        ks = pmr.from_moments("ks", pm.LogNormal, mean=mean_ks, sd=50.53)
        cs = pmr.from_moments("cs", pm.LogNormal, mean=mean_cs, sd=189.79)
        ms = pm.Normal("ms", 325, 3.25)
        mu = pm.Normal("mu", 65, 6.5)
        kt = pmr.from_moments("kt", pm.LogNormal, mean=2325, sd=232.5)
        road = pm.Normal("road", shape=ROAD_TERMS)
        utilisation = pmr.blackbox(peak_utilisation, vectorized=True)
        pm.Deterministic("g", 1 - utilisation(ks, cs, ms, mu, kt, road))
    return model

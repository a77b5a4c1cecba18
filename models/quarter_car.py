"""Ride of a quarter car on a random road, after Yuan et al. 2021, example 3.

The suspension's mean stiffness and mean damping are intervals. Failure is too much travel or too
much acceleration of the body at any time in 5 s. Units are N, kg, m and s.
pf runs from 6.86e-3, at (400, 1600), to 0.01625, at (600, 2200).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_reliability as pmr

TIME_STEP, STEPS, SPEED = 0.005, 1000, 10
# As the problem is stated. They keep 97% of the road's variance.
ROAD_TERMS = 50
TRAVEL_LIMIT, ACCELERATION_LIMIT = 0.0035, 0.028


def state_matrix(ks, cs, ms, mu, kt):
    """For suspension travel, tyre deflection and the velocities of body and wheel."""
    body = pt.stack([-ks, 0.0, -cs, cs]) / ms
    wheel = pt.stack([ks, -kt, cs, -cs]) / mu
    return pt.stack([pt.as_tensor([0.0, 0, 1, -1]), pt.as_tensor([0.0, 0, 0, 1]), body, wheel])


def impulse_response(matrix):
    """The state after each step, when the road rises at a unit speed during the first."""
    mean_growth = np.eye(4)
    for order in range(9, 1, -1):  # the series of (exp(A) - 1)/A
        mean_growth = np.eye(4) + matrix @ mean_growth * TIME_STEP / order
    transition = np.eye(4) + matrix @ mean_growth * TIME_STEP
    states = -TIME_STEP * mean_growth[:, 1:2]  # a rising road shortens the tyre
    for _ in range(STEPS.bit_length()):
        states = pt.concatenate([states, transition @ states], axis=1)
        transition = transition @ transition
    return states[:, :STEPS]


def peak_utilisation(ks, cs, ms, mu, kt, road):
    """The largest response over its limit. Each step is exact, as the road is linear over it."""
    matrix = state_matrix(ks, cs, ms, mu, kt)
    states, rise = impulse_response(matrix), pt.diff(road) / TIME_STEP
    travel = pt.signal.convolve1d(rise, states[0])[:STEPS]
    acceleration = pt.signal.convolve1d(rise, matrix[2] @ states)[:STEPS]
    return pt.maximum(abs(travel) / TRAVEL_LIMIT, abs(acceleration) / ACCELERATION_LIMIT).max()


def build_model():
    with pm.Model() as model:
        mean_ks = pmr.Interval("mean_ks", 400, 600)
        mean_cs = pmr.Interval("mean_cs", 1600, 2200)
        ks = pmr.from_moments("ks", pm.LogNormal, mean=mean_ks, sd=50.53)
        cs = pmr.from_moments("cs", pm.LogNormal, mean=mean_cs, sd=189.79)
        ms = pm.Normal("ms", 325, 3.25)
        mu = pm.Normal("mu", 65, 6.5)
        kt = pmr.from_moments("kt", pm.LogNormal, mean=2325, sd=232.5)
        distance = SPEED * TIME_STEP * np.arange(STEPS + 1)
        roughness = 1e-6 * pm.gp.cov.ExpQuad(1, ls=np.sqrt(0.5))
        road = pmr.RandomField("road", distance, roughness, terms=ROAD_TERMS)
        pm.Deterministic("g", 1 - peak_utilisation(ks, cs, ms, mu, kt, road))
    return model

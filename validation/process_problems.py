"""Problems with random fields and processes. Each function gives a model with the variable g."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_reliability as pmr

STEP = 0.01
TIMES = STEP * np.arange(1501)
# Au and Beck (2001): pf at each limit.
OSCILLATOR = {2.2508: 1.565e-3, 2.8135: 1.616e-5}
# Ullmann and Papaioannou (2015).
DIFFUSION = 1.872e-4
# Sudret (2008): the probability of having failed by each time.
DECAY = {0: 3.018e-4, 10: 1.18e-3, 25: 3.78e-3, 50: 1.586e-2}


def impulse_response(frequency, damping, xp=np):
    damped = frequency * xp.sqrt(1 - damping**2)
    response = xp.exp(-damping * frequency * TIMES) * xp.sin(damped * TIMES) / damped
    return np.sqrt(2 * np.pi * STEP) * response


def response_matrix():
    lags = np.subtract.outer(*[np.arange(len(TIMES))] * 2)
    return np.tril(impulse_response(2 * np.pi, 0.02)[lags])


def oscillator(limit, uncertain=False):
    """A linear oscillator under white noise, perhaps with a lognormal frequency and damping."""
    with pm.Model(coords={"time": TIMES}) as model:
        noise = pm.Normal("noise", dims="time")
        if uncertain:
            frequency = pmr.from_moments("frequency", pm.LogNormal, mean=2 * np.pi, cov=0.1)
            damping = pmr.from_moments("damping", pm.LogNormal, mean=0.02, cov=0.1)
            x = pt.signal.convolve1d(noise, impulse_response(frequency, damping, pt))[: len(TIMES)]
        else:
            x = pt.dot(response_matrix(), noise)
        margin = pm.Deterministic("margin", limit - abs(x), dims="time")
        pm.Deterministic("g", margin.min())
    return model


def diffusion(cells=512, terms=None):
    x = (np.arange(cells) + 0.5) / cells
    with pm.Model() as model:
        law = pmr.from_moments(None, pm.LogNormal, mean=1, sd=0.1)
        a = pmr.RandomField("a", x, pm.gp.cov.Matern12(1, ls=0.01), marginal=law, terms=terms)
        pm.Deterministic("g", 0.535 - ((1 - x) / a).mean())
    return model


def decaying_resistance():
    t = np.linspace(0, 50, 201)
    with pm.Model(coords={"time": t}) as model:
        kernel = pm.gp.cov.ExpQuad(1, ls=10 / np.sqrt(2))
        load = pmr.RandomField("load", t, kernel, marginal=pm.Normal.dist(3, 0.5), dims="time")
        margin = pm.Normal("resistance", 5, 0.3) - 0.01 * t - load
        pm.Deterministic("g", pm.Deterministic("margin", margin, dims="time").min())
    return model


def duffing_step(force, x, v, hardening=0.5):
    """A semi-implicit Euler step of 0.02 s."""
    v = v + 0.02 * (-0.1 * 2 * np.pi * v - 4 * np.pi**2 * (x + hardening * x**3)) + 0.35 * force
    return x + 0.02 * v, v


def duffing(limit, hardening=0.5, steps=1000):
    with pm.Model() as model:
        x, _ = pytensor.scan(
            lambda force, x, v: duffing_step(force, x, v, hardening),
            [pm.Normal("force", shape=steps)],
            [pt.zeros(()), pt.zeros(())],
            return_updates=False,
        )
        pm.Deterministic("g", limit - abs(x).max())
    return model

"""Roof drift of a fifteen-storey shear frame, after Valdebenito et al. 2020, example 3.

Each storey's stiffness has a fuzzy mean and a fuzzy spread: 30 in all. Units are MN and m.
pf is 1.231e-4 at α = 1, and 3.477e-8 to 0.0109 at α = 0.
"""

import numpy as np
import pymc as pm

import pymc_reliability as pmr

STOREYS = np.arange(1, 16)
FLOOR_LOAD = 0.01


def build_model():
    with pm.Model(coords={"storey": STOREYS}) as model:
        mean = pmr.Fuzzy("mean", [17.5, 18, 18.5], dims="storey")
        sd = pmr.Fuzzy("sd", [1.6, 1.8, 2.0], dims="storey")
        stiffness = pmr.from_moments("k", pm.LogNormal, mean=mean, sd=sd, dims="storey")
        shear = FLOOR_LOAD * STOREYS[::-1]
        pm.Deterministic("g", 0.075 - (shear / stiffness).sum())
    return model

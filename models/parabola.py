"""A parabolic limit state of two normal variables with uncertain means (Alvarez et al. 2018).

Read as random sets, pf lies in [2.50e-4, 0.553]. With each mean as one fixed unknown, it lies in
[8.99e-3, 0.431].
"""

import pymc as pm

import pymc_reliability as pmr


def build_model(distribution_free=True):
    with pm.Model() as model:
        if distribution_free:
            x1 = pmr.PBox("x1", pm.Normal, mu=(-1, 2), sigma=1)
            x2 = pmr.PBox("x2", pm.Normal, mu=(-2, 1), sigma=2)
        else:
            x1 = pm.Normal("x1", pmr.Interval("mu1", -1, 2), 1)
            x2 = pm.Normal("x2", pmr.Interval("mu2", -2, 1), 2)
        pm.Deterministic("g", 7 - x1**2 + x2)
    return model

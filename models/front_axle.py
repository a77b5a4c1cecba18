"""A car's front axle, an I-beam in bending and torsion (Yuan et al. 2021, example 1).

The mean thicknesses of web and flange are intervals. Units are N and mm.
pf runs from 4.535e-4, at (13, 15), to 0.04153, at (11, 13).
"""

import pymc as pm

import pymc_reliability as pmr

YIELD_STRESS = 680


def build_model():
    with pm.Model() as model:
        web = pm.Normal("a", pmr.Interval("mu_a", 11, 13), 1.2)
        flange = pm.Normal("t", pmr.Interval("mu_t", 13, 15), 1.4)
        width = pm.Normal("b", 65, 6.5)
        height = pm.Normal("h", 85, 8.5)
        moment = pmr.from_moments("M", pm.LogNormal, mean=3.5e6, cov=0.1)
        torque = pmr.from_moments("T", pm.LogNormal, mean=3.1e6, cov=0.1)

        clear = height - 2 * flange
        bending_modulus = (web * clear**3 + width * (height**3 - clear**3)) / (6 * height)
        polar_modulus = 0.8 * width * flange**2 + 0.4 * web**3 * clear / flange
        stress = pm.math.sqrt((moment / bending_modulus) ** 2 + 3 * (torque / polar_modulus) ** 2)
        pm.Deterministic("g", YIELD_STRESS - stress)
    return model

"""Yield of a cantilever tube under bending, tension and torsion (Alvarez et al. 2018).

Its inputs are of four kinds: distributions, p-boxes, fuzzy numbers and intervals. The four loads
are coupled by a Frank copula. Units are N, mm and MPa. pf lies in [5.01e-4, 9.84e-3].
"""

import numpy as np
import pymc as pm

import pymc_reliability as pmr


def build_model():
    with pm.Model() as model:
        c = pmr.FrankCopula("loads", theta=10, dim=4)
        f1 = pmr.Marginal("F1", pm.Normal.dist(2000, 200), level=c[0])
        f2 = pmr.Marginal("F2", pm.Normal.dist(3000, 300), level=c[1])
        pull = pmr.PBox("P", pmr.GumbelMin, mu=(11_900, 12_100), beta=(1190, 1210), level=c[2])
        torque = pmr.PBox("T", pm.Normal, mu=90_000, sigma=(8950, 9050), level=c[3])
        strength = pmr.from_moments("yield_stress", pm.LogNormal, mean=220, sd=22)
        wall = pmr.Fuzzy("t", [2.8, 2.9, 3.1, 3.2])
        outer = pmr.Fuzzy("d", [41.8, 42, 42.2])
        arm1 = pmr.Interval("L1", 119.75, 120.25)
        arm2 = pmr.Interval("L2", 59.75, 60.25)
        angle1 = pmr.Interval("theta1", 19, 21) * np.pi / 180
        angle2 = pmr.Interval("theta2", 30, 35) * np.pi / 180

        inner = outer - 2 * wall
        area = np.pi * (outer**2 - inner**2) / 4
        inertia = np.pi * (outer**4 - inner**4) / 64
        axial = pull + f1 * pm.math.sin(angle1) + f2 * pm.math.sin(angle2)
        moment = f1 * arm1 * pm.math.cos(angle1) + f2 * arm2 * pm.math.cos(angle2)
        normal = axial / area + moment * outer / (2 * inertia)
        shear = torque * outer / (4 * inertia)
        pm.Deterministic("g", strength - pm.math.sqrt(normal**2 + 3 * shear**2))
    return model

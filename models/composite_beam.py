"""A timber beam with an aluminium plate, under six loads (Yuan et al. 2021, example 2).

The means of the section's four dimensions are intervals. Units are kN, mm and GPa.
pf runs from 2.711e-3, with every mean high, to 0.465, with every mean low.
"""

import numpy as np
import pymc as pm

import pymc_reliability as pmr

STRENGTH = 0.0198
LOADS = np.arange(1, 7)


def build_model():
    with pm.Model(coords={"load": LOADS}) as model:
        width = pm.Normal("A", pmr.Interval("mu_A", 95, 105), 5)
        depth = pm.Normal("B", pmr.Interval("mu_B", 190, 210), 10)
        plate_width = pm.Normal("C", pmr.Interval("mu_C", 75, 85), 4)
        plate_depth = pm.Normal("D", pmr.Interval("mu_D", 18, 22), 1)
        position = pm.Normal("position", 200 * LOADS, 2 * LOADS, dims="load")
        span = pm.Normal("L", 1400, 14)
        modular_ratio = pm.Normal("Ea", 70, 0.7) / pm.Normal("Ew", 8.75, 0.0875)
        force = pmr.from_moments("P", pmr.GumbelMin, mean=15, sd=3, dims="load")

        reaction = (force * (span - position)).sum() / span
        levers = np.tri(len(LOADS), k=-1) * (position[:, None] - position)
        moments = reaction * position - (levers * force).sum(axis=1)

        timber, plate = width * depth, modular_ratio * plate_width * plate_depth
        # As published. The plate's true centroid is at depth + plate_depth / 2.
        axis = (timber * depth / 2 + plate * (depth + plate_depth)) / (timber + plate)
        inertia = timber * (depth**2 / 12 + (axis - depth / 2) ** 2) + plate * (
            plate_depth**2 / 12 + (depth + plate_depth / 2 - axis) ** 2
        )
        pm.Deterministic("g", STRENGTH - moments.max() * axis / inertia)
    return model

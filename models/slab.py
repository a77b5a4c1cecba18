"""A reinforced-concrete slab in bending under its fifty-year load (Blandfort 2021).

Units are MN and m. pf = 9.32e-7. ``build_ageing_model`` is one year of the same slab at age t.
"""

import pymc as pm

import pymc_reliability as pmr


def resistance(steel_area):
    """Declare the slab's inputs in the open model, and return its moment capacity."""
    fc = pmr.from_moments("fc", pm.LogNormal, mean=33, sd=4.356)
    fy = pmr.from_moments("fy", pm.LogNormal, mean=580, sd=34.8)
    model_factor = pmr.from_moments("U", pm.LogNormal, mean=1, sd=0.07)
    width = pm.Normal("b", 1, 0.01)
    height = pm.Normal("h", 0.2, 0.0026)
    cover = pm.Normal("d1", 0.03, 0.006)
    lever = height - cover - fy * steel_area / (1.615 * width * fc)
    return pm.Deterministic("R", model_factor * fy * steel_area * lever)


def build_model(steel_area=5.24e-4):
    with pm.Model() as model:
        capacity = resistance(pm.Data("As", steel_area))
        load = pmr.from_moments("S", pm.Gumbel, mean=0.02166, cov=0.1)
        pm.Deterministic("g", capacity - load)
    return model


def build_ageing_model(age=0.0):
    """Corrosion takes 2 mm² of steel a year, and the one-year load grows by 1% a year.

    pf rises from 1.85e-8 at t = 0 to 4.62e-3 at t = 50.
    """
    with pm.Model() as model:
        t = pm.Data("t", float(age))
        capacity = resistance(5.24e-4 - 2e-6 * t)
        load = pmr.from_moments("S", pm.Gumbel, mean=0.01505, cov=0.14388)
        pm.Deterministic("g", capacity - 1.01**t * load)
    return model

"""A limit state that leads subset simulation astray (Breitung 2019, as in Blandfort 2021).

It fails where u1 ≥ 4 or u2 ≥ 5. Near the origin g falls fastest along u2, though nearly all of
pf lies along u1. pf = 3.196e-5, of which u2 ≥ 5 gives 2.87e-7.
"""

import pymc as pm


def build_model():
    with pm.Model() as model:
        u1 = pm.Normal("u1")
        u2 = pm.Normal("u2")
        main = pm.math.switch(u1 > 3.5, 4 - u1, 0.85 - 0.1 * u1)
        decoy = pm.math.switch(u2 > 2, 0.5 - 0.1 * u2, 2.3 - u2)
        pm.Deterministic("g", pm.math.minimum(main, decoy))
    return model

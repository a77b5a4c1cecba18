"""Sums of normal or exponential inputs, with an exact pf (Blandfort 2021).

"g1" fails when a sum of normals is large; "g2a" when a sum of exponentials is large, and "g2b"
when it is small. The limit is set to give the pf that is asked for.
"""

import numpy as np
import pymc as pm
from scipy import special


def build_model(kind="g1", n=10, pf=1e-6):
    with pm.Model() as model:
        if kind == "g1":
            x = pm.Normal("x", shape=n)
            margin = -special.ndtri(pf) * np.sqrt(n) - x.sum()
        elif kind == "g2a":
            x = pm.Exponential("x", 1.0, shape=n)
            margin = special.gammainccinv(n, pf) - x.sum()
        elif kind == "g2b":
            x = pm.Exponential("x", 1.0, shape=n)
            margin = x.sum() - special.gammaincinv(n, pf)
        else:
            raise ValueError(f'kind must be "g1", "g2a" or "g2b", not {kind!r}')
        pm.Deterministic("g", margin / np.sqrt(n))
    return model

"""Two normal inputs with fuzzy means and spreads, after Valdebenito et al. 2020, example 1.

pf = Φ(−(3√2 − μ1 − μ2)/√(σ1² + σ2²)): 1.350e-3 at α = 1, and 1.794e-6 to 0.02802 at α = 0.
"""

import numpy as np
import pymc as pm

import pymc_reliability as pmr


def build_model():
    with pm.Model() as model:
        mu = pmr.Fuzzy("mu", [-0.5, 0, 0.5], shape=2)
        sigma = pmr.Fuzzy("sigma", [0.8, 1, 1.2], shape=2)
        x = pm.Normal("x", mu, sigma)
        pm.Deterministic("g", 3 * np.sqrt(2) - x.sum())
    return model

"""A two-degree-of-freedom oscillator under white noise (Der Kiureghian and De Stefano 1991).

The secondary spring fails when its peak force exceeds its capacity. pf = 3.78e-7.
"""

import numpy as np
import pymc as pm

import pymc_reliability as pmr


def build_model(capacity=27.5):
    with pm.Model() as model:
        mp = pmr.from_moments("mp", pm.LogNormal, mean=1.5, cov=0.1)
        ms = pmr.from_moments("ms", pm.LogNormal, mean=0.01, cov=0.1)
        kp = pmr.from_moments("kp", pm.LogNormal, mean=1, cov=0.2)
        ks = pmr.from_moments("ks", pm.LogNormal, mean=0.01, cov=0.2)
        zeta_p = pmr.from_moments("zeta_p", pm.LogNormal, mean=0.05, cov=0.4)
        zeta_s = pmr.from_moments("zeta_s", pm.LogNormal, mean=0.02, cov=0.5)
        s0 = pmr.from_moments("S0", pm.LogNormal, mean=100, cov=0.1)
        fs = pmr.from_moments("Fs", pm.LogNormal, mean=capacity, cov=0.1)

        omega_p, omega_s = pm.math.sqrt(kp / mp), pm.math.sqrt(ks / ms)
        omega, zeta = (omega_p + omega_s) / 2, (zeta_p + zeta_s) / 2
        tuning = (omega_p - omega_s) / omega
        alone = np.pi * s0 / (4 * zeta_s * omega_s**3)
        coupling = zeta * zeta_s / (zeta_p * zeta_s * (4 * zeta**2 + tuning**2) + ms / mp * zeta**2)
        transfer = (zeta_p * omega_p**3 + zeta_s * omega_s**3) * omega_p / (4 * zeta * omega**4)
        pm.Deterministic("g", fs - 3 * ks * pm.math.sqrt(alone * coupling * transfer))
    return model

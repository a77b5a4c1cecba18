"""A rigid portal frame with four plastic collapse mechanisms (Fetz 2009).

M1 to M4 are plastic moments, H and V are loads, and all are dimensionless.

- ``"precise"``: normal inputs. pf = 1.3228e-5.
- ``"uncertain_load"``: the mean of V is an interval. pf is in [1.2325e-5, 1.4775e-5].
- ``"wide_means"``: every mean is an interval. pf is in [1.9313e-6, 0.026622].
- ``"p_boxes"``: truncated p-boxes around those means. pf is at most 0.02056, or more if they are
  discretised by ``masses``.
"""

import pymc as pm

import pymc_reliability as pmr

SD = {"M1": 0.15, "M2": 0.15, "M3": 0.15, "M4": 0.15, "H": 0.17, "V": 0.8}
MEANS = {"M1": 1.0, "M2": 1.0, "M3": 1.0, "M4": 2.1, "H": 2.0, "V": 1.0}
MEAN_RANGES = {
    **dict.fromkeys(["M1", "M2", "M3"], (0.75, 1.05)),
    "M4": (1.75, 2.2),
    "H": (1.9, 2.5),
    "V": (0.75, 1.25),
}
# The least value, then the greatest for the left and for the right envelope.
SUPPORTS = {
    **dict.fromkeys(["M1", "M2", "M3"], (0.25, 1.65, 1.65)),
    "M4": (1.15, 2.8, 2.8),
    "H": (1.3, 2.9, 2.9),
    "V": (0.0, 3.0, 3.5),
}


def normal(name, ranges):
    mean = pmr.Interval(f"mu_{name}", *ranges[name]) if name in ranges else MEANS[name]
    return pm.Normal(name, mean, SD[name])


def p_box(name, masses):
    lower, *uppers = SUPPORTS[name]
    left, right = (
        pm.TruncatedNormal.dist(mean, SD[name], lower=lower, upper=upper)
        for mean, upper in zip(MEAN_RANGES[name], uppers, strict=True)
    )
    return pmr.PBox(name, left=left, right=right, masses=masses)


def build_model(inputs="precise", masses=None):
    ranges = {"precise": {}, "uncertain_load": {"V": (0.95, 1.15)}, "wide_means": MEAN_RANGES}
    with pm.Model() as model:
        m1, m2, m3, m4, h, v = (
            p_box(name, masses) if inputs == "p_boxes" else normal(name, ranges[inputs])
            for name in SD
        )
        pmr.series(
            "g",
            pm.Deterministic("g1", m1 + 2 * m3 + 2 * m4 - h - v),
            pm.Deterministic("g2", m2 + 2 * m3 + m4 - v),
            pm.Deterministic("g3", m1 + m2 + m4 - h),
            pm.Deterministic("g4", m1 + 2 * m2 + 2 * m3 - h + v),
        )
    return model

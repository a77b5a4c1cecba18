"""Public problems for few solver calls, each with all of g in one black box that has no gradient.

``PUBLISHED`` are those that active learning was developed against, with the calls and the RMSE
that it must reach. ``OTHERS`` were kept out of that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import stats

import pymc_reliability as pmr


def normal(mean=0.0, sd=1.0):
    return lambda name: pm.Normal(name, mean, sd)


def lognormal(mean, sd):
    return lambda name: pmr.from_moments(name, pm.LogNormal, mean=mean, sd=sd)


def gumbel(mean, sd):
    return lambda name: pmr.from_moments(name, pm.Gumbel, mean=mean, sd=sd)


def uniform(lower, upper):
    return lambda name: pm.Uniform(name, lower, upper)


def exponential(name):
    return pm.Exponential(name, 1)


@dataclass(frozen=True)
class SolverProblem:
    inputs: list[Callable]
    g: Callable
    known_pf: float | None = None
    calls: int = 100
    rmse: float = 0.07

    @cached_property
    def pf(self):
        """The known value, or else by sampling the function itself to 0.4%."""
        options = {"target_cov": 0.004, "max_evals": 3_000_000, "progressbar": False}
        return self.known_pf or float(
            pmr.estimate("g", model=self.model(), random_seed=0, **options)["estimate"]["pf"]
        )

    def model(self, **options):
        def solver(*inputs):
            with np.errstate(all="ignore"):
                return self.g(*inputs)

        with pm.Model() as model:
            inputs = [law(f"x{i}") for i, law in enumerate(self.inputs)]
            pm.Deterministic("g", pmr.blackbox(solver, vectorized=True, **options)(*inputs))
        return model


def four_branches(a, b):
    curved = 3 + 0.1 * (a - b) ** 2 - abs(a + b) / np.sqrt(2)
    return np.minimum(curved, 6 / np.sqrt(2) - abs(a - b))


def rastrigin(*u):
    return 10 - sum(x**2 - 5 * np.cos(2 * np.pi * x) for x in u)


def pulse(mass, c1, c2, r, duration, force):
    omega = np.sqrt((c1 + c2) / mass)
    return 3 * r - abs(2 * force / (mass * omega**2) * np.sin(omega * duration / 2))


def truss(e1, e2, a1, a2, *loads):
    chords = sum(a * p for a, p in zip((36, 100, 140, 140, 100, 36), loads, strict=True))
    diagonals = sum(b * p for b, p in zip((2, 6, 10, 10, 6, 2), loads, strict=True))
    return 0.12 - chords / (e1 * a1) - np.sqrt(2) * diagonals / (e2 * a2)


def oscillator(mp, ms, kp, ks, zp, zs, s0, fs):
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    w, z = (wp + ws) / 2, (zp + zs) / 2
    coupling = z * zs / (zp * zs * (4 * z**2 + ((wp - ws) / w) ** 2) + ms / mp * z**2)
    transfer = (zp * wp**3 + zs * ws**3) * wp / (4 * z * w**4)
    return fs - 3 * ks * np.sqrt(np.pi * s0 / (4 * zs * ws**3) * coupling * transfer)


PULSE = [normal(1, 0.05), normal(1, 0.1), normal(0.1, 0.01), normal(0.5, 0.05), normal(1, 0.2)]
TRUSS = [*[lognormal(2.1e11, 2.1e10)] * 2, lognormal(2e-3, 2e-4), lognormal(1e-3, 1e-4)]
TRUSS += [gumbel(5e4, 7.5e3)] * 6
OSCILLATOR = [
    lognormal(mean, mean * cov)
    for mean, cov in [
        (1.5, 0.1),
        (0.01, 0.1),
        (1, 0.2),
        (0.01, 0.2),
        (0.05, 0.4),
        (0.02, 0.5),
        (100, 0.1),
        (27.5, 0.1),
    ]
]

PUBLISHED = {
    "Gayton's hat": SolverProblem(
        [normal()] * 2, lambda a, b: 0.5 * (a - 2) ** 2 - 1.5 * (b - 5) ** 3 - 3, 2.870e-5, 60, 0.05
    ),
    "pulse": SolverProblem([*PULSE, normal(1, 0.2)], pulse, 2.861e-2, 60, 0.05),
    "four branches": SolverProblem([normal()] * 2, four_branches, 4.457e-3, 100, 0.05),
    "rare pulse": SolverProblem([*PULSE, normal(0.45, 0.075)], pulse, 1.518e-8, 100, 0.05),
    "truss": SolverProblem(TRUSS, truss, 1.521e-3, 100, 0.05),
    "Rastrigin": SolverProblem([normal()] * 2, rastrigin, 7.30e-2, 400, 0.05),
    "oscillator": SolverProblem(OSCILLATOR, oscillator, 3.784e-7, 500, 0.1),
    "20 exponentials": SolverProblem(
        [exponential] * 20, lambda *x: stats.gamma.isf(1e-3, 20) - sum(x), 1e-3, 300, 0.15
    ),
}


def shaft(x1, x2, x3, x4, x5):
    return x1 - 32 / (np.pi * x2**3) * np.sqrt(x3**2 * x4**2 / 16 + x5**2)


def sandwich(x1, x2, x3, x4, x5, x6, x7):
    above = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    return 15.59e4 - x1 * x2**3 / (2 * x3**3) * above / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))


def bars(x1, x2, x3, x4, load):
    halves = np.minimum(np.minimum(x2, x3), x4) - load / 2
    return np.minimum(x1 - load, np.maximum(halves, np.maximum(x4, np.minimum(x2, x3)) - load))


PLANE, PAIR = [normal()] * 10, [normal()] * 2
# After the problems of TNO's black-box reliability challenge, under their numbers there.
OTHERS = {
    "RP8": SolverProblem(
        [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)],
        lambda *x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
    ),
    "RP14": SolverProblem(
        [uniform(70, 80), normal(39, 0.1), gumbel(1500, 350), normal(400, 0.1), normal(25e4, 35e3)],
        shaft,
    ),
    "RP22": SolverProblem(PAIR, lambda a, b: 2.5 - (a + b) / np.sqrt(2) + 0.1 * (a - b) ** 2),
    "RP24": SolverProblem(
        [normal(10, 3)] * 2, lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4
    ),
    "RP25": SolverProblem(PAIR, lambda a, b: np.maximum(a**2 - 8 * b + 16, -16 * a + b + 32)),
    "RP28": SolverProblem(
        [normal(78064, 11710), normal(0.0104, 0.00156)], lambda a, b: a * b - 146.14
    ),
    "RP31": SolverProblem(PAIR, lambda a, b: 2 - b + 256 * a**4),
    "RP33": SolverProblem(PLANE[:3], lambda a, b, c: np.minimum(3 * np.sqrt(3) - a - b - c, 3 - c)),
    "RP35": SolverProblem(
        PAIR, lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b)
    ),
    "RP38": SolverProblem(
        [normal(x, x / 10) for x in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)], sandwich
    ),
    "RP53": SolverProblem(
        [normal(1.5), normal(2.5)], lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20
    ),
    "RP57": SolverProblem(
        PAIR,
        lambda a, b: np.minimum(
            np.maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4
        ),
    ),
    "RP60": SolverProblem(
        [*(lognormal(x, x / 10) for x in (2200, 2100, 2300, 2000)), lognormal(1200, 480)], bars
    ),
    "RP75": SolverProblem(PAIR, lambda a, b: 3 - a * b),
    "RP89": SolverProblem(PAIR, lambda a, b: np.minimum(8 - a**2 - b, 6 - a / 5 - b)),
    "RP107": SolverProblem(PLANE, lambda *x: 5 * np.sqrt(10) - sum(x)),
    "RP111": SolverProblem(PAIR, lambda a, b: 12.5 - abs(a * b)),
}

"""The drift of a six-bar truss, with the inputs of Alvarez et al. (2018) on a square of our own.

Node 1 is pinned, node 4 above it is held sideways, and the diagonals are not joined. Units are
kN, cm² and mm. pf lies in [1.51e-5, 1.50e-3].
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_reliability as pmr

MODULUS = 21_000  # kN/cm²
NODES = 2900 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
BARS = [(0, 1), (3, 2), (0, 3), (1, 2), (0, 2), (1, 3)]
FREE = [2, 3, 4, 5, 7]  # x and y of nodes 2 and 3, and y of node 4


def unit_stiffnesses():
    """Each bar's stiffness matrix for an area of 1."""
    matrices = []
    for a, b in BARS:
        length = np.linalg.norm(NODES[b] - NODES[a])
        stretch = np.zeros((4, 2))
        stretch[b], stretch[a] = (NODES[b] - NODES[a]) / length, (NODES[a] - NODES[b]) / length
        stretch = stretch.ravel()[FREE]
        matrices.append(MODULUS / length * np.outer(stretch, stretch))
    return np.array(matrices)


def drift(areas, p1, p2, p3, p4):
    """The sideways displacement of node 3."""
    stiffness = (areas[:, None, None] * unit_stiffnesses()).sum(axis=0)
    return pt.linalg.solve(stiffness, pt.stack([p2, -p4, p1, -p3, 0.0]))[2]


def build_model():
    corr = 0.3 + 0.6 * np.kron(np.eye(3), np.ones((2, 2))) + 0.1 * np.eye(6)
    with pm.Model() as model:
        sideways = pmr.FrankCopula("sideways", theta=5, dim=2)
        downward = pmr.FrankCopula("downward", theta=5, dim=2)
        levels = [sideways[0], sideways[1], downward[0], downward[1]]
        loads = [
            pmr.PBox(f"P{i}", pm.Normal, mu=(35, 37), sigma=5, level=level)
            for i, level in enumerate(levels, start=1)
        ]
        sections = pmr.GaussianCopula("sections", corr)
        chord = pmr.from_moments(None, pm.LogNormal, mean=10, sd=0.01)
        chords = pmr.Marginal("A_chord", chord, level=sections[:4])
        diagonals = pmr.PBox(
            "A_diagonal", pm.Uniform, lower=(9.2, 10.3), upper=(10.8, 12.1), level=sections[4:]
        )
        pm.Deterministic("g", 1.25 - drift(pt.concatenate([chords, diagonals]), *loads))
    return model

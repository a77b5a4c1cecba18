"""A Warren truss of 23 bars, solved by CalculiX. ``make calculix`` installs that and runs this.

It fails when mid-span sinks by 0.12 m. pf is 1.521e-3.
"""

from pathlib import Path

import numpy as np
import pymc as pm

import pymc_reliability as pmr


def read_deflection(folder):
    """The last line of truss.dat holds the node at mid-span, and its x, y and z displacements."""
    return -float((folder / "truss.dat").read_text().split()[-2])


def build_model(solver=None):
    if solver is None:
        deck = Path(__file__).with_name("truss.inp")
        solver = pmr.external(["ccx", "truss"], templates=[deck], read=read_deflection, timeout=60)
    with pm.Model(coords={"bar": ["chord", "diagonal"], "node": range(8, 14)}) as model:
        modulus = pmr.from_moments("E", pm.LogNormal, mean=2.1e11, cov=0.1, dims="bar")
        area = pmr.from_moments("A", pm.LogNormal, mean=np.array([2e-3, 1e-3]), cov=0.1, dims="bar")
        load = pmr.from_moments("P", pm.Gumbel, mean=5e4, sd=7.5e3, dims="node")
        pm.Deterministic("g", 0.12 - solver(modulus=modulus, area=area, force=-load))
    return model

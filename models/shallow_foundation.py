"""Settlement of a strip footing on sand over gravel, after Valdebenito et al. 2020, section 4.3.

A 10 m footing loads 9 m of sand over 21 m of gravel on rock, in plane strain. The geometry and
the limit of 70 mm are the paper's; the memberships and Poisson's ratios are chosen here. Units
are MN and m. It needs scikit-fem.
pf is 1.694e-3 at α = 1, and 2.285e-5 to 0.02708 at α = 0.
"""

from functools import cache

import numpy as np
import pymc as pm
import skfem
from scipy.linalg import solveh_banded
from skfem.models.elasticity import lame_parameters, linear_elasticity

import pymc_reliability as pmr

HALF_WIDTH, SAND_DEPTH, ROCK_DEPTH, EXTENT = 5, 9, 30, 60
POISSON_SAND, POISSON_GRAVEL = 0.3, 0.25
SETTLEMENT_LIMIT = 0.07


@cache
def assemble(half_width=HALF_WIDTH):
    """Half the ground in 160 quadrilaterals: each layer's stiffness for a unit modulus, as upper
    bands, the load for a unit pressure, and the row of the settlement under the centre."""
    across = np.concatenate(
        [np.linspace(0, HALF_WIDTH, 5)[:-1], np.geomspace(HALF_WIDTH, EXTENT, 13)]
    )
    down = np.concatenate(
        [np.linspace(0, SAND_DEPTH, 6)[:-1], np.linspace(SAND_DEPTH, ROCK_DEPTH, 6)]
    )
    mesh = skfem.MeshQuad.init_tensor(across, -down)
    element = skfem.ElementVector(skfem.ElementQuad1())
    basis = skfem.Basis(mesh, element)

    rock = basis.get_dofs(lambda x: np.isclose(x[1], -ROCK_DEPTH)).all()
    sides = basis.get_dofs(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], EXTENT)).all("u^1")
    free = basis.complement_dofs(np.concatenate([rock, sides]))

    in_sand = mesh.p[1, mesh.t].mean(axis=0) > -SAND_DEPTH
    layers = []
    for elements, poisson in ((in_sand, POISSON_SAND), (~in_sand, POISSON_GRAVEL)):
        layer = skfem.Basis(mesh, element, elements=np.flatnonzero(elements))
        stiffness = linear_elasticity(*lame_parameters(1.0, poisson)).assemble(layer)
        layers.append(stiffness[free][:, free].toarray())
    rows, columns = np.nonzero(sum(layers))
    offsets = range((columns - rows).max(), -1, -1)
    sand, gravel = (np.array([np.pad(np.diag(k, i), (i, 0)) for i in offsets]) for k in layers)

    footing = mesh.facets_satisfying(lambda x: np.isclose(x[1], 0) & (x[0] < half_width))
    load = skfem.LinearForm(lambda v, _: -v[1]).assemble(
        skfem.FacetBasis(mesh, element, facets=footing)
    )
    centre = basis.nodal_dofs[1, np.argmin(np.abs(mesh.p).sum(axis=0))]
    return sand, gravel, load[free], np.searchsorted(free, centre)


def settlement(sand_modulus, gravel_modulus, pressure, half_width=HALF_WIDTH):
    sand, gravel, load, centre = assemble(half_width)
    stiffness = sand_modulus * sand + gravel_modulus * gravel
    return -solveh_banded(stiffness, pressure * load, check_finite=False)[centre]


def fuzzy_lognormal(name, mean, sd):
    mean, sd = pmr.Fuzzy(f"mean_{name}", mean), pmr.Fuzzy(f"sd_{name}", sd)
    return pmr.from_moments(name, pm.LogNormal, mean=mean, sd=sd)


def build_model():
    with pm.Model() as model:
        sand = fuzzy_lognormal("E1", mean=[28, 30, 32], sd=[4, 4.5, 5])
        gravel = fuzzy_lognormal("E2", mean=[90, 100, 110], sd=[13, 15, 17])
        pressure = fuzzy_lognormal("q", mean=[0.13, 0.14, 0.15], sd=[0.018, 0.02, 0.022])
        pm.Deterministic("g", SETTLEMENT_LIMIT - pmr.blackbox(settlement)(sand, gravel, pressure))
    return model

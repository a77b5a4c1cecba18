"""Lets PyMC's samplers move a variable by way of its normal score.

A sampler that moved the value itself would never land on an atom. It would also diverge at the ends
of a support, of which PyMC knows nothing once a family is truncated or mixed.
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ElementwiseOp, summed_to
from pymc_reliability.graph.laws.derived import below_atom
from pymc_reliability.graph.laws.from_logcdf import NoUsableCdf
from pymc_reliability.graph.laws.law import Law, score_of_tails
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.laws.ops import LawOp

# A staircase has no slope to guide NUTS, so it gets that of a chord over twice this many scores.
# Any slope leaves the posterior as it is, since moves are accepted by the density alone.
_HALF_CHORD = 0.1
# The share of the atoms' size by which a numerical quantile may miss one.
_NEAR_ATOM = 1e-9
# Stands for a starting value that lies outside the support.
_OUTER_SCORE = 3.0


@singledispatch
def atoms_of(op: Any, dist: Variable) -> Array | None:
    """A law's atoms, if it is to be moved by its score. One that only has ends registers none."""
    return None


@atoms_of.register
def _atoms_of_truncated(op: TruncatedRV, dist: Variable) -> Array | None:
    base = op.base_rv_op.make_node(*dist.owner.inputs[:-2]).default_output()
    return atoms_of(op.base_rv_op, base)


@atoms_of.register
def _atoms_of_mixture(op: MixtureRV, dist: Variable) -> Array | None:
    parts = [atoms_of(component.owner.op, component) for component in dist.owner.inputs[2:]]
    found = [atoms for atoms in parts if atoms is not None]
    return np.unique(np.concatenate(found)) if found else None


class _ValueAtScore(ElementwiseOp):
    def __init__(self, law: Law, atoms: Array) -> None:
        self.law, self.atoms = law, atoms

    def compute(self, z: Array, *params: Array) -> Array:
        x = self.law.quantile(z, *params)
        nearest = self.atoms[np.searchsorted((self.atoms[1:] + self.atoms[:-1]) / 2, x)]
        tolerance = _NEAR_ATOM * (np.abs(self.atoms).max() or 1.0)
        return np.where(np.abs(x - nearest) <= tolerance, nearest, x)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        z, *params = inputs
        rise = self(z + _HALF_CHORD, *params) - self(z - _HALF_CHORD, *params)
        in_score = summed_to(z, cotangents[0] * rise / (2 * _HALF_CHORD))
        return [in_score, *(each.zeros_like() for each in params)]


class _MiddleScore(ElementwiseOp):
    """Halfway through the probability that a value holds."""

    def __init__(self, law: Law) -> None:
        self.law = law

    def compute(self, x: Array, *params: Array) -> Array:
        before, after = self.law.tails(below_atom(x), *params), self.law.tails(x, *params)
        z = score_of_tails((before[0] + after[0]) / 2, (before[1] + after[1]) / 2)
        return np.where(np.isinf(z), np.sign(z) * _OUTER_SCORE, z)


class NormalScore(Transform):
    """For the variables of this operation and law, whose ``atoms`` are in rising order."""

    name = "score"
    ndim_supp = 0

    def __init__(self, op: Any, law: Law, atoms: Array) -> None:
        self.op = op
        self.to_score = _MiddleScore(law)
        self.to_value = _ValueAtScore(law, atoms) if len(atoms) else LawOp(law, "quantile")

    def _dist(self, inputs: Sequence[Variable]) -> Variable:
        return self.op.make_node(*inputs).default_output()

    def _params(self, inputs: Sequence[Variable]) -> list[Variable]:
        found = law_of(self._dist(inputs))
        assert found is not None
        return found[1]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.to_score(value, *self._params(inputs)).astype(value.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.to_value(value, *self._params(inputs)).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """What makes the score standard normal, once PyMC has added the value's own term."""
        own_term = pm.logp(self._dist(inputs), self.backward(value, *inputs), warn_rvs=False)
        return -(pt.square(value) + np.log(2 * np.pi)) / 2 - own_term


def has_atoms(dist: Variable) -> bool:
    atoms = atoms_of(dist.owner.op, dist)
    return atoms is not None and len(atoms) > 0


def by_score(op: Any, dist: Variable) -> NormalScore | None:
    if (atoms := atoms_of(op, dist)) is None:
        return None
    try:
        found = law_of(dist)
    except NoUsableCdf:  # of another component of a mixture
        return None
    return None if found is None else NormalScore(op, found[0], atoms)


def _prefer_score(kind: type) -> None:
    """PyMC's own transform stays for the variables that hold none of our families."""
    usual = _default_transform.dispatch(kind)
    _default_transform.register(kind, lambda op, dist: by_score(op, dist) or usual(op, dist))


_prefer_score(TruncatedRV)
_prefer_score(MixtureRV)

"""The names that users give to the parameters of a distribution."""

import inspect

import pymc as pm
from pymc.distributions.truncated import TruncatedRV

from pymc_reliability.graph.laws.of_variable import FAMILIES
from pymc_reliability.inputs.extremes import GEV, GeneralizedPareto
from pymc_reliability.inputs.gumbel import GumbelMin

# Ops whose parameters are not those that users give. A "1/" marks the reciprocal of the Op's own.
_NAMES: dict[type, list[str | None]] = {
    pm.Exponential.rv_type: ["1/lam"],
    pm.Gamma.rv_type: ["alpha", "1/beta"],
    pm.HalfNormal.rv_type: [None, "sigma"],
    pm.MvNormal.rv_type: ["mu", None],
    pm.DiscreteUniform.rv_type: [],
    pm.HyperGeometric.rv_type: [],
}
_FAMILIES = FAMILIES | {family.rv_type: family for family in (GumbelMin, GEV, GeneralizedPareto)}


def parameter_names(op: object) -> list[str | None]:
    if isinstance(op, TruncatedRV):
        own = parameter_names(op.base_rv_op)
        return [*own, "lower", "upper"] if own else []
    if type(op) in _NAMES or type(op) not in _FAMILIES:
        return list(_NAMES.get(type(op), []))
    _, *names = inspect.signature(_FAMILIES[type(op)].logp).parameters
    return [*names]

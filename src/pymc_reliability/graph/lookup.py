"""Find the model and the variables that a call names, or say why they cannot serve."""

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_reliability.errors import InputError
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import is_labelled


def find_model(model: pm.Model | None) -> pm.Model:
    try:
        found = pm.modelcontext(model)
    except TypeError:
        raise InputError(
            "No model is open. Call this inside `with model:`, or pass model=."
        ) from None
    if not isinstance(found, pm.Model):
        raise InputError(f"model must be a pm.Model, not {type(found).__name__}.")
    return found


def find_variable(model: pm.Model, variable: Variable | str) -> Variable:
    """A variable of the model, given as itself or by name."""
    if isinstance(variable, str):
        try:
            return model[variable]
        except KeyError:
            if variable in model.root.named_vars:  # a nested model sees its parents' variables
                return model.root[variable]
            names = ", ".join(model.named_vars) or "none"
            raise InputError(f"The model has no variable '{variable}'. It has: {names}.") from None
    if is_labelled(variable):
        return variable
    if not isinstance(variable, Variable) or not isinstance(variable.type, TensorType):
        raise InputError(
            f"Expected a tensor variable of the model or its name, not {type(variable).__name__}. "
            "Wrap a Python function with pmr.blackbox."
        )
    return variable


def find_limit_state(model: pm.Model, g: Variable | str) -> Variable:
    g = find_variable(model, g)
    name = g.name or "g"
    if is_labelled(g):
        g = g.values
        g.name = name
    if g.ndim and any(n != 1 for n in shape_of(g)):
        raise InputError(
            f"The limit state '{name}' must be a scalar, but it has shape {shape_of(g)}. "
            "If any element failing is a failure, use its minimum."
        )
    if g.dtype == "bool":
        raise InputError(
            f"The limit state '{name}' is true or false. Give a margin such as capacity - demand, "
            "which is ≤ 0 at failure."
        )
    for x in ancestors([g]):
        foreign = x.name and x.owner and hasattr(x.owner.op, "ndim_supp")
        # With missing values, PyMC splits a variable and gives its name to the parts joined.
        is_split = f"{x.name}_observed" in model.root.named_vars
        if foreign and not is_split and model.root.named_vars.get(x.name) is not x:
            raise InputError(f"'{x.name}' belongs to another model. Pass that one as model=.")
    return g


def name_in(model: pm.Model, x: Variable) -> str:
    """The name that finds it in the model; empty for an expression."""
    return str(x.name) if model.root.named_vars.get(x.name) is x else ""

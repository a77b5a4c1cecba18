"""A further draw of an observed variable."""

from collections.abc import Callable

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_reliability.errors import InputError
from pymc_reliability.graph.lookup import find_model, find_variable, name_in


def new_observation(
    observed: Variable | str, name: str | None = None, *, model: pm.Model | None = None
) -> Variable:
    """A new, unobserved variable with the distribution of an observed one.

    An observed variable in a limit state stands at its observed values. This is what
    ``pm.sample_posterior_predictive`` would draw for it instead, at the model's present data. So an
    observed parent is drawn again too, and a missing value keeps its imputation.

    Parameters
    ----------
    observed : TensorVariable or str
        An observed variable of the model, a ``Deterministic`` of some, or its name.
    name : str, optional
        By default the observed variable's, with ``_new`` added. Asking again for one name gives
        the same variable. Those with default names share their new parents, as in one draw of
        PyMC's. One with another name has new parents of its own, called ``<name>_<parent>``.
    model : Model, optional
        By default the model whose ``with`` block is open.

    Returns
    -------
    TensorVariable
        A variable of the model, with the shape and the dims of ``observed``.

    Examples
    --------
    >>> g = 7 - pmr.new_observation(y)[0]
    """
    root = find_model(model).root
    observed = find_variable(find_model(model), observed)
    if not name_in(root, observed):
        raise InputError(
            "new_observation takes a variable of the model, and not an expression. Apply the "
            "expression to its result."
        )
    if observed not in root.observed_RVs and not _observed_under(root, [observed]):
        raise InputError(f"'{observed.name}' is not observed, so it can be used in g as it is.")

    def new_name(x: Variable) -> str:
        if not name or name == f"{observed.name}_new":
            return f"{x.name}_new"
        return name if x is observed else f"{name}_{x.name}"

    return _drawn_again(root, observed, new_name)


def is_new_observation_of(x: Variable, observed: Variable) -> bool:
    return bool(getattr(x.tag, "like", None) == observed.name)


def _observed_under(model: pm.Model, roots: list[Variable]) -> list[Variable]:
    """The nearest ones. A free variable keeps its draws, whatever lies above it."""
    reached = set(ancestors(roots, blockers=model.basic_RVs))
    return [x for x in model.observed_RVs if x in reached]


def _drawn_again(model: pm.Model, x: Variable, new_name: Callable[[Variable], str]) -> Variable:
    name, dims = new_name(x), model.named_vars_to_dims.get(x.name)
    if (known := model.named_vars.get(name)) is not None:
        if not is_new_observation_of(known, x):
            raise InputError(f"The model already has a variable '{name}'. Give another name.")
        return known
    parents = {y: _drawn_again(model, y, new_name) for y in _observed_under(model, x.owner.inputs)}
    if x not in model.observed_RVs:
        new = pm.Deterministic(name, _with_parents(model, x, parents), model, dims)
    elif isinstance(x.owner.op, PartialObservedRV):
        joint, is_missing = x.owner.inputs
        whole = _with_parents(model, _independent(joint, x.name), parents)
        new = pm.Deterministic(name, model.register_rv(whole, f"{name}_whole")[~is_missing], model)
    else:
        copy = _with_parents(model, _independent(x, x.name), parents)
        new = model.register_rv(copy, name, dims=dims)
    new.tag.like = x.name
    return new


def _independent(dist: Variable, name: str) -> Variable:
    """Resizing by nothing gives a copy with random numbers of its own."""
    if isinstance(dist.owner.op, MinibatchRandomVariable):  # it only scales the likelihood
        dist = dist.owner.inputs[0]
    try:
        return change_dist_size(dist, (), expand=True)
    except NotImplementedError:
        raise InputError(
            f"PyMC cannot copy the distribution of '{name}'. Declare the new observation as a "
            "variable of its own, with the same parameters."
        ) from None


def _with_parents(model: pm.Model, x: Variable, parents: dict[Variable, Variable]) -> Variable:
    """A copy of all that lies between them and ``x``. Free variables are not copied."""
    copies, free = dict(parents), set(model.free_RVs)
    for node in toposort([x], blockers=[*free, *parents]):
        if any(y in copies for y in node.inputs):
            copy = node.clone_with_new_inputs([copies.get(y, y) for y in node.inputs], strict=False)
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                new.name = None
                if old not in free:
                    copies.setdefault(old, new)
    return copies.get(x, x)

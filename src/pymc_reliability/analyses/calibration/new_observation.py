"""A further draw of an observed variable."""

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable

from pymc_reliability.errors import InputError
from pymc_reliability.graph.lookup import find_model, find_variable


def new_observation(
    observed: Variable | str, name: str | None = None, *, model: pm.Model | None = None
) -> Variable:
    """A new, unobserved variable with the distribution of an observed one.

    An observed variable in a limit state stands at its observed values. This is what
    ``pm.sample_posterior_predictive`` would draw for it instead, at the model's present data.

    Parameters
    ----------
    observed : TensorVariable or str
        An observed variable of the model, or its name.
    name : str, optional
        By default the observed variable's, with ``_new`` added. Asking again for one name gives
        the same variable.
    model : Model, optional
        By default the model whose ``with`` block is open.

    Returns
    -------
    TensorVariable
        A free variable of the model, with the shape and the dims of ``observed``.

    Examples
    --------
    >>> g = 7 - pmr.new_observation(y)[0]
    """
    root = find_model(model).root
    observed = find_variable(find_model(model), observed)
    if observed not in root.observed_RVs:
        raise InputError(f"'{observed.name}' is not observed, so it can be used in g as it is.")
    name = name or f"{observed.name}_new"
    if (known := root.named_vars.get(name)) is not None:
        if getattr(known.tag, "like", None) != observed.name:
            raise InputError(f"The model already has a variable '{name}'. Give another name.")
        return known
    # Resizing by nothing gives a copy with random numbers of its own.
    copy = change_dist_size(observed, (), expand=True)
    new = root.register_rv(copy, name, dims=root.named_vars_to_dims.get(observed.name))
    new.tag.like = observed.name
    return new

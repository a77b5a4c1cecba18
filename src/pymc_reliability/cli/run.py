"""From the arguments of ``run`` to a call of a verb."""

import inspect
import sys
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import fields, replace
from typing import Any

import pymc_reliability as pmr
from pymc_reliability.cli.model_file import model_from
from pymc_reliability.errors import InputError
from pymc_reliability.solvers.workers.pool import connect

# Options that go to the verb under their own names.
_QUESTION = ("approach", "alphas", "given", "span", "posterior", "fit", "over", "p_min", "on_error")
_BUDGET = ("chains", "cores", "max_evals", "target_cov", "checkpoint", "backend")
# An option that only one verb takes is enough to choose it.
_IMPLIED = {
    "given": "pf_curve",
    "span": "pf_curve",
    "over": "pf_posterior",
    "p_min": "tail_cdf",
    "alphas": "membership",
}


def run(args: Namespace) -> Any:
    """The result tree that the arguments ask for."""
    with model_from(args.file, dict(args.set)) as model:
        verb = args.verb or choose_verb(args, model)
        if args.sensitivity and verb != "estimate":
            raise InputError(f"--sensitivity follows estimate, but the verb here is {verb}.")
        arguments = _arguments(args, verb) | {"model": model}
        # Nothing connects anywhere unless an address was given.
        with nullcontext() if args.scheduler is None else connect(args.scheduler) as executor:
            dt = getattr(pmr, verb)(args.variable, **arguments | {"executor": executor})
        settings = "".join(f", {name}={value!r}" for name, value in args.set)
        dt.attrs["model_file"] = args.file.name + f" (with {settings[2:]})" * bool(settings)
        if not args.sensitivity:
            return dt
        try:
            return pmr.sensitivity(dt, model=model)
        except InputError as error:  # the estimate may have been costly, so keep it
            print(f"No sensitivities: {error}", file=sys.stderr)
            return dt


def choose_verb(args: Namespace, model: Any) -> str:
    from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
    from pymc_reliability.graph.lookup import find_variable

    for option, verb in _IMPLIED.items():
        if getattr(args, option) is not None:
            return verb
    nodes = imprecise_nodes(model, [find_variable(model, args.variable)])
    if not nodes:
        return "estimate"
    random_set = args.approach in ("random_set", "augmented")
    return "membership" if _fuzzy_parameters(model, nodes) and not random_set else "bounds"


def _fuzzy_parameters(model: Any, nodes: list[Any]) -> bool:
    """Whether all these nodes are fuzzy parameters of distributions, and not inputs of g."""
    from pytensor.graph.traversal import ancestors

    from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
    from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV

    random = [x for x in model.free_RVs if not isinstance(x.owner.op, ImpreciseRV)]
    parameters = set(ancestors(random))
    return all(isinstance(x.owner.op, FuzzyRV) and x in parameters for x in nodes)


def _arguments(args: Namespace, verb: str) -> dict[str, Any]:
    own = {name: value for name in _QUESTION if (value := getattr(args, name)) is not None}
    own |= dict(args.option)
    shared = {name: getattr(args, name) for name in _BUDGET}
    shared |= {"random_seed": args.seed, "progressbar": sys.stderr.isatty() and not args.json}
    if args.method or args.setting:
        shared["method"] = _method(args.method or "auto", dict(args.setting))

    _, *parameters = inspect.signature(getattr(pmr, verb)).parameters.values()
    known = {parameter.name for parameter in parameters} - {"model", "executor"}
    if unknown := [name for name in own if name not in known]:
        options = ", ".join(sorted(known - {*shared, "method"}))
        raise InputError(f"{verb} takes no {', '.join(unknown)}. Its own options are: {options}.")
    required = [each.name for each in parameters if each.default is each.empty]
    if missing := [f"--{name.replace('_', '-')}" for name in required if name not in own]:
        raise InputError(f"{verb} needs {' and '.join(missing)}.")
    return shared | own


def _method(name: str, settings: dict[str, Any]) -> Any:
    from pymc_reliability.estimators.registry import as_method

    method = as_method(name)
    known = [field.name for field in fields(method)]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(
            f"The method {name} has no setting {', '.join(unknown)}. "
            f"It has: {', '.join(known) or 'none'}."
        )
    return replace(method, **settings)

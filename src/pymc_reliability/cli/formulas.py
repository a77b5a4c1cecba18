"""Laws and time effects as they are typed on the command line. No Python is run."""

import ast
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import pymc_reliability as pmr
from pymc_reliability.errors import InputError, ReliabilityError

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    each.__name__: each for each in (math.exp, math.log, math.sqrt, math.tanh, min, max, abs)
}


def _parsed(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError(f"{text!r} cannot be read. Check its brackets and commas.") from None


def _value(node: ast.expr, t: float | None = None) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return number
        case ast.List(elements):
            return [_value(each, t) for each in elements]
        case ast.Name("t") if t is not None:
            return t
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, t))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](float(_value(left, t)), float(_value(right, t)))
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](*(_value(each, t) for each in arguments))
    raise InputError(
        f"{ast.unparse(node)!r} cannot be read. Use numbers with a decimal point, "
        f"{'t, ' * (t is not None)}+ - * / ** and {', '.join(_FUNCTIONS)}."
    )


def _evaluated(text: str, compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except ReliabilityError:
        raise
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"{text!r} has no value: {error}") from error


def time_effect(text: str | None) -> Any:
    """A list of yearly factors, or a function of the time t."""
    if text is None:
        return None
    if isinstance(node := _parsed(text), ast.List):
        return _evaluated(text, lambda: _value(node))
    return lambda t: _evaluated(text, lambda: _value(node, t))


def law(text: str | None) -> Any:
    """A PyMC ``.dist()``, by its own parameters or by its moments; or fixed values."""
    if text is None:
        return None
    match node := _parsed(text):
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)) if name not in _FUNCTIONS:
            return _evaluated(text, lambda: _distribution(name, node))
    return _evaluated(text, lambda: _value(node))


def _distribution(name: str, call: ast.Call) -> Any:
    import pymc as pm

    family: Any = getattr(pmr, name, None) or getattr(pm, name, None)
    if not hasattr(family, "dist"):
        raise InputError(f"{name} is no distribution of PyMC or of pymc-reliability.")
    given = {str(each.arg): _value(each.value) for each in call.keywords}
    if "mean" in given:
        if call.args or given.keys() - {"mean", "sd", "cov"}:
            raise InputError(f"With its mean, {name} takes either sd or cov, and nothing else.")
        return pmr.from_moments(None, family, **given)
    # PyMC's families pass over a keyword that they do not know.
    known = set(inspect.signature(family.dist).parameters) - {"args", "kwargs"}
    if unknown := sorted(given.keys() - known):
        raise InputError(
            f"{name} has no parameter {unknown[0]}. It has: {', '.join(sorted(known))}."
        )
    return family.dist(*map(_value, call.args), **given)

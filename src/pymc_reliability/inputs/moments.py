"""Variables given by their mean and spread, as engineers tabulate them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_reliability.errors import InputError
from pymc_reliability.inputs.gumbel import GumbelMin
from pymc_reliability.inputs.wording import call_text, written_as

_GUMBEL_SCALE = np.sqrt(6) / np.pi


def _lognormal(mean: Any, sd: Any) -> dict[str, Any]:
    variance = pt.log1p((sd / mean) ** 2)
    return {"mu": pt.log(mean) - variance / 2, "sigma": pt.sign(sd) * pt.sqrt(variance)}


def _gumbel(side: int) -> Callable[[Any, Any], dict[str, Any]]:
    return lambda mean, sd: {
        "mu": mean - side * np.euler_gamma * _GUMBEL_SCALE * sd,
        "beta": _GUMBEL_SCALE * sd,
    }


def _weibull(mean: Any, sd: Any) -> dict[str, Any]:
    target = pt.log1p((sd / mean) ** 2)
    t = pt.sqrt(target) * _GUMBEL_SCALE  # 1 / shape; exact as the c.o.v. goes to 0
    for _ in range(6):  # Newton's method, unrolled so that the moments may be random
        excess = pt.gammaln(1 + 2 * t) - 2 * pt.gammaln(1 + t) - target
        t = t - excess / (2 * (pt.psi(1 + 2 * t) - pt.psi(1 + t)))
    return {"alpha": pt.sign(sd) / t, "beta": mean / pt.exp(pt.gammaln(1 + t))}


def _beta(mean: Any, sd: Any) -> dict[str, Any]:
    total = mean * (1 - mean) / sd**2 - 1
    return {"alpha": mean * total, "beta": (1 - mean) * total}


_PARAMETERS: dict[type, Callable[[Any, Any], dict[str, Any]]] = {
    pm.Normal: lambda mean, sd: {"mu": mean, "sigma": sd},
    pm.LogNormal: _lognormal,
    pm.Gumbel: _gumbel(1),
    GumbelMin: _gumbel(-1),
    pm.Weibull: _weibull,
    pm.Gamma: lambda mean, sd: {"alpha": (mean / sd) ** 2, "beta": mean / sd**2},
    pm.InverseGamma: lambda mean, sd: {
        "alpha": 2 + (mean / sd) ** 2,
        "beta": mean * (1 + (mean / sd) ** 2),
    },
    pm.Beta: _beta,
    pm.Uniform: lambda mean, sd: {"lower": mean - np.sqrt(3) * sd, "upper": mean + np.sqrt(3) * sd},
    pm.Logistic: lambda mean, sd: {"mu": mean, "s": sd * np.sqrt(3) / np.pi},
    pm.Laplace: lambda mean, sd: {"mu": mean, "b": sd / np.sqrt(2)},
    pm.Wald: lambda mean, sd: {"mu": mean, "lam": mean**3 / sd**2},
}
_POSITIVE = (pm.LogNormal, pm.Weibull, pm.Gamma, pm.InverseGamma, pm.Beta, pm.Wald)


def from_moments(
    name: str | None, family: type, *, mean: Any, sd: Any = None, cov: Any = None, **kwargs: Any
) -> Variable:
    """A random variable with the given mean and spread.

    Parameters
    ----------
    name : str or None
        The variable's name. ``None`` gives a ``.dist()``, which joins no model.
    family : type
        ``pm.Normal``, ``LogNormal``, ``Gumbel``, ``Weibull``, ``Gamma``, ``InverseGamma``,
        ``Beta``, ``Uniform``, ``Logistic``, ``Laplace``, ``Wald``, or ``pmr.GumbelMin``.
    mean, sd, cov : tensor_like
        The mean of the variable itself, and either its standard deviation or its coefficient
        of variation, ``sd / abs(mean)``. They may be other nodes.
    **kwargs
        Passed to the family: ``dims``, ``shape``, ``observed`` and so on.
    """
    label = f"'{name}'" if name else "from_moments"
    if family not in _PARAMETERS:
        known = ", ".join(each.__name__ for each in _PARAMETERS)
        raise InputError(f"{label}: the family must be one of {known}, not {family!r}.")
    if (sd is None) == (cov is None):
        raise InputError(f"{label}: give exactly one of sd and cov.")
    positive = {"sd": sd, "cov": cov, "mean": mean if family in _POSITIVE else None}
    for key, value in positive.items():
        if not (value is None or isinstance(value, Variable) or np.all(np.asarray(value) > 0)):
            raise InputError(f"{label}: {key} must be above 0 for {family.__name__}, not {value}.")

    mean_, spread = (pt.as_tensor(x).astype("float64") for x in (mean, cov if sd is None else sd))
    params = _PARAMETERS[family](mean_, spread * abs(mean_) if sd is None else spread)
    variable = (family.dist if name is None else partial(family, name))(**params, **kwargs)  # type: ignore[attr-defined]
    written_as(variable, call_text(family.__name__, mean=mean, sd=sd, cov=cov))
    if name is None:
        return variable
    # Sensitivities are reported for the parameters that the user gave.
    variable.tag.moments = {"mean": mean_, "cov" if sd is None else "sd": spread}
    return variable

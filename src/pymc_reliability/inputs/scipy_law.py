"""A SciPy distribution as a PyMC one."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Distribution
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.array_op import ElementwiseOp
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import BoundLaw, law_at
from pymc_reliability.inputs.arguments import at_size, naming_errors
from pymc_reliability.inputs.score_transform import atoms_of
from pymc_reliability.inputs.wording import text_of, written_as
from pymc_reliability.solvers.checkpoints.code_digest import digest

# The newer kind of distribution has other names for the same functions.
_NEWER_NAMES = {"sf": "ccdf", "logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}
_TAIL_LEVELS = np.array([0.3, 1e-3, 1e-8, 1e-14])


def is_scipy_distribution(dist: Any) -> bool:
    return (
        not isinstance(dist, Variable | type) and hasattr(dist, "cdf") and hasattr(dist, "support")
    )


@dataclass(frozen=True, eq=False)
class _Functions:
    """A univariate SciPy distribution of either kind, under the older names."""

    dist: Any

    def __call__(self, name: str, x: Any) -> Array:
        newer = not hasattr(self.dist, "ppf")
        function = getattr(self.dist, _NEWER_NAMES.get(name, name) if newer else name)
        # SciPy warns of overflow and slow convergence far out, where the result is still of use.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return np.asarray(function(np.asarray(x, dtype=float)), dtype=float)

    @cached_property
    def median(self) -> Array:
        return self("ppf", 0.5)

    @cached_property
    def discrete(self) -> bool:
        """The newer kind has a ``pmf`` and a ``pdf`` alike, and SciPy exports no base class."""
        newer = any(kind.__name__ == "DiscreteDistribution" for kind in type(self.dist).__mro__)
        return newer or not hasattr(getattr(self.dist, "dist", self.dist), "pdf")

    @cached_property
    def support(self) -> tuple[float, float]:
        lower, upper = self.dist.support()
        return float(lower), float(upper)

    @cached_property
    def identity(self) -> str:
        """What tells it from another distribution, in any process."""
        quartiles = self("ppf", [0.25, 0.75])
        x = self.median + (np.ptp(quartiles) or 1.0) * np.sinh(np.linspace(-5, 5, 41))
        return digest(x, self("cdf", x), self("sf", x))

    @cached_property
    def law(self) -> Law:
        """Its one parameter is a dummy."""
        own = self._has_quantiles()
        frame = float(self.median), float(np.ptp(self("ppf", [0.25, 0.75]))) or 1.0
        return Law(
            "SciPy's distribution",
            "valid parameters",
            lambda dummy: dummy >= 0,
            lambda x, _: self("cdf", x),
            lambda x, _: self("sf", x),
            (lambda level, _: self("ppf", level)) if own else None,
            (lambda level, _: self("isf", level)) if own else None,
            lambda _: self.support,
            lambda _: frame,
            self.discrete,
        )

    def _has_quantiles(self) -> bool:
        """Where SciPy has no formula it searches point by point, or rounds the upper tail away."""
        from scipy import stats  # slow to import, but its user has done so

        family = type(getattr(self.dist, "dist", self.dist))
        if self.discrete or getattr(family, "_ppf", None) is stats.rv_continuous._ppf:
            return False
        back = self("cdf", self("ppf", _TAIL_LEVELS)), self("sf", self("isf", _TAIL_LEVELS))
        return np.allclose(back, _TAIL_LEVELS, rtol=1e-6, atol=0)


class SciPyFormula(ElementwiseOp):
    """One of the distribution's functions, or with ``slope`` its central difference."""

    __props__ = ("identity", "formula", "slope")

    def __init__(self, functions: _Functions, formula: str, slope: bool = False) -> None:
        self.functions, self.identity = functions, functions.identity
        self.formula, self.slope = formula, slope

    def compute(self, x: Array) -> Array:
        if not self.slope:
            return self.functions(self.formula, x)
        lower, upper = self.functions.support
        step = 1e-5 * np.minimum(self.functions.law.guess(0)[1], np.minimum(x - lower, upper - x))
        below, above = (self.functions(self.formula, x + side * step) for side in (-1, 1))
        return np.asarray((above - below) / (2 * step))

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        if self.slope or self.formula == "ppf" or self.functions.discrete:
            return [grad_not_implemented(self, 0, inputs[0])]
        return [cotangents[0] * SciPyFormula(self.functions, self.formula, True)(*inputs)]


class SciPyRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "identity")
    _print_name: ClassVar = ("SciPy", "\\operatorname{SciPy}")

    def __init__(self, functions: _Functions | None = None, **props: Any) -> None:
        # PyTensor rebuilds an operation from its props, and the identity carries the functions.
        self.identity = props.pop("identity", None) or _Identity(functions)
        self.functions: _Functions = self.identity.functions
        dtype = "int64" if self.functions.discrete else "floatX"
        super().__init__(**{"name": "scipy", "signature": "()->()", "dtype": dtype} | props)

    def rng_fn(self, rng: np.random.Generator, dummy: Any, size: Any) -> Any:
        return self.functions.law.quantile(rng.standard_normal(size or ()), np.zeros(()))


class _Identity(str):
    functions: _Functions

    def __new__(cls, functions: Any) -> "_Identity":
        self = super().__new__(cls, functions.identity)
        self.functions = functions
        return self

    def __getnewargs__(self) -> tuple[Any]:  # type: ignore[override]
        return (self.functions,)


@law_at.register
def _law(op: SciPyRV, dist: Variable) -> BoundLaw:
    return op.functions.law, [pt.constant(0.0, dtype="float64")]


@_logprob.register
def _logp(op: SciPyRV, values: Sequence[Variable], *inputs: Any, **kwargs: Any) -> Variable:
    return SciPyFormula(op.functions, "logpmf" if op.functions.discrete else "logpdf")(*values)


for _dispatch, _formula in ((_logcdf, "logcdf"), (_logccdf, "logsf"), (_icdf, "ppf")):
    _dispatch.register(
        SciPyRV, lambda op, value, *_, name=_formula, **kw: SciPyFormula(op.functions, name)(value)
    )


@_support_point.register
def _median(op: SciPyRV, rv: Variable, rng: Any, size: Any, dummy: Any) -> Variable:
    return at_size(pt.as_tensor(op.functions.median.astype(rv.dtype)), size)


@_default_transform.register
def _within_support(op: SciPyRV, rv: Variable) -> Interval | None:
    lower, upper = (None if np.isinf(end) else end for end in op.functions.support)
    if op.functions.discrete or (lower is None and upper is None):
        return None
    return Interval(bounds_fn=lambda *_: (lower, upper))


@atoms_of.register
def _atoms(op: SciPyRV, dist: Variable) -> Array | None:
    return None if _within_support(op, dist) is None else np.empty(0)


class _FromSciPy(Distribution):
    @classmethod
    def dist(cls, functions: _Functions, **kwargs: Any) -> Any:
        own = type("SciPy", (Distribution,), {"rv_op": SciPyRV(functions)})
        return own.dist([pt.constant(0.0, dtype="float64")], **kwargs)  # type: ignore[attr-defined]


def from_scipy(name: str | None, dist: Any, **kwargs: Any) -> Variable:
    """A random variable that has a SciPy distribution.

    Parameters
    ----------
    name : str or None
        The variable's name. ``None`` gives a ``.dist()``, which joins no model.
    dist : SciPy distribution
        A frozen one such as ``stats.burr12(2, 3)``, or one of the newer kind such as
        ``stats.Normal(mu=1, sigma=2)``. It is univariate, and its parameters are single numbers.
        Its far tails are as accurate as its ``cdf`` and ``sf``.
    **kwargs
        As for any PyMC distribution: ``dims``, ``shape``, ``observed`` and so on.
    """
    with naming_errors(name or "from_scipy"):
        functions = _checked(dist)
    if name is None:
        return written_as(_FromSciPy.dist(functions, **kwargs), text_of(dist))
    return written_as(_FromSciPy(name, functions, **kwargs), text_of(dist))


def _checked(dist: Any) -> _Functions:
    example = "such as stats.gamma(2, scale=3)"
    if not is_scipy_distribution(dist):
        raise InputError(f"dist must be a univariate SciPy distribution, {example}, not {dist!r}.")
    functions = _Functions(dist)
    try:
        median = functions.median
    except TypeError:
        raise InputError(f"the distribution needs its parameters, {example}.") from None
    if median.ndim:
        raise InputError(
            "the distribution's parameters must be single numbers. Declare one variable for each "
            "set, and join them with pt.stack."
        )
    if np.isnan(median):
        raise InputError("SciPy finds the distribution's parameters invalid.")
    values = np.append(getattr(getattr(dist, "dist", dist), "xk", []), median)
    if functions.discrete and np.any(values % 1):
        raise InputError("a discrete distribution must take whole numbers. Use pmr.Empirical.")
    return functions

"""The settings of each estimator. They are frozen, so one object can serve any number of runs."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pymc_reliability.core.checks import check_count, check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.kernels import KERNELS, Kernel


def _as_range(value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = 0.0
    if not 0 < low < high < 1:
        raise InputError(f"p_range must be two rising numbers between 0 and 1, not {value!r}.")
    return low, high


@dataclass(frozen=True, kw_only=True)
class Method:
    name: ClassVar[str]

    def planned_evals(self, chains: int) -> int:
        return (getattr(self, "draws", None) or 0) * chains * (8 if self.name == "subset" else 1)

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, kw_only=True)
class Subset(Method):
    """Subset simulation: pf as a product of larger conditional probabilities.

    Parameters
    ----------
    draws : int, optional
        Samples per level in each run. By default 1,000, or what fits ``max_evals``.
    p0 : float
        The conditional probability aimed at for each level.
    step : class or str
        The kernel: ``pmr.ConditionalSampling`` or ``pmr.ModifiedMetropolis``, or their names
        ``"conditional_sampling"`` and ``"modified_metropolis"``.
    chain_length : int
        Steps in each Markov chain, whatever ``p0`` is.
    max_levels : int, optional
        By default, enough to reach a probability of 1e-40.
    bias_correction : bool
        Leave the sample that sets a threshold out of the next level, which removes a bias of
        about ``1 / (p0 * draws)`` per level. ``False`` gives the textbook estimator.
    posterior : {"correlated", "beta"}
        ``"beta"`` is the textbook post-processor. It takes all samples as independent, so its
        intervals are too narrow.
    probe : bool
        Spend a few hundred more evaluations on an independent search for regions that every
        chain missed.
    robust : bool
        Reach failure by widening all inputs and narrowing them again level by level, instead of
        by descent on g. It finds regions that descent passes by, at about twice the cost.
    p_range : tuple of float
        The conditional probabilities allowed for a level that changes an input's value, in
        ``pf_curve``, or the inputs' scale, with ``robust``.
    prediction : {"earlier_runs", "pilot"}
        How such a level finds that value: from the runs before it, or by trials on a few of its
        samples. The first run always uses trials.
    """

    name: ClassVar[str] = "subset"
    draws: int | None = None
    p0: float = 0.1
    step: Any = "conditional_sampling"
    chain_length: int = 10
    max_levels: int | None = None
    bias_correction: bool = True
    posterior: str = "correlated"
    probe: bool = True
    robust: bool = False
    p_range: tuple[float, float] = (0.1, 0.3)
    prediction: str = "earlier_runs"

    def __post_init__(self) -> None:
        check_fraction("p0", self.p0)
        check_count("chain_length", self.chain_length)
        if self.draws is not None:
            check_count("draws", self.draws, self.least_draws)
        if self.max_levels is not None:
            check_count("max_levels", self.max_levels)
        if self.posterior not in ("correlated", "beta"):
            raise InputError(f'posterior must be "correlated" or "beta", not {self.posterior!r}.')
        if self.prediction not in ("earlier_runs", "pilot"):
            raise InputError(
                f'prediction must be "earlier_runs" or "pilot", not {self.prediction!r}.'
            )
        object.__setattr__(self, "p_range", _as_range(self.p_range))
        if self._step_name not in KERNELS:
            raise InputError(
                "step must be pmr.ConditionalSampling or pmr.ModifiedMetropolis, "
                f"not {self.step!r}."
            )

    @property
    def least_draws(self) -> int:
        """A level needs two samples on each side of its threshold."""
        return round(2 / min(self.p0, 1 - self.p0) + 0.49)

    @property
    def _step_name(self) -> str:
        return str(getattr(self.step, "name", self.step))

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self._step_name]

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"step": self._step_name}


@dataclass(frozen=True, kw_only=True)
class _Drawn(Method):
    draws: int | None = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, 2)


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(_Drawn):
    """Plain Monte Carlo.

    Parameters
    ----------
    draws : int, optional
        Samples in each run. By default sampling goes on to ``target_cov`` or ``max_evals``.
    """

    name: ClassVar[str] = "monte_carlo"


@dataclass(frozen=True, kw_only=True)
class Importance(_Drawn):
    """Importance sampling from an adaptive Gaussian mixture on the design points.

    Parameters
    ----------
    draws : int, optional
        Samples in each run, after search and adaptation. By default sampling goes on to
        ``target_cov`` or ``max_evals``.
    """

    name: ClassVar[str] = "importance"


@dataclass(frozen=True, kw_only=True)
class Line(_Drawn):
    """Line sampling along the direction of each design point.

    Parameters
    ----------
    draws : int, optional
        Lines in each run. By default sampling goes on to ``target_cov`` or ``max_evals``.
    """

    name: ClassVar[str] = "line"


@dataclass(frozen=True, kw_only=True)
class FORM(Method):
    """The first-order approximation: a half-space at each design point.

    Parameters
    ----------
    explore : bool
        Search for several design points. ``False`` takes the one reached from the medians.
    """

    name: ClassVar[str] = "form"
    explore: bool = True


@dataclass(frozen=True, kw_only=True)
class SORM(FORM):
    """The second-order approximation: a paraboloid at each design point.

    Parameters
    ----------
    explore : bool
        Search for several design points. ``False`` takes the one reached from the medians.
    """

    name: ClassVar[str] = "sorm"


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Explore, sample by importance, check against subset simulation, and keep the better."""

    name: ClassVar[str] = "auto"


_METHODS = {each.name: each for each in (Auto, Subset, Importance, Line, MonteCarlo, FORM, SORM)}


def as_method(method: Any) -> Method:
    """The settings object for a name, a settings class or a settings object."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]()
    if method in _METHODS.values():
        return method()
    names = ", ".join(f'"{name}"' for name in _METHODS)
    raise InputError(f"method must be one of {names} or a settings object, not {method!r}.")

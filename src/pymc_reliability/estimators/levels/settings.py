"""The settings of a run over levels. ``Subset`` documents them for users."""

from dataclasses import dataclass
from typing import Any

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
class LevelSettings:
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
        if self.step_name not in KERNELS:
            raise InputError(
                "step must be pmr.ConditionalSampling or pmr.ModifiedMetropolis, "
                f"not {self.step!r}."
            )

    @property
    def least_draws(self) -> int:
        """A level needs two samples on each side of its threshold."""
        return round(2 / min(self.p0, 1 - self.p0) + 0.49)

    @property
    def step_name(self) -> str:
        return str(getattr(self.step, "name", self.step))

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.step_name]

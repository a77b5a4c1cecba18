"""A posterior as standard normals times a weight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.core.arrays import Array, effective_size, unit
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.doubt import DECADES_OF_DOUBT, with_sampling_error
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.status import StatusWarning

type LogDensity = Callable[[Array], Array]

_BULK_DRAWS, _TAIL_DRAWS = 600, 120
# The tail is tried this many deviations out, along the axes and in random directions.
_TAIL_SCORE = 5.0
# Weights are even if they keep this share of the draws in effect, and if nearly all of their
# logarithms in the tail lie within the second number of the typical one.
_EVEN_SHARE, _EVEN_TAIL = 0.7, 2.0
# In so few parameters a proposal can follow uneven weights that keep this share, unless the
# posterior's tail is far heavier than the whitening's.
_FEW_PARAMETERS, _LEAST_SHARE, _MOST_EXCESS = 4, 0.25, 5.0
_EXACT_SHARE = 0.98
_MOST_EVIDENCE_DRAWS = 18_000


def _log_ratios(whitening: Whitening, log_density: LogDensity, z: Array, modes: Array) -> Array:
    """The posterior's density, up to the evidence, over the whitening's own."""
    with np.errstate(all="ignore"):
        thetas = whitening.thetas(z, modes)
        logs = log_density(thetas) - whitening.log_density(z, thetas)
    return np.where(np.isnan(logs), -np.inf, logs)


def _bulk(rng: np.random.Generator, whitening: Whitening, density: LogDensity, size: int) -> Array:
    modes = rng.choice(len(whitening.shares), size, p=whitening.shares)
    return _log_ratios(whitening, density, rng.standard_normal((size, whitening.size)), modes)


def with_doubts_of_fit(
    rng: np.random.Generator, estimate: Estimate, doubts: Sequence[StatusWarning]
) -> Estimate:
    """A fit that misses part of the posterior can make pf too high as well as too low."""
    for doubt in doubts:
        decades = rng.triangular(
            -DECADES_OF_DOUBT, DECADES_OF_DOUBT, DECADES_OF_DOUBT, POSTERIOR_DRAWS
        )
        estimate = estimate.doubted(doubt, np.minimum(estimate.pf * 10**decades, 1.0))
    return estimate


class Trial(NamedTuple):
    """How well a ``whitening`` fits: the effective ``share`` of its draws, and its ``tail``.

    ``tail`` is how far the log weights stray there, and ``excess`` how far they do upward.
    """

    whitening: Whitening
    share: float
    tail: float
    excess: float

    @classmethod
    def of(cls, rng: np.random.Generator, whitening: Whitening, density: LogDensity) -> "Trial":
        logs, size = _bulk(rng, whitening, density, _BULK_DRAWS), whitening.size
        if not np.isfinite(logs.max()):
            return cls(whitening, 0.0, np.inf, np.inf)
        axes = np.vstack([np.eye(size), -np.eye(size)])
        ways = np.resize(axes, (max(len(axes), _TAIL_DRAWS), size))
        ways = np.vstack([ways, unit(rng.standard_normal((_TAIL_DRAWS, size)))])
        z = _TAIL_SCORE * ways + rng.standard_normal(ways.shape)
        far = _log_ratios(whitening, density, z, rng.choice(len(whitening.shares), len(z)))
        with np.errstate(invalid="ignore"):
            offsets = np.nan_to_num(far - np.median(logs[np.isfinite(logs)]), nan=np.inf)
        share = effective_size(np.exp(logs - logs.max())) / len(logs)
        tail, excess = np.quantile([np.abs(offsets), offsets], 0.99, axis=1, method="lower")
        return cls(whitening, share, float(tail), float(excess))

    @property
    def is_even(self) -> bool:
        return self.share > _EVEN_SHARE and self.tail < _EVEN_TAIL

    @property
    def is_exact(self) -> bool:
        """Whether no other could be much better."""
        return self.share > _EXACT_SHARE and self.tail < _EVEN_TAIL / 4

    @property
    def serves(self) -> bool:
        is_followed = self.share > _LEAST_SHARE and self.excess < _MOST_EXCESS
        return self.is_even or (self.whitening.size <= _FEW_PARAMETERS and is_followed)

    @property
    def merit(self) -> tuple[bool, bool, float]:
        return self.is_even, self.serves, self.share


class LogEvidence(NamedTuple):
    value: float
    error: float

    def with_modes(self, masses: Sequence[float]) -> "LogEvidence":
        """With further modes, whose ``masses`` are over its own."""
        return self._replace(value=self.value + float(np.log1p(sum(masses))))

    def improved(
        self, rng: np.random.Generator, trial: Trial, density: LogDensity, wanted: float
    ) -> "LogEvidence":
        """By importance sampling from the whitening, if that has the smaller error."""
        variance = 1 / trial.share - 1
        size = int(np.clip(variance / wanted**2, _BULK_DRAWS, _MOST_EVIDENCE_DRAWS))
        # Uneven weights may have a heavy tail, which their own variance does not show.
        if not trial.is_even or variance / size > self.error**2:
            return self
        logs = _bulk(rng, trial.whitening, density, size)
        weights = np.exp(logs - logs.max())
        error = np.hypot(weights.std() / weights.mean() / np.sqrt(size), 1 / size)
        return LogEvidence(float(logs.max() + np.log(weights.mean())), float(error))


@dataclass(frozen=True, eq=False)
class WeightedLaw(InputLaw):
    """``draws`` are rows of θ from the fit, and ``doubts`` say why that may be wrong."""

    whitening: Whitening
    log_density: LogDensity
    evidence: LogEvidence
    is_even: bool
    draws: Array
    doubts: Sequence[StatusWarning]

    # The likelihood's evaluations are counted here.
    in_process = True

    @property
    def columns(self) -> int:  # type: ignore[override]
        return self.whitening.columns

    @property
    def shared_cov(self) -> float:  # type: ignore[override]
        return self.evidence.error

    @property
    def is_weighted(self) -> bool:
        return True

    def log_weights(self, u: Array) -> Array:
        if not len(u):
            return np.empty(0)
        z, modes = self.whitening.scores(u), self.whitening.modes(u)
        return _log_ratios(self.whitening, self.log_density, z, modes) - self.evidence.value

    def draw(self, rng: np.random.Generator, size: int, dim: int) -> Array:
        """The fit's own draws, most of which a Metropolis step swaps for independent ones."""
        rows, fresh = rng.integers(len(self.draws), size=size), rng.standard_normal((size, dim))
        z, modes = self.whitening.located(self.draws[rows])
        u = self.whitening.in_modes(rng, self.whitening.with_scores(fresh, z), modes)
        gain = self.log_weights(fresh) - self._log_weights_of_draws[rows]
        return np.where((gain > -rng.standard_exponential(size))[:, None], fresh, u)

    @cached_property
    def _log_weights_of_draws(self) -> Array:
        thetas, rows = np.unique(self.draws, axis=0, return_inverse=True)
        logs = _log_ratios(self.whitening, self.log_density, *self.whitening.located(thetas))
        return np.asarray(logs[rows.ravel()] - self.evidence.value)

    def uneven_directions(self, dim: int) -> Array:
        size = self.whitening.size
        return self.whitening.lifted(np.empty((0, size)) if self.is_even else np.eye(size), dim)

    def concluded(self, rng: np.random.Generator, estimate: Estimate, budget: Budget) -> Estimate:
        if estimate.found_failure:
            error = self.evidence.error
            estimate = replace(
                estimate,
                cov=float(np.hypot(estimate.cov, error)),
                posterior=with_sampling_error(rng, estimate.posterior, error, 30),
                # Each sample has parameters of its own, so their draws add no error.
                statistics=estimate.statistics
                | {"effective_draws": estimate.sample.ess, "draw_cov": 0.0},
                # Uneven weights move the likeliest failures away from the design points.
                design_points=estimate.design_points if self.is_even else (),
            )
        return with_doubts_of_fit(rng, estimate, self.doubts)

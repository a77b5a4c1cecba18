"""What the surrogates' error does to a finished analysis: its posterior, its c.o.v., its status."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from pymc_reliability.analyses.active.learner import Learner, Pursuit
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.doubt import raised_by_doubt, with_long_tails
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.tree import Groups, estimate_group, posterior_group

_LEVELS = (np.arange(400) + 0.5) / 400
# What no record of a few dozen predictions can rule out.
_LEAST_ERROR = 0.005
# The error of the candidates' own weights, which a correction rests on.
_CANDIDATES_COV = 0.04
# With no failure seen, pf could be as large as some dozens of plain draws would leave possible.
_LARGEST_UNSEEN = 0.1
# After a surprise, so many probes without another are needed.
_FEWEST_CLEAN = 10
_MOST_UNTRIED = 0.1
# A surrogate with a c.o.v. above the first number is not even roughly right, and its errors are far
# from Gaussian. A tenth of the posterior on each side is then spread over more decades: the second
# number times the c.o.v., up to the third.
_LOST_COV, _DECADES_PER_COV, _MOST_DECADES = 0.3, 6.0, 12.0


class TargetError(NamedTuple):
    """The true pf is ``pf`` times exp(``shift``) at a guess, and has these ``log_ratios`` to it."""

    pf: float
    shift: float
    log_ratios: Array

    @classmethod
    def of(cls, pursuit: Pursuit) -> "TargetError":
        assert pursuit.assessment is not None
        pf = pursuit.target.pf if pursuit.target.pf > 0 else pursuit.pf
        assessment, correction = pursuit.assessment, pursuit.correction
        if 0.5 * pf < assessment.pf < 2 * pf:
            ratios = assessment.log_ratios
        else:  # the candidates and the analysis disagree on the surrogate's own pf
            ratios = np.log(np.maximum(assessment.draws, TINY) / max(pf, TINY))
            ratios = np.maximum(np.append(ratios, np.zeros(len(ratios) // 4)), -np.log(100))
        own = np.quantile(ratios, _LEVELS) + _LEAST_ERROR * stats.t.ppf(_LEVELS, 4)
        if not (correction and correction.pf > 0 and pf > 0):
            return cls(pf, float(np.median(own)), own)
        error = np.sqrt(np.log1p(correction.cov**2 + _CANDIDATES_COV**2))
        shift = float(np.log(correction.pf / pf))
        corrected = shift + error * stats.t.ppf(_LEVELS, 5)
        both = np.quantile(np.append(own, corrected), _LEVELS)
        # Each counts by its precision, unless the true calls show that the surrogate is wrong.
        trust = error**2 / (error**2 + max(pursuit.error, abs(shift)) ** 2 + TINY)
        return cls(pf, float(trust * np.median(own) + (1 - trust) * shift), both)

    @property
    def cov(self) -> float:
        return float(np.abs(np.quantile(self.log_ratios, [0.025, 0.975]) - self.shift).max() / 2)


@dataclass(frozen=True)
class Verdict:
    """The ``errors`` at a few values of pf, in rising order, serve for the values between."""

    errors: list[TargetError]
    warnings: list[StatusWarning]
    is_confirmed: bool
    met_failure: bool

    @classmethod
    def on(cls, learner: Learner, target_cov: float | None) -> "Verdict":
        errors = [TargetError.of(each) for each in learner.pursuits if each.assessment]
        errors = sorted((each for each in errors if each.pf > 0), key=lambda each: each.pf)
        met_failure = (learner.met_failure and bool(errors)) or not learner.pursuits
        warnings = []
        if cause := _why_unconfirmed(learner, met_failure):
            message = f"{cause}, so pf may be too low. The posterior is widened. Raise max_evals."
            warnings.append(StatusWarning("unconfirmed", message))
        if (worst := max((each.cov for each in errors), default=0.0)) > (target_cov or 0.5):
            message = (
                f"After {learner.n_calls:,} solver calls the surrogate still adds a c.o.v. of "
                f"{worst:.2g}, which the interval holds. Raise max_evals; with a checkpoint, the "
                "calls so far are used again."
            )
            warnings.append(StatusWarning("max_evals", message))
        return cls(errors, warnings, not cause, met_failure)

    def _between(self, pf: Array, values: list[float]) -> Array:
        return between_checked(pf, [each.pf for each in self.errors], values)

    def corrected(self, pf: Array) -> Array:
        return np.minimum(pf * np.exp(self._between(pf, [each.shift for each in self.errors])), 1)

    def cov_at(self, pf: Array) -> Array:
        return self._between(pf, [each.cov for each in self.errors]) * (pf > 0)

    def widened(self, rng: np.random.Generator, draws: Array, pf: Array) -> Array:
        """``draws`` has a column for each of ``pf``. Each row keeps its order, as a curve must."""
        # Every call gives the same errors to the same draws, so parts of a result stay in step.
        levels, lots = (
            rng.integers(len(_LEVELS), size=len(draws)),
            rng.uniform(-1, 1, (len(draws), 1)),
        )
        table = [
            self._between(pf, [each.log_ratios[i] for each in self.errors])
            for i in range(len(_LEVELS))
        ]
        logs = np.log(np.maximum(draws, TINY)) + np.array(table)[levels]
        cov = np.where(self.met_failure, self.cov_at(pf), np.inf)
        decades = np.where(cov > _LOST_COV, np.minimum(_DECADES_PER_COV * cov, _MOST_DECADES), 0)
        logs = with_long_tails(logs, lots, decades)
        if not self.is_confirmed:
            logs = raised_by_doubt(logs, lots, None if self.met_failure else _LARGEST_UNSEEN)
        found = np.where(draws > TINY, np.exp(np.minimum(logs, 0.0)), draws)
        ranks = np.argsort(np.argsort(draws, axis=1, kind="stable"), axis=1)
        return np.take_along_axis(np.sort(found, axis=1), ranks, axis=1)

    def applied(self, seed: int, groups: Groups, n_calls: int) -> Groups:
        """The groups of a result that was found on the surrogates, for the solvers themselves."""
        changed = {name: self._table(group) for name, group in groups.items() if "/" not in name}
        estimate, dims = changed["estimate"], groups["estimate"]["pf"].dims
        coords = {dim: estimate[dim].values for dim in dims}
        pf = groups["estimate"]["pf"].values
        draws = (
            groups["posterior"]["pf"].transpose("chain", "draw", *dims).values.reshape(-1, pf.size)
        )
        draws = self.widened(np.random.default_rng(seed), draws, pf.ravel()).reshape(-1, *pf.shape)
        found = estimate["pf"].values
        if not dims and estimate.attrs.get("pf_is_upper_bound"):
            found = upper_bound(draws)
        cov = estimate["cov"].transpose(*dims).values
        changed["estimate"] = estimate.assign(estimate_group(found, cov, n_calls, coords))
        changed["posterior"] = groups["posterior"].assign(posterior_group(draws, coords))
        if (weighted := groups.get("weighted")) is not None and not dims:
            changed["weighted"] = weighted.assign(
                weight=weighted["weight"] * (self.corrected(pf) / pf)
            )
        if (nodes := groups.get("nodes")) is not None:
            draws = self.widened(
                np.random.default_rng(seed),
                np.exp(nodes["log_pf_draws"].values),
                nodes["pf"].values,
            )
            changed["nodes"]["log_pf_draws"] = nodes["log_pf_draws"].copy(
                data=np.log(np.maximum(draws, TINY))
            )
        return groups | changed

    def _table(self, group: xr.Dataset) -> xr.Dataset:
        """Any table of pf with its c.o.v."""
        if "pf" not in group or "cov" not in group or group["pf"].dims != group["cov"].dims:
            return group
        pf = group["pf"].values
        values = {"pf": self.corrected(pf), "cov": np.hypot(group["cov"].values, self.cov_at(pf))}
        with np.errstate(divide="ignore"):
            values |= {
                "log10_pf": np.log10(values["pf"]),
                "beta": stats.norm.isf(np.minimum(values["pf"], 1 - 2e-16)),
            }
        return group.assign(
            {name: group[name].copy(data=x) for name, x in values.items() if name in group}
        )


def between_checked(pf: Array, checked: ArrayLike, values: ArrayLike) -> Array:
    """At each ``pf``, from the ``values`` at the rising ``checked`` ones; 0 if there are none."""
    if not np.size(checked):
        return np.zeros(np.shape(pf))
    return np.asarray(np.interp(np.log(np.maximum(pf, TINY)), np.log(checked), np.asarray(values)))


def _why_unconfirmed(learner: Learner, met_failure: bool) -> str | None:
    probes = learner.probes
    if not met_failure:
        return f"None of the {learner.n_calls:,} solver calls led to a failure region"
    if probes.leads or (probes.surprises and probes.clean < _FEWEST_CLEAN):
        return (
            "A solver call gave a failure where the surrogate saw none, outside the known regions"
        )
    for surrogate in learner.stand_in.surrogates.values():
        if surrogate.untried_share > _MOST_UNTRIED:
            name = surrogate.solver.name
            return f"'{name}' takes a whole number, and any value that was not tried may differ"
    return None

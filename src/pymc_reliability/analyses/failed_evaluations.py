"""Bounds on pf where g has no value: such points count once as safe and once as failed."""

import copy
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.estimation.limit_state import System
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState, Wrapper
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.method import FORM
from pymc_reliability.graph.model_function import GraphLimitState, model_function
from pymc_reliability.results.tree import as_part, estimate_group, groups_of, posterior_group

_BOUNDS = {"bound": ["lower", "upper"]}


class Filled(Wrapper):
    """A limit state with ``value`` wherever it was NaN."""

    def __init__(self, inner: LimitState, value: float) -> None:
        self.inner, self.value = inner, value

    forwarded = ("spent", "describe", "starts", "has_gradient", "in_process")

    def __call__(self, u: Array) -> Array:
        g = self.inner(u)
        return np.where(np.isnan(g), self.value, g)

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        g, slope = self.inner.value_and_gradient(u)  # type: ignore[attr-defined]
        undefined = np.isnan(g)
        return np.where(undefined, self.value, g), np.where(undefined[:, None], 0.0, slope)

    @property
    def modes(self) -> list["Filled"]:
        return [Filled(mode, self.value) for mode in getattr(self.inner, "modes", ())]

    @property
    def system(self) -> System | None:
        if (system := getattr(self.inner, "system", None)) is None:
            return None
        return replace(system, margins=self._margins, mode=self._mode)

    def _margins(self, u: Array) -> Array:
        margins = self.inner.system.margins(u)  # type: ignore[attr-defined]
        return np.where(np.isnan(margins).any(axis=1, keepdims=True), self.value, margins)

    def _mode(self, index: int) -> "Filled":
        return Filled(self.inner.system.mode(index), self.value)  # type: ignore[attr-defined]


def bound_failed(session: Session, limit_state: GraphLimitState | None = None) -> xr.DataTree:
    """The finished tree of ``estimate(on_error="bound")``, by default for ``session.g``."""
    if isinstance(session.method, FORM):
        raise InputError(
            f'on_error="bound" needs a sampling method, since {session.method.name.upper()} cannot '
            'weigh the region in which g has no value. Use method="auto".'
        )
    if limit_state is None:
        session.refuse_data('estimate(on_error="bound")')
        limit_state = session.limit_state(model_function(session.model, session.g))
    # With common random numbers the two runs share many points, which a solver sees only once.
    rng, share = session.rng.spawn(1)[0], session.share(2)
    with session:
        lower, upper = (
            session.solve(Filled(limit_state, value), share, rng=copy.deepcopy(rng))
            for value in (np.inf, -np.inf)
        )
    notes = [
        "Points at which g has no value count as safe in the lower bound and as failed in the "
        "upper."
    ]
    if upper.pf < lower.pf:
        upper = replace(upper, pf=lower.pf, cov=lower.cov, posterior=lower.posterior)
        notes.append("The upper run came out below the lower, so both bounds take the larger.")

    draws = np.sort(np.column_stack([lower.posterior, upper.posterior]), axis=0)
    groups = {
        "estimate": estimate_group(
            [lower.pf, upper.pf], [lower.cov, upper.cov], session.n_evals, _BOUNDS
        ),
        # Paired by rank, so that the two ends of a draw are in order.
        "posterior": posterior_group(
            session.rng.permutation(np.maximum.accumulate(draws, axis=1)), _BOUNDS
        ),
    }
    naming = session.naming(limit_state)
    for label, estimate in (("lower", lower), ("upper", upper)):
        groups |= as_part(label, groups_of(session.rng, _with_nan(estimate), naming, 0))
    return session.finish(
        groups,
        f"Bounds on the probability that {limit_state.function.name} ≤ 0, given that it cannot be "
        "evaluated everywhere.",
        [
            *upper.warnings,
            *(_of_lower(each) for each in lower.warnings if each not in upper.warnings),
        ],
        notes,
    )


def _of_lower(warning: StatusWarning) -> StatusWarning:
    return warning._replace(message=f"With failed evaluations as safe: {warning.message}")


def _with_nan(estimate: Estimate) -> Estimate:
    g = estimate.sample.g
    return replace(estimate, sample=replace(estimate.sample, g=np.where(g == -np.inf, np.nan, g)))

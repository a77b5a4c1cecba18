"""pf over weighted draws of the posterior, which are extended until enough of them carry it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.calibration.draws.average import Average, average_over_draws
from pymc_reliability.analyses.calibration.draws.draw_error import concentration
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.gradients.bridge import GROUPS, Bridge, WeightedDraws
from pymc_reliability.analyses.calibration.gradients.directions import (
    Direction,
    SafeIfUndefined,
    from_failures,
    toward_failure,
)
from pymc_reliability.analyses.calibration.gradients.hamiltonian import Hamiltonian
from pymc_reliability.analyses.calibration.gradients.nuts import PosteriorFit, frame_of
from pymc_reliability.analyses.calibration.gradients.other_modes import evidence, other_modes
from pymc_reliability.analyses.calibration.gradients.unconstrained import UnconstrainedModel
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import TINY, Array, resample
from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.importance import Importance
from pymc_reliability.estimators.solve import solve

# The search on the Gaussian takes about so many evaluations, and more for each input.
_SEARCH_EVALS, _EVALS_PER_INPUT = 5000, 20
# A ladder goes this many deviations past the likeliest failure, and lightly on until the mass
# that is left is this share of pf.
_OVERSHOOT, _NEGLIGIBLE = 0.3, 0.02
_MOST_ROUNDS = 4
# The simulation and the draws each take this share of the c.o.v. that is allowed.
_SHARE_OF_TARGET = 0.7
# A particle and its next state are alike, and so are those with one ancestor.
_KINSHIP = 2.0
_RANKS = 24


class Found(NamedTuple):
    """``draw_cov`` is the error from having these weighted ``draws`` and not the posterior."""

    average: Average
    function: GraphDrawFunction
    draws: WeightedDraws
    effective_draws: float
    draw_cov: float


@dataclass
class BridgedPosterior:
    """A fitted posterior, with the means to reach into its tail."""

    session: Session
    model: UnconstrainedModel
    fit: PosteriorFit

    def __post_init__(self) -> None:
        session, model, fit = self.session, self.model, self.fit
        self._rng = rng = session.rng.spawn(1)[0]
        leaps = int(np.clip(max(fit.leaps / 2, 1.3 / fit.step_size), 3, 30))
        step_size = min(fit.step_size, 1.8 / min(leaps, 4))
        self.moves = Hamiltonian(model.log_density, frame_of(model, fit), step_size, leaps)
        session.charge("looking for other modes", 0)
        self.bridge = Bridge(rng, self.moves, fit.rows)
        self.evidence = evidence(rng, self.moves, self.bridge.base)
        start = model.vector(model.start)
        seen = fit.scattered.thetas[:, -1] if fit.scattered else fit.rows[:0]
        self.modes = other_modes(rng, self.moves, fit.rows, start, seen, self.evidence.log)
        frame = self.moves.frame.with_moments_of(self.bridge.rungs[0].thetas)
        values = model.constrained(frame.centre[None])
        self._function = GraphDrawFunction.of(
            session.model, session.g, model.given, values, session.backend
        )
        self.as_if_gaussian = SafeIfUndefined(self._function, model, frame)

    def _problem(self) -> Problem:
        session = self.session
        cap = session.max_evals or session.method.default_cap
        return Problem(self.as_if_gaussian, cap - session.n_evals, session.charge)

    def estimate(self) -> Found:
        session, problem = self.session, self._problem()
        size = min(_SEARCH_EVALS + _EVALS_PER_INPUT * problem.dim, problem.remaining / 4)
        budget = Budget(1, int(size), 0.2, report=session.charge)
        rough = solve(self._rng, self.as_if_gaussian, Importance(), budget)
        directions = toward_failure(self._rng, self._problem(), rough)
        least_mass = _NEGLIGIBLE * (rough.pf if rough.found_failure else 1e-15)
        allowed = _SHARE_OF_TARGET * (session.target_cov or DEFAULT_TARGET_COV)
        effort = (_SHARE_OF_TARGET * DEFAULT_TARGET_COV / allowed) ** 2
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            session.charge("bridging toward failure", 0)
            for functional, goal in directions:
                self.bridge.climb(
                    functional, goal + _OVERSHOOT, least_mass, effort / len(directions)
                )
            before, found = session.n_evals, self._on_present_draws(directions, rounds_left)
            affordable = self._problem().remaining > max(1.6 * (session.n_evals - before), 2000)
            if found.draw_cov <= allowed or not (affordable and len(found.average.estimate.sample)):
                break
            directions, least_mass = self._toward_sparse_failures(found), np.inf
            effort *= 2
            self.bridge.draw_more()
        return found

    def _on_present_draws(self, directions: list[Direction], rounds_left: int) -> Found:
        session, draws = self.session, self.bridge.weighted()
        for mode in self.modes:
            draws = draws.joined(*mode)
        function = replace(self._function, values=tuple(self.model.constrained(draws.thetas)))
        guess = draws.thetas @ directions[0].functional if directions else None
        # A cap that is to be filled is left whole for the last of the rounds that may come.
        cap = int(self._problem().remaining / (2 if rounds_left and session.fill else 1))
        with session.aiming_at(session.target_cov and _SHARE_OF_TARGET * session.target_cov):
            average = average_over_draws(session, function, cap, draws.masses, guess)
        if not len(sample := average.estimate.sample):
            return Found(average, function, draws, 0.0, np.inf)
        carriers = average.draws_of(sample.u)
        shares = sample.weight / sample.pf
        carried = concentration(sample, carriers) if function.dim else float(shares @ shares)
        smooth = _smooth_shares(average.severity, draws.masses, carriers, shares)
        ratios = draws.masses_without @ (smooth / np.maximum(draws.masses, TINY))
        # The groups show the error of the smooth part, and the draws' own shares the rest.
        variance = (GROUPS - 1) * ratios.var() + _KINSHIP * max(
            carried - float(smooth @ smooth), 0.0
        )
        effective = 1 / max(carried, 1 / len(smooth))
        return Found(average, function, draws, effective, float(np.sqrt(variance)))

    def _toward_sparse_failures(self, found: Found) -> list[Direction]:
        """Where a draw carries most, more draws would lower the error most."""
        sample, limit_state = found.average.estimate.sample, self.as_if_gaussian
        carriers = found.average.draws_of(sample.u)
        burden = np.bincount(carriers, sample.weight / sample.pf)[carriers]
        rows = resample(self._rng, sample.weight / sample.pf * burden, 200)
        z = limit_state.frame.standardised(found.draws.thetas[carriers[rows]])
        u = np.hstack([sample.u[rows, :-1], z])
        return from_failures(self._problem(), u[self._rng.permutation(200)[:3]], u.mean(axis=0))


def _smooth_shares(severity: Array, masses: Array, carriers: Array, shares: Array) -> Array:
    """Each draw's share of pf, if pf were the same for all draws of about one severity."""
    order = np.argsort(severity, kind="stable")
    so_far = np.cumsum(np.bincount(carriers, shares, len(masses))[order])
    ranks = np.empty(len(masses), dtype=int)
    ranks[order] = np.ceil(np.clip(so_far - 1e-9, 0, 1) * _RANKS)
    by_rank = np.bincount(ranks[carriers], shares, _RANKS + 1)
    return np.asarray(
        masses * (by_rank / np.maximum(np.bincount(ranks, masses, _RANKS + 1), TINY))[ranks]
    )

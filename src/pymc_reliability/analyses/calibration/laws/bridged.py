"""A posterior as weighted draws, which the bridge extends until enough of them carry pf."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtr

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.laws.among_draws import DrawsLaw
from pymc_reliability.analyses.calibration.laws.bridge import GROUPS, Bridge, WeightedDraws
from pymc_reliability.analyses.calibration.laws.draw_error import concentration
from pymc_reliability.analyses.calibration.laws.picking import Atoms
from pymc_reliability.analyses.calibration.laws.weighted import with_doubts_of_fit
from pymc_reliability.core.arrays import TINY, Array, effective_size, resample
from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.core.doubt import with_sampling_error
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.input_law import Aim
from pymc_reliability.core.posterior import POSTERIOR_DRAWS, upper_bound
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.limits import FEW_DRAWS

# A ladder goes this many deviations past the likeliest failure, and lightly on until the mass
# that is left is this share of pf.
_OVERSHOOT, _NEGLIGIBLE = 0.3, 0.02
# Where no search found a failure, ladders go on to this mass.
_LEAST_MASS = 1e-15
# A design point this much further away than the nearest may gain from heavy tails.
_FURTHER = 4.0
_MOST_WAYS = 4
_MODE_DRAWS = 3200
# A mode this much lighter could not matter to any pf that is asked for.
_LOG_NEGLIGIBLE = -70.0
# Ways with a cosine above this are one.
_ALIKE = 0.85
# The simulation and the draws each take this share of the c.o.v. that is allowed.
_SHARE_OF_TARGET = 0.7
# A particle and its next state are alike, and so are those with one ancestor.
_KINSHIP = 2.0
_RANKS = 24
_LEAST_ACCEPTANCE = 0.1
# The groups' spread has this many degrees of freedom, about.
_DEGREES_OF_FREEDOM = 12


class LightMode(NamedTuple):
    """Draws around a mode that the bridge never enters, with their masses over its own."""

    frame: Frame
    thetas: Array
    masses: Array

    @classmethod
    def around(
        cls,
        rng: np.random.Generator,
        frame: Frame,
        log_density: Callable[[Array], Array],
        log_evidence: float,
    ) -> "LightMode | None":
        """None if it is too light to matter. ``log_evidence`` is that of the other modes."""
        # Few parameters can be drawn more widely, at little cost in even weights.
        wide = replace(frame, scales=frame.scales * (1 + 0.5 / np.sqrt(len(frame.centre))))
        z = rng.standard_normal((_MODE_DRAWS, len(frame.centre)))
        logs = log_density(wide.placed(z)) - wide.log_density(z) - np.log(len(z)) - log_evidence
        if not logsumexp(logs) > _LOG_NEGLIGIBLE:
            return None
        return cls(frame, wide.placed(z), np.exp(np.minimum(logs, 300.0)))


class _Way(NamedTuple):
    """Failure is likeliest about ``reach`` along the ``unit`` vector of a mode's scores."""

    unit: Array
    reach: float
    mode: int


class Ladders:
    """The bridge with the ways that it has climbed. Every estimate of one call shares them."""

    def __init__(self, whitening: Whitening, bridge: Bridge, light: Sequence[LightMode]) -> None:
        self.whitening, self.bridge, self.light = whitening, bridge, light
        self.ways: list[_Way] = []
        self._weigh()

    def _weigh(self) -> None:
        self.draws: WeightedDraws = self.bridge.weighted()
        for mode in self.light:
            self.draws = self.draws.joined(mode.thetas, mode.masses)
        self.atoms = Atoms(*self.whitening.located(self.draws.thetas), self.draws.masses)

    def ways_through(self, headings: Array, u: Array) -> list[_Way]:
        """The distinct parts of ``headings`` in the parameters, each as far as its row of u."""
        whitening, ways = self.whitening, list[_Way]()
        rows = zip(whitening.scores(headings), whitening.scores(u), whitening.modes(u), strict=True)
        for heading, z, mode in rows:
            size, is_bridged = (
                np.linalg.norm(heading),
                mode < len(whitening.frames) - len(self.light),
            )
            if size > 1e-9 and is_bridged:
                way = _Way(heading / size, float(z @ heading / size), int(mode))
                if not any(_are_alike(way, other) for other in ways):
                    ways.append(way)
        return ways[:_MOST_WAYS]

    def has_climbed(self, way: _Way) -> bool:
        return any(
            _are_alike(way, own) and way.reach <= own.reach + _OVERSHOOT for own in self.ways
        )

    def climb(self, ways: Sequence[_Way], least_mass: float, effort: float) -> None:
        for way in ways:
            frame = self.whitening.frames[way.mode]
            beyond = (way.reach + _OVERSHOOT) * way.unit
            functional = frame.functional(way.unit, beyond)
            goal = float(functional @ frame.placed(beyond))
            self.bridge.climb(functional, goal, least_mass, effort / len(ways))
        self.ways += ways
        self._weigh()


def _are_alike(way: _Way, other: _Way) -> bool:
    return way.mode == other.mode and bool(way.unit @ other.unit > _ALIKE)


def _allowed_cov(budget: Budget) -> float:
    return _SHARE_OF_TARGET * (budget.target_cov or DEFAULT_TARGET_COV)


class BridgedLaw(DrawsLaw):
    """``evidence_error`` is that of the light modes' masses, and ``doubts`` are of the fit."""

    # The log density's evaluations are counted here.
    in_process = True
    _effort = 0.0

    def __init__(
        self, ladders: Ladders, evidence_error: float, doubts: Sequence[StatusWarning]
    ) -> None:
        super().__init__(ladders.whitening, ladders.atoms)
        self._ladders, self._draws = ladders, ladders.draws
        self._evidence_error, self._doubts = evidence_error, doubts

    def aimed(self, rng: np.random.Generator, aim: Aim, budget: Budget) -> Self:
        ladders, effort = self._ladders, (_allowed_cov(Budget()) / _allowed_cov(budget)) ** 2
        if aim.points:
            near = [p for p in aim.points if p.beta < aim.points[0].beta + _FURTHER]
            near.sort(key=lambda point: not point.converged)
            u = np.array([point.u for point in near])
            ways, pf = ladders.ways_through(u, u), float(ndtr(-aim.points[0].beta))
        else:
            both = np.vstack([aim.directions, -aim.directions])
            ways, pf = ladders.ways_through(both, 0 * both), _LEAST_MASS / _NEGLIGIBLE
        if ways := [way for way in ways if not ladders.has_climbed(way)]:
            budget.report("bridging toward failure", 0)
            ladders.climb(ways, _NEGLIGIBLE * pf, effort)
        law = self._with(ladders.atoms, aim)
        law._draws, law._effort = ladders.draws, max(self._effort, effort)
        law.shared_cov = _allowed_cov(budget)
        return law

    def extend(self, rng: np.random.Generator, sample: FailureSample, budget: Budget) -> bool:
        """Where a draw carries most, more draws would lower the error most."""
        if not (self._effort and len(sample)) or self._error(sample)[1] <= _allowed_cov(budget):
            return False
        carriers, shares = self.picker.pick(sample.u)[0], sample.weight / sample.pf
        burden = np.bincount(carriers, shares)[carriers]
        u = self.placed(sample.u[resample(rng, shares * burden, 3)])
        # Off the axes that it picks along, a draw's scores are mostly noise.
        whitening, parts = self.picker.whitening, self.picker.axes.parts
        along = whitening.scores(u) @ np.linalg.pinv(parts) @ parts if len(parts) else u[:, :0]
        headings = whitening.lifted(along, u.shape[1]) if len(parts) else 0 * u
        budget.report("bridging toward failure", 0)
        self._effort *= 2
        self._ladders.bridge.draw_more()
        carried = np.bincount(carriers, shares, len(self._draws.masses))
        self._ladders.bridge.draw_around(self._draws.thetas, carried)
        self._ladders.climb(self._ladders.ways_through(headings, u), np.inf, self._effort)
        return True

    def _error(self, sample: FailureSample) -> tuple[float, float]:
        """How many draws carry pf in effect, and the c.o.v. from having no others."""
        draws, z = self._draws, self.picker.atoms.z
        carriers, shares = self.picker.pick(sample.u)[0], sample.weight / sample.pf
        carried = concentration(sample, carriers)
        passed = [z @ way.unit - way.reach for way in self._ladders.ways]
        severity = np.max(passed, axis=0) if len(passed) > 1 else z @ (shares @ z[carriers])
        smooth = _smooth_shares(severity, draws.masses, carriers, shares)
        ratios = draws.masses_without @ (smooth / np.maximum(draws.masses, TINY))
        # The groups show the error of the smooth part, and the draws' own shares the rest.
        rest = _KINSHIP * max(carried - float(smooth @ smooth), 0.0)
        # The light modes' masses are over the evidence, and have its error.
        first_light = len(z) - sum(len(mode.masses) for mode in self._ladders.light)
        moved = shares @ (carriers >= first_light) - draws.masses[first_light:].sum()
        variance = (GROUPS - 1) * ratios.var() + rest + (moved * self._evidence_error) ** 2
        return 1 / max(carried, 1 / len(z)), float(np.sqrt(variance))

    def concluded(self, rng: np.random.Generator, estimate: Estimate, budget: Budget) -> Estimate:
        if len(estimate.sample):
            estimate = self._with_error(rng, estimate, budget)
        else:  # that says nothing of the directions in which no draw was sent
            count = effective_size(self._ladders.bridge.ground().shares)
            unseen = rng.beta(1.0, count, POSTERIOR_DRAWS) ** rng.uniform(1, 3, POSTERIOR_DRAWS)
            draws = np.maximum(estimate.posterior, unseen)
            estimate = replace(estimate, pf=upper_bound(draws), posterior=draws)
        return super().concluded(rng, with_doubts_of_fit(rng, estimate, self._doubts), budget)

    def _with_error(self, rng: np.random.Generator, estimate: Estimate, budget: Budget) -> Estimate:
        effective, draw_cov = self._error(estimate.sample)
        statistics = {"effective_draws": effective, "draw_cov": draw_cov}
        note = f"Draws were extended toward failure, and add a c.o.v. of {draw_cov:.2g}."
        estimate = replace(
            estimate,
            cov=float(np.hypot(estimate.cov, draw_cov)),
            posterior=with_sampling_error(rng, estimate.posterior, draw_cov, _DEGREES_OF_FREEDOM),
            statistics=estimate.statistics | statistics | {"n_draws": len(self._draws.masses)},
            notes=(note, *estimate.notes),
        )
        remedy = (
            "More evaluations will not help. Reparameterise the model, for instance as non-centred."
        )
        if draw_cov > 2 * (budget.target_cov or np.inf) and effective >= FEW_DRAWS:
            message = (
                f"The draws of the posterior leave a c.o.v. of {draw_cov:.2g}, which the interval "
                "holds. More evaluations will not help. Accept a larger target_cov, or pool runs "
                "with several seeds, which makes more draws."
            )
            warnings = (*estimate.warnings, StatusWarning("posterior_tail", message))
            estimate = replace(estimate, warnings=warnings)
        if effective < FEW_DRAWS:
            message = (
                f"About {effective:.0f} draws carry pf, although they were extended toward "
                f"failure, so it may be too low. The posterior is widened. {remedy}"
            )
            estimate = estimate.doubted(StatusWarning("posterior_tail", message))
        if self._ladders.bridge.least_acceptance < _LEAST_ACCEPTANCE:
            message = (
                "Moves of the parameters were seldom accepted on the way toward failure, so pf may "
                f"be too low. The posterior is widened. {remedy}"
            )
            estimate = estimate.doubted(StatusWarning("poor_mixing", message))
        return estimate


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

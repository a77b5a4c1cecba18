"""Rounds of solver calls: to learn where pf is in doubt, to probe far afield, and to correct."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_reliability.analyses.active.candidates import Assessment, Candidates
from pymc_reliability.analyses.active.correction import Correction
from pymc_reliability.analyses.active.design import (
    first_design,
    survey_arguments,
)
from pymc_reliability.analyses.active.probing import Probing
from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.analyses.progress_bar import ProgressBar
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import TooFewEvaluations
from pymc_reliability.errors import EvaluationError
from pymc_reliability.solvers.surrogates.stand_in import Calling, OtherPath, StandIn
from pymc_reliability.solvers.surrogates.surrogate import Purpose, Surrogate

# Candidates are searched for anew when the calls have grown by this factor.
_SEARCH_GROWTH = 1.22
# Late in a run one call changes little, so a round takes up to this share of the calls so far.
_ROUND_SHARE = 1 / 40
# The share of the calls that probe while learning goes on, and of the cap that they may take.
_PROBING_SHARE, _MOST_PROBING = 0.15, 0.25
_USUAL_PROBES, _PROBES_PER_INPUT = 30, 8
# With no failure in sight, more calls than this are unlikely to find one.
_MOST_PROBES = 300
# Surrogates that are still in doubt after this share of the cap are corrected with the rest.
_CORRECTING_FROM, _FEWEST_CORRECTING = 0.7, 30
_FARTHEST_BETA = 7.5


class RoundRecord(NamedTuple):
    """After ``n_calls``: for each target, pf and the ends of its 95% interval."""

    n_calls: int
    intervals: Array


@dataclass(eq=False)
class Pursuit:
    """A target, and where its learning stands. ``assessment`` is None while nothing may fail."""

    target: Target
    assessment: Assessment | None = None
    searched_at: int = 0
    assessed_at: int = 0
    # Of the candidates' weight, when they were found.
    share_at_search: float = 1.0
    correction: Correction = field(default_factory=Correction)

    @property
    def pf(self) -> float:
        return self.assessment.pf if self.assessment else 0.0

    @property
    def error(self) -> float:
        return self.assessment.error if self.assessment else 0.0


class Learner:
    """Spends up to ``cap`` calls, until each target's error is below ``tolerance``."""

    def __init__(
        self,
        rng: np.random.Generator,
        stand_in: StandIn,
        cap: int,
        batch_size: int,
        tolerance: float,
        bar: ProgressBar,
    ) -> None:
        self._rng, self.stand_in, self.cap = rng, stand_in, cap
        self._batch_size, self._tolerance, self._bar = batch_size, tolerance, bar
        self.pursuits: list[Pursuit] = []
        self.history: list[RoundRecord] = []
        self.probes = Probing()
        self.met_failure = self.is_correcting = False
        self._calls_per_row: dict[Surrogate, int] = {}
        self._designed = self._idle_rounds = self._inputs = 0

    @property
    def n_calls(self) -> int:
        return self.stand_in.n_calls

    @property
    def _rows_left(self) -> int:
        return max(self.cap - self.n_calls, 0) // max(sum(self._calls_per_row.values()), 1)

    @property
    def probes_wanted(self) -> int:
        rows = self.cap // max(sum(self._calls_per_row.values()), 1)
        return int(min(_MOST_PROBING * rows, _USUAL_PROBES + _PROBES_PER_INPUT * self._inputs))

    def begin(self, domain: Target) -> None:
        """The first calls, spread over all that the analysis may ask for."""
        self._calls_per_row = survey_arguments(self._rng, self.stand_in, domain)
        surrogates = self.stand_in.surrogates.values()
        varying = max(
            (np.count_nonzero(each.scale.spread) for each in surrogates if each.scale), default=0
        )
        self._inputs = int(min(domain.dim, max(varying, 1)))
        if not surrogates:
            return
        if self._rows_left < 5:
            raise TooFewEvaluations(
                f"max_evals is too small: one evaluation of g takes "
                f"{sum(self._calls_per_row.values())} solver calls, and learning needs five "
                "evaluations. Raise it."
            )
        size = -(-max(8, self._inputs + 4) // self._batch_size) * self._batch_size
        size = min(size, max(self._rows_left // 2, 5))
        # Until each solver has worked at a few points there is nothing to learn from.
        for scale in (1.0, 0.5, 0.2):
            if size := min(size, self._rows_left):
                normals = scale * first_design(self._rng, domain.dim, max(size, 2))[:size]
                self._true_g(domain, "design", normals, batch_size=size)
            if all(
                sum(not np.isnan(x.outputs).any() for x in each.calls) > 2 for each in surrogates
            ):
                break
        if not all(each.parts for each in surrogates):
            raise EvaluationError(f"A solver failed at all of its first {self.n_calls} points.")
        self._designed = self.n_calls

    def pursue(self, targets: list[Target]) -> None:
        self.pursuits = [Pursuit(each) for each in targets if self.stand_in.parts]

    def learn(self, until: float = np.inf) -> bool:
        """Go on up to so many calls. Returns whether there is no more to be done."""
        while self.pursuits:
            self._assess()
            self._drop_explained_leads()
            if self._is_finished():
                self._assess(afresh=True)
                self._drop_explained_leads()
            self._record()
            if self._is_finished():
                break
            if self.n_calls >= until and not self.is_correcting:
                return False
            before = self.n_calls
            try:
                self._next_round()
            except OtherPath:
                self._take_saved()
            self._idle_rounds = 0 if self.n_calls > before else self._idle_rounds + 1
        return True

    def _take_saved(self) -> None:
        self.stand_in.take_saved(len(self.history), self._batch_size)
        for surrogate in self.stand_in.surrogates.values():
            surrogate.update()

    def _assess(self, afresh: bool = False) -> None:
        """Bring the most doubtful target up to date, and any whose candidates are old."""
        worst, n_calls = self._most_doubtful(), self.n_calls
        for pursuit in self.pursuits:
            is_old = n_calls >= _SEARCH_GROWTH * pursuit.searched_at
            if (pursuit.searched_at < n_calls and (afresh or is_old)) or self._idle_rounds:
                self._search(pursuit)
            elif pursuit is worst and pursuit.assessment and pursuit.assessed_at < n_calls:
                self._reassess(pursuit, pursuit.assessment.candidates)
                # Most of what may fail now does, so the failure region has outgrown them.
                weight = pursuit.assessment.candidates.weight.sum()
                share_before = pursuit.share_at_search
                if pursuit.pf / weight > 0.5 + share_before / 2 and share_before < 0.6:
                    self._search(pursuit)

    def _search(self, pursuit: Pursuit) -> None:
        candidates = Candidates.search(self._rng, self.stand_in, pursuit.target)
        pursuit.searched_at, pursuit.assessment = self.n_calls, None
        if candidates.weight.sum() > 0:
            self._reassess(pursuit, candidates)
            pursuit.share_at_search = pursuit.pf / candidates.weight.sum()

    def _reassess(self, pursuit: Pursuit, candidates: Candidates) -> None:
        pursuit.assessment = Assessment(self._rng, self.stand_in, pursuit.target, candidates)
        pursuit.assessed_at = self.n_calls

    def _most_doubtful(self) -> Pursuit:
        return max(self.pursuits, key=self._error_of)

    def _error_of(self, pursuit: Pursuit) -> float:
        if pursuit.correction:
            return min(pursuit.correction.cov, 10.0)
        return pursuit.error + 10.0 * (self.is_correcting and pursuit.error > self._tolerance)

    @property
    def _is_settled(self) -> bool:
        """A surrogate says that it is sure long before its record can show that it is."""
        tried = self.n_calls - self._designed - self.probes.count >= max(self._inputs, 8)
        error = self._error_of(self._most_doubtful())
        return error <= self._tolerance and (tried or not error)

    def _is_finished(self) -> bool:
        probes = self.probes
        # A surrogate that has been surprised once gets all the probing that the cap allows.
        probed = probes.count >= self.probes_wanted and self.met_failure and not probes.surprises
        exhausted = not self._rows_left or self._idle_rounds > 2
        return exhausted or (self._is_settled and (probed or probes.count >= _MOST_PROBES))

    def _record(self) -> None:
        intervals = np.zeros((len(self.pursuits), 3))
        for row, pursuit in zip(intervals, self.pursuits, strict=True):
            if pursuit.assessment:
                row[:] = pursuit.pf, *pursuit.assessment.interval
        if self.history and self.history[-1].n_calls == self.n_calls:
            self.history.pop()
        self.history.append(RoundRecord(self.n_calls, intervals))
        pf, low, high = intervals[self.pursuits.index(self._most_doubtful())]
        self._bar.learned(pf, low, high)

    def _next_round(self) -> None:
        batches = max(int(_ROUND_SHARE * self.n_calls / self._batch_size), 1)
        size, pursuit = min(batches * self._batch_size, self._rows_left), self._most_doubtful()
        probes, assessment = self.probes, pursuit.assessment
        due = probes.count + size <= _PROBING_SHARE * (self.n_calls - self._designed + size)
        warm = [lead for lead in probes.leads if not lead.is_cold]
        if warm and (self._is_settled or len(self.history) % 3 == 0):
            lead = min(warm, key=lambda each: np.linalg.norm(each.normals))
            lead.follow(
                self._rng, self.stand_in, size, partial(self._true_g, lead.target, "following")
            )
        elif (
            self._is_settled
            or self._idle_rounds
            or not assessment
            or (due and probes.clean < self.probes_wanted)
        ):
            self._probe(self.pursuits[len(self.history) % len(self.pursuits)], size)
        elif self._is_time_to_correct(pursuit):
            self.is_correcting = True
            pursuit.correction.extend(
                self._rng, assessment, size, partial(self._true_g, pursuit.target, "correcting")
            )
        elif len(rows := assessment.most_telling(size)):
            doubt = assessment.doubt
            blamed = {doubt.ways[i].surrogate for i in doubt.blamed[rows]}
            self._true_g(pursuit.target, "learning", assessment.candidates.u[rows], blamed)
        else:
            self._probe(pursuit, size)

    def _is_time_to_correct(self, pursuit: Pursuit) -> bool:
        if self.is_correcting or any(each.is_full for each in self.stand_in.surrogates.values()):
            return True
        late = self.n_calls >= _CORRECTING_FROM * self.cap and self._rows_left >= _FEWEST_CORRECTING
        return late and pursuit.error > max(4 * self._tolerance, 0.1)

    def _probe(self, pursuit: Pursuit, size: int) -> None:
        beta = -ndtri(min(pursuit.pf, 0.05)) if pursuit.pf else 3 + self.probes.count / 8
        target, true_g = pursuit.target, partial(self._true_g, pursuit.target, "probing")
        self.probes.probe(self._rng, self.stand_in, target, min(beta, _FARTHEST_BETA), size, true_g)

    def _drop_explained_leads(self) -> None:
        for lead in list(self.probes.leads):
            for pursuit in self.pursuits:
                if pursuit.assessment and pursuit.target.dim == lead.target.dim:
                    failures = pursuit.assessment.likely_failures
                    if lead.joins(self._rng, failures):
                        self.probes.leads.remove(lead)
                        break

    def _true_g(
        self,
        target: Target,
        purpose: Purpose,
        u: Array,
        surrogates: Collection[Surrogate] | None = None,
        batch_size: int | None = None,
    ) -> Array:
        """g with the solvers in place of these ``surrogates``, or of all, which learn from it."""
        everyone = list(self.stand_in.surrogates.values())
        calling = Calling(
            surrogates or everyone, purpose, len(self.history), batch_size or self._batch_size
        )
        try:
            with self.stand_in.calling(calling):
                g = target.limit_state(u)
        except OtherPath:
            if purpose != "design":
                raise
            self._take_saved()
            return np.full(len(u), np.nan)
        self.met_failure |= bool(np.any(g <= 0))
        self._bar.show(purpose, self.n_calls)
        for surrogate in everyone:
            surrogate.update()
        return g

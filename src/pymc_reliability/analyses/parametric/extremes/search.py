"""Find an extreme of pf over a box, and confirm it with a fresh run there."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_reliability.analyses.parametric.augmented.integral import (
    AugmentedRun,
    augmented_space_integral,
)
from pymc_reliability.analyses.parametric.extremes import from_samples
from pymc_reliability.analyses.parametric.extremes.cut_ends import (
    UNFINISHED,
    End,
    certain_end,
    reported_as_zero,
)
from pymc_reliability.analyses.parametric.extremes.double_loop import OuterLoop, expected_runs
from pymc_reliability.analyses.parametric.extremes.from_samples import NEGLIGIBLE, Move
from pymc_reliability.analyses.parametric.extremes.pilots import follow_pilots
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.analyses.reweighting.reweighted import FEW_SAMPLES
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Allowance
from pymc_reliability.core.doubt import pushed_outward, shifted
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.method import LEAST_ADAPTIVE_EVALS, Method
from pymc_reliability.estimators.monte_carlo import MonteCarlo
from pymc_reliability.estimators.subset import Subset

# A smaller run is too noisy to guide a search.
LEAST_GUIDE_EVALS = 400
# Failures that are moved along each axis. If all agree, few others can disagree.
_TREND_SAMPLES = 32
# The net share of failures that makes a trend likely.
_LEANS = 0.6
# The precision at which a pilot run can tell two places apart.
_PILOT_COV = 0.15
# Standard errors that a slope must reach to overrule a trend or a finished search.
_STRONG = 4.0
# The most failures of one end that are tried at the other.
_SHARED_SAMPLES = 500
# The gain in log pf that is allowed for when a search was cut short.
_UNFINISHED_DOUBT = 0.5
# Above this pf, plain Monte Carlo is as precise as subset simulation.
_COMMON_FAILURE = 4e-3


class ExtremeSearch:
    """Call :meth:`survey` once, then :meth:`end` for each extreme. ``side`` is −1 or +1.

    With ``double_loop`` no sample is reweighted to locate an extreme.
    """

    def __init__(self, problem: ParametricProblem, double_loop: bool) -> None:
        self.problem, self.rng = problem, problem.session.rng
        self.double_loop = double_loop
        self.augmented: AugmentedRun | None = None
        self.trends = self._leaning = np.zeros(len(problem.hyper.labels))
        self.n_runs = 0
        self._common_seed = int(self.rng.integers(2**63))
        self._runs: dict[bytes, Estimate] = {}

    def survey(self, evals: float) -> None:
        """One run over the whole box, and the axes along which its failures show a trend."""
        problem, box = self.problem, self.problem.hyper.cut()
        if (
            not (problem.draws_samples and problem.function.dim and box.size)
            or evals < LEAST_ADAPTIVE_EVALS
        ):
            return
        spare = min(evals / 3, evals - LEAST_ADAPTIVE_EVALS)
        count = int(min(_TREND_SAMPLES, spare / (2 * box.size)))
        count = count if count >= _TREND_SAMPLES / 3 else 0
        with problem.session.aiming_at(problem.guide_cov):
            self.augmented = run = augmented_space_integral(problem, evals - 2 * box.size * count)
        if count and run.failures.ess >= FEW_SAMPLES / 2:
            self._leaning = from_samples.trends(
                self.rng, problem.evaluate, box, run.failures, run.thetas, count
            )
            self.trends = np.trunc(self._leaning)

    @property
    def _likely(self) -> Array:
        """The trends that most failures show."""
        return np.sign(self._leaning) * (np.abs(self._leaning) >= _LEANS)

    @property
    def reweights(self) -> bool:
        return bool(not self.double_loop and self.augmented and self.augmented.function)

    @property
    def is_costly(self) -> bool:
        """Whether ``auto`` did no better than subset simulation would, in many dimensions.

        Later runs then leave out its search for design points, which would take half of each.
        """
        if self.augmented is None or not self.problem.session.method.leaves_choice:
            return False
        estimate = self.augmented.estimate
        tried = estimate.found_failure and estimate.n_evals > 4 * LEAST_GUIDE_EVALS
        # Evaluations × c.o.v.² is about 6 ln² pf for subset simulation.
        poor = estimate.n_evals * estimate.cov**2 > 3 * (1 + np.log(estimate.pf) ** 2)
        return bool(tried and poor and self.problem.function.dim > 10 and not self._has_planes)

    @cached_property
    def _has_planes(self) -> bool:
        """Whether ``auto`` can sample its many modes at one θ, whatever it did over them all."""
        series = self.problem.limit_state(self.problem.hyper.cut().centre).elements()
        return series is not None and series.is_linear

    def _method(self, point: Array) -> Method | None:
        if not (self.is_costly and self.augmented):
            return None
        function = self.augmented.function
        common = function and function.log_pf(point[None])[0] > np.log(_COMMON_FAILURE)
        return MonteCarlo() if common else Subset()

    def _rough_run(self, point: Array, evals: float) -> Estimate:
        """A run that guides the search. All of these share their random numbers."""
        self.n_runs += 1
        rng = np.random.default_rng(self._common_seed)
        with self.problem.session.aiming_at(self.problem.guide_cov):
            return self.problem.run(point, evals, Subset() if self.is_costly else None, rng)

    def end(
        self, box: Box, side: int, evals: float, start: Array | None = None, confirm: bool = True
    ) -> End:
        """The extreme over ``box``, within ``evals``. ``start`` is a guess at where it lies."""
        problem = self.problem
        if not problem.function.dim:
            return certain_end(problem, box, side, evals)
        allowance = Allowance(problem.session, min(evals, problem.left))
        doubt, warnings = 0.0, []
        if not box.size:
            point = box.centre
        elif self.reweights:
            point, doubt = self._locate(box, side, evals, start)
        else:
            confirm &= evals >= 2 * LEAST_ADAPTIVE_EVALS
            loop = self._outer_loop(box, side, evals * (0.5 if confirm else 1.0), start, confirm)
            assert loop.best is not None
            point, doubt = loop.best[0], loop.doubt
            warnings = [] if loop.covered else [UNFINISHED]
            if not confirm or not problem.draws_samples:
                return self._finished(point, loop.best[1], side, doubt, warnings)
            point = loop.smoothed(box)
        return self._confirm(box, side, point, allowance, doubt, warnings)

    def share(self, ends: list[End]) -> list[End]:
        """The two ends, each improved by trying its failures at the other's point."""
        problem, runs = self.problem, [end.estimate for end in ends]
        room = int(min(problem.left / 2, _SHARED_SAMPLES))
        sound = all(
            end.run
            and end.run[0] is end.point
            and len(end.estimate.sample)
            and 0 < end.estimate.cov < np.inf
            and all(each.status == "max_evals" for each in end.estimate.warnings)
            for end in ends
        )
        if not sound or room < 50 or np.array_equal(ends[0].point, ends[1].point):
            return ends
        samples = [run.sample.thinned(self.rng, room) for run in runs]
        both = [
            problem.evaluate(sample.u, np.tile(other.point, (len(sample), 1))) <= 0
            for sample, other in zip(samples, ends[::-1], strict=True)
        ]
        budget = problem.session.budget(problem.session.max_evals or Method.default_cap)
        return [
            replace(end, estimate=replace(run, warnings=budget.missed_target(run.cov)))
            for end, run in zip(ends, from_samples.shared(runs, samples, both), strict=True)
        ]

    def _locate(
        self, box: Box, side: int, evals: float, start: Array | None
    ) -> tuple[Array, float]:
        """The extreme's place, and the gain in log pf that a better one might bring."""
        assert self.augmented is not None and self.augmented.function is not None
        function, face = self.augmented.function, box.pinned(side * self.trends)
        points = [] if start is None else [face.clip(start)]
        optima = from_samples.optima(self.rng, function, face, side, self.problem.moving)
        # Failures that merely lean toward one face say little about a minimum inside the box.
        likely = self._likely * (side > 0 or np.abs(self._leaning) > (1 + _LEANS) / 2)
        points += [face.pinned(side * likely).clip(optima[0]), *optima]
        rivals = from_samples.contenders(function, box, side, points)[:3]
        # The trends were seen where pf is high, and may not last to the far side of the box.
        evidence = np.where(self.problem.moving | (self.trends == 0), np.inf, _STRONG)
        if function.at(rivals[0][None]).ess[0] >= FEW_SAMPLES:
            step = from_samples.improve(function, box, side, rivals[0], evidence)
            if step.gain > max(NEGLIGIBLE, 3 * step.error):
                rivals = [step.point, *rivals[:2]]
        found = function.at(rivals[0][None])
        sure = found.ess[0] >= FEW_SAMPLES and (not face.size or found.cov[0] < 0.1)
        size = max(evals / 16, LEAST_GUIDE_EVALS)
        if self.is_costly:  # the survey shows what it takes to tell anything
            survey = self.augmented.estimate
            size = max(size, survey.n_evals * (survey.cov / _PILOT_COV) ** 2)
        if (sure and len(rivals) == 1) or evals < 4 * size:
            return rivals[0], 0.0 if sure or not face.size else min(found.cov[0], 1.0) / 2

        def pilot(point: Array, size: float) -> tuple[Estimate, Move]:
            estimate = self._rough_run(point, size)
            evidence = np.where(self.trends, _STRONG, 1.0)
            return estimate, self._step(box, side, point, estimate, evidence)

        support = self._leaning * side * np.sign(rivals[0] - box.centre)
        flips = [] if sure else [i for i in np.argsort(support) if support[i] < _LEANS]
        flips = [i for i in flips if i in face.free]
        return follow_pilots(pilot, size, evals / 2, box, side, rivals, flips)

    def _step(
        self, box: Box, side: int, point: Array, estimate: Estimate, evidence: Array | float
    ) -> Move:
        if self.problem.obstacle or not box.size or estimate.sample.ess < FEW_SAMPLES / 2:
            return Move(point, 0.0, 0.0)
        evidence = np.where(self.problem.moving, np.inf, evidence)
        return from_samples.improve(
            self.problem.reweighted(point, estimate), box, side, point, evidence
        )

    def _outer_loop(
        self, box: Box, side: int, evals: float, start: Array | None, confirm: bool
    ) -> OuterLoop:
        # A grid over many axes is out of reach, so there a likely trend is taken, and then tested.
        problem, trends = self.problem, self._likely if box.size > 2 else self.trends
        allowance, held_back = Allowance(problem.session, evals), 0.0
        face, hints = box.pinned(side * trends), [] if start is None else [start]
        if side > 0 and face.size and self.augmented and len(self.augmented.failures):
            # Failures gather where pf is high, even on a peak that a grid would step over.
            rows = resample(self.rng, self.augmented.failures.weight, 3)
            hints += list(self.augmented.thetas[rows])
        size = max(evals / (expected_runs(max(face.size, 1)) + len(hints)), LEAST_GUIDE_EVALS)

        def run(point: Array) -> Estimate | None:
            if point.tobytes() not in self._runs:
                if loop.best and size > allowance.left - held_back:
                    return None
                estimate = self._rough_run(point, min(size, evals))
                few = estimate.sample.thinned(self.rng, 500)
                self._runs[point.tobytes()] = replace(estimate, sample=few)
            return self._runs[point.tobytes()]

        loop = OuterLoop(run, side)
        loop.search(face, hints)
        assert loop.best is not None
        held = np.setdiff1d(box.free, face.free)
        turned = self._turned(box, held, *loop.best, allowance.left)
        if turned.any():
            loop.search(box.pinned(side * trends * ~turned))
        elif not face.size and np.isfinite(evals) and confirm:
            held_back = evals / 2  # the rest is better spent on the confirming run
        before = loop.best[0]
        loop.challenge(box, held[~turned[held]])
        if (moved := loop.best[0] != before).any():
            held_back = 0.0
            loop.search(box.pinned(side * trends * ~(turned | moved)))
        return loop

    def _turned(
        self, box: Box, held: Array, point: Array, estimate: Estimate, evals: float
    ) -> Array:
        """Axes whose trend the failures at ``point`` contradict: another mode leads there."""
        count = int(min(_TREND_SAMPLES, evals / max(2 * len(held), 1)))
        if not len(held) or not len(estimate.sample) or count < 4:
            return np.zeros(len(point), dtype=bool)
        reach = np.isin(np.arange(len(point)), held) * box.width / 10
        near = Box(box.clip(point - reach), box.clip(point + reach))
        thetas = np.tile(point, (len(estimate.sample), 1))
        signs = from_samples.trends(
            self.rng, self.problem.evaluate, near, estimate.sample, thetas, count
        )
        return signs * self._leaning < 0

    def _confirm(
        self,
        box: Box,
        side: int,
        point: Array,
        allowance: Allowance,
        doubt: float,
        warnings: list[StatusWarning],
    ) -> End:
        """A fresh run, whose own failures then say whether a point nearby is more extreme."""
        problem, step = self.problem, Move(point, 0.0, 0.0)
        for _ in range(3):
            point = step.point
            estimate = problem.run(point, allowance.left, self._method(point))
            self.n_runs += 1
            step = self._step(box, side, point, estimate, _STRONG)
            if step.gain < max(3 * step.error, estimate.cov / 2, 1e-9):
                return self._finished(point, estimate, side, doubt + step.gain, warnings)
            if allowance.left < estimate.n_evals:
                break
        # A long step is the extreme of a noisy function, which overstates its gain.
        step = step._replace(error=max(step.error, step.gain / 4))
        moved = replace(
            estimate,
            pf=min(estimate.pf * np.exp(side * step.gain), 1.0),
            cov=float(np.hypot(estimate.cov, step.error)),
            posterior=shifted(self.rng, estimate.posterior, side * step.gain, step.error),
        )
        if step.beyond is not None:
            warnings, doubt = [*warnings, UNFINISHED], doubt + step.gain
        end = self._finished(step.point, moved, side, doubt, warnings)
        return replace(end, run=(point, estimate))

    def _finished(
        self,
        point: Array,
        estimate: Estimate,
        side: int,
        doubt: float,
        warnings: list[StatusWarning],
    ) -> End:
        """A point may be the extreme or fall short of it, so the posterior widens outward."""
        doubt = max(doubt, _UNFINISHED_DOUBT) if warnings else doubt
        doubted = replace(
            estimate,
            posterior=pushed_outward(self.rng, estimate.posterior, side, doubt),
            warnings=(*estimate.warnings, *dict.fromkeys(warnings)),
        )
        if side < 0 and not estimate.found_failure:
            doubted = reported_as_zero(doubted)
        return End(point, doubted, (point, estimate))

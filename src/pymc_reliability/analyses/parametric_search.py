"""Find an extreme of pf over a box, and confirm it with a fresh run there."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.parametric_problem import AugmentedRun, ParametricProblem
from pymc_reliability.errors import InputError
from pymc_reliability.sampling import belief, extremes
from pymc_reliability.sampling.double_loop import OuterLoop, planned_runs
from pymc_reliability.sampling.extremes import NEGLIGIBLE, Step
from pymc_reliability.sampling.levels import resample
from pymc_reliability.sampling.outcome import FailureSample, Outcome, Shortfall
from pymc_reliability.sampling.parameter_box import Box, descend, differenced
from pymc_reliability.sampling.problem import Array
from pymc_reliability.sampling.reweighting import FEW_SAMPLES

# A smaller run is too noisy to guide a search.
LEAST_RUN = 400
_TREND_SAMPLES = 32
_MOST_PILOTS = 6


@dataclass(frozen=True)
class End:
    """An extreme of pf at ``point``. ``run`` is the fresh run behind it, and where it was made."""

    point: Array
    outcome: Outcome
    run: tuple[Array, Outcome] | None = None


class Search:
    """Call :meth:`survey` once, then :meth:`end` for each extreme. ``side`` is −1 or +1.

    With ``double_loop`` no sample is reweighted to locate an extreme.
    """

    def __init__(self, problem: ParametricProblem, double_loop: bool) -> None:
        self.problem, self.rng = problem, problem.session.rng
        self.double_loop = double_loop
        self.augmented: AugmentedRun | None = None
        self.trends = np.zeros(len(problem.hyper.labels))
        self.n_runs = 0
        self._common_seed = int(self.rng.integers(2**63))
        self._runs: dict[bytes, Outcome] = {}

    def survey(self, evals: float) -> None:
        """One run over the whole box, and the axes along which its failures show a trend."""
        problem, box = self.problem, self.problem.hyper.cut()
        if not (problem.draws_samples and problem.function.dim and box.size) or evals < LEAST_RUN:
            return
        count = int(min(_TREND_SAMPLES, evals / 3 / (2 * box.size)))
        count = count if count >= _TREND_SAMPLES / 3 else 0
        with problem.aiming_at(problem.rough):
            self.augmented = run = problem.run_augmented(evals - 2 * box.size * count)
        if count and run.failures.ess >= FEW_SAMPLES:
            self.trends = extremes.trends(
                self.rng, problem.evaluate, box, run.failures, run.thetas, count
            )

    @property
    def reweights(self) -> bool:
        return bool(not self.double_loop and self.augmented and self.augmented.function)

    def end(
        self, box: Box, side: int, evals: float, start: Array | None = None, confirm: bool = True
    ) -> End:
        """The extreme over ``box``, within ``evals``. ``start`` is a guess at where it lies."""
        problem = self.problem
        if not problem.function.dim:
            return self._certain(box, side, evals)
        last_eval = problem.session.n_evals + min(evals, problem.left)
        doubt, shortfalls = 0.0, []
        if not box.size:
            point = box.centre
        elif self.reweights:
            point = self._locate(box, side, evals, start)
        else:
            loop = self._outer_loop(box, side, evals * (0.5 if confirm else 1.0), start)
            assert loop.best is not None
            point, doubt = loop.best[0], loop.doubt
            shortfalls = [] if loop.covered else [_UNFINISHED]
            if not confirm or not problem.draws_samples:
                return self._finished(point, loop.best[1], side, doubt, shortfalls)
        return self._confirm(box, side, point, last_eval, doubt, shortfalls)

    def _locate(self, box: Box, side: int, evals: float, start: Array | None) -> Array:
        assert self.augmented is not None and self.augmented.function is not None
        function, face = self.augmented.function, box.pinned(side * self.trends)
        points = [] if start is None else [face.clip(start)]
        points += extremes.optima(self.rng, function, face, side, self.problem.moving)
        rivals = extremes.contenders(function, box, side, points)[:3]
        found = function.at(rivals[0][None])
        sure = found.ess[0] >= FEW_SAMPLES and (not face.size or found.cov[0] < 0.1)
        if (sure and len(rivals) == 1) or evals < 4 * LEAST_RUN:
            return rivals[0]
        return self._pilot(box, side, rivals, evals)

    def _pilot(self, box: Box, side: int, rivals: list[Array], evals: float) -> Array:
        """Small runs at the rivals, and then wherever the best run's own failures point."""
        size = max(evals / 8, LEAST_RUN)
        runs = int(min(_MOST_PILOTS, evals / 2 / size)) if np.isfinite(evals) else _MOST_PILOTS
        best: tuple[float, Step] | None = None
        waiting = list(rivals)
        for _ in range(runs):
            point = waiting.pop(0)
            with self.problem.aiming_at(self.problem.rough):
                outcome = self.problem.run(point, size, np.random.default_rng(self._common_seed))
            self.n_runs += 1
            step = self._step(box, side, point, outcome, np.where(self.trends, 3.0, 1.0))
            merit = side * (np.log(outcome.pf) if outcome.found_failure else -700.0) + step.gain
            leads = best is None or merit > best[0]
            best = (merit, step) if best is None or leads else best
            if leads and step.gain > NEGLIGIBLE and step.beyond is not None:
                waiting += [step.beyond, step.point]
            elif leads and step.gain > 6 * NEGLIGIBLE:
                waiting.append(step.point)
            if not waiting:
                break
        assert best is not None
        return best[1].point

    def _step(
        self, box: Box, side: int, point: Array, outcome: Outcome, evidence: Array | float
    ) -> Step:
        if self.problem.obstacle or not box.size or outcome.sample.ess < FEW_SAMPLES:
            return Step(point, 0.0, 0.0)
        evidence = np.where(self.problem.moving, np.inf, evidence)
        return extremes.improve(self.problem.reweighted(point, outcome), box, side, point, evidence)

    def _outer_loop(self, box: Box, side: int, evals: float, start: Array | None) -> OuterLoop:
        problem, face = self.problem, box.pinned(side * self.trends)
        hints = [] if start is None else [start]
        if side > 0 and face.size and self.augmented and len(self.augmented.failures):
            # Failures gather where pf is high, even on a peak that a grid would step over.
            hints += list(
                self.augmented.thetas[resample(self.rng, self.augmented.failures.weight, 3)]
            )
        held = np.setdiff1d(box.free, face.free)
        size = max(evals / (planned_runs(face.size) + len(hints)), LEAST_RUN)
        if not face.size and evals >= 2 * LEAST_RUN:  # no search is needed, only a check
            evals, size = evals / 3, max(evals / 3 / (1 + len(held)), LEAST_RUN)
        last_eval = problem.session.n_evals + evals

        def run(point: Array) -> Outcome | None:
            if point.tobytes() not in self._runs:
                if loop.best and problem.session.n_evals + size > last_eval:
                    return None
                with problem.aiming_at(problem.rough):
                    outcome = problem.run(
                        point, min(size, evals), np.random.default_rng(self._common_seed)
                    )
                self._runs[point.tobytes()] = replace(
                    outcome, sample=outcome.sample.thinned(self.rng, 500)
                )
                self.n_runs += 1
            return self._runs[point.tobytes()]

        loop = OuterLoop(run, side)
        loop.search(face, hints)
        loop.challenge(box, held)
        return loop

    def _confirm(
        self,
        box: Box,
        side: int,
        point: Array,
        last_eval: float,
        doubt: float,
        shortfalls: list[Shortfall],
    ) -> End:
        """A fresh run, whose own failures then say whether a point nearby is more extreme."""
        problem, step = self.problem, Step(point, 0.0, 0.0)
        for _ in range(3):
            point = step.point
            outcome = problem.run(point, last_eval - problem.session.n_evals)
            self.n_runs += 1
            step = self._step(box, side, point, outcome, 3.0)
            if step.gain < max(3 * step.error, outcome.cov / 2, 1e-9):
                return self._finished(point, outcome, side, doubt + step.gain, shortfalls)
            if last_eval - problem.session.n_evals < outcome.n_evals:
                break
        moved = replace(
            outcome,
            pf=min(outcome.pf * np.exp(side * step.gain), 1.0),
            cov=float(np.hypot(outcome.cov, step.error)),
            belief=outcome.belief
            * np.exp(side * step.gain + step.error * self.rng.standard_normal(len(outcome.belief))),
        )
        if step.beyond is not None:
            shortfalls, doubt = [*shortfalls, _UNFINISHED], doubt + step.gain
        end = self._finished(step.point, moved, side, doubt, shortfalls)
        return replace(end, run=(point, outcome))

    def _finished(
        self, point: Array, outcome: Outcome, side: int, doubt: float, shortfalls: list[Shortfall]
    ) -> End:
        """A point that is not quite the extreme errs one way, so the posterior widens outward."""
        doubt = max(doubt, 0.5) if shortfalls else doubt
        outward = side * doubt * np.abs(self.rng.standard_normal(len(outcome.belief)))
        widened = replace(
            outcome,
            belief=np.clip(outcome.belief * np.exp(outward), belief.TINY, 1.0),
            shortfalls=(*outcome.shortfalls, *dict.fromkeys(shortfalls)),
        )
        if side < 0 and not outcome.found_failure:
            widened = reported_as_zero(widened)
        return End(point, widened, (point, outcome))

    def _certain(self, box: Box, side: int, evals: float) -> End:
        """With no random input pf is 0 or 1, and only the sign of g's own extreme matters."""
        problem, seen = self.problem, []
        last_eval = problem.session.n_evals + min(evals, problem.left, 20_000)
        if last_eval - problem.session.n_evals < 1:
            raise InputError("max_evals is too small to evaluate g for each bound. Raise it.")

        def values(points: Array) -> Array:
            room = points[: int(last_eval - problem.session.n_evals)]
            g = problem.evaluate(np.empty((len(room), 0)), room) if len(room) else np.empty(0)
            if np.isnan(g).any():
                place = problem.hyper.describe(room[np.isnan(g)][0])
                raise InputError(f"The limit state is NaN at {place}. Define g there.")
            seen.extend(zip(side * g, room, strict=True))
            if len(room) < len(points) or ((g <= 0) == (side > 0)).any():
                raise StopIteration
            return side * g

        with suppress(StopIteration):
            scan = box.scan(self.rng, 512)
            for seed in scan[np.argsort(values(scan))[:5]]:
                descend(values, None, box, descend(values, differenced(values, box), box, seed))
        value, point = min(seen, key=lambda pair: pair[0])
        pf = float(side * value <= 0)
        unsure = problem.session.n_evals + 1 > last_eval and pf != (side > 0) and box.size
        draws, none = np.full(belief.BELIEF_DRAWS, pf), FailureSample.empty(0)
        shortfalls = (_UNFINISHED,) if unsure else ()
        return End(point, Outcome("search", pf, 0.0, len(seen), draws, none, (), shortfalls))


_UNFINISHED = Shortfall(
    "not_converged",
    "The search of the box ran out of evaluations, so pf may be more extreme elsewhere. The "
    "posterior is widened. Raise max_evals.",
)


def reported_as_zero(outcome: Outcome) -> Outcome:
    """A lower end at which nothing failed. An upper bound on it would cut the range short."""
    message = (
        f"No failure was found there, so it is reported as 0; it is below {outcome.pf:.2g} with "
        '95% probability. To resolve it, use method="auto" or raise max_evals.'
    )
    return replace(outcome, pf=0.0, shortfalls=(Shortfall("no_failures", message),))


def nested(ends: Sequence[End]) -> list[End]:
    """Ends from the outermost lower to the outermost upper, put in rising order.

    A point inside a cut is inside every wider cut, so its value bounds theirs too.
    """
    half = len(ends) // 2
    result = []
    for i in range(len(ends)):
        depth = min(i, len(ends) - 1 - i)
        within = [ends[i], *ends[depth : len(ends) - depth]]
        chosen = (min if i < half else max)(within, key=lambda end: end.outcome.pf)
        shortfalls = tuple(dict.fromkeys(ends[i].outcome.shortfalls + chosen.outcome.shortfalls))
        result.append(replace(chosen, outcome=replace(chosen.outcome, shortfalls=shortfalls)))
    return result


def shortfalls_of_ends(labels: Sequence[str], ends: Sequence[End]) -> list[Shortfall]:
    return [
        Shortfall(each.status, f"{label}: {each.message}")
        for label, end in zip(labels, ends, strict=True)
        for each in end.outcome.shortfalls
    ]

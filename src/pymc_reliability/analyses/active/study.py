"""One analysis on surrogates: whether to make it so, and how it alternates with learning."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from pymc_reliability.analyses.active.groups import learning_groups, learning_notes
from pymc_reliability.analyses.active.learner import Learner
from pymc_reliability.analyses.active.targets import Target, representatives
from pymc_reliability.analyses.active.verdict import Verdict
from pymc_reliability.analyses.progress_bar import ProgressBar
from pymc_reliability.core.budget import DEFAULT_TARGET_COV, TooFewEvaluations
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import EvaluationError, InputError
from pymc_reliability.estimators.active import ActiveLearning
from pymc_reliability.estimators.method import Method
from pymc_reliability.results.tree import Groups
from pymc_reliability.solvers.blackbox import BlackBoxOp
from pymc_reliability.solvers.checkpoints.saved_run import stored_settings
from pymc_reliability.solvers.graph_nodes import handoff_files, solver_ops
from pymc_reliability.solvers.surrogates.stand_in import StandIn

# Above so many calls for each estimate, sampling does better. See docs/methods/active.md.
MOST_CALLS_BY_DEFAULT = 1000
# The analysis is made again, to see what it rests on, when the calls have grown by this factor.
_PASS_GROWTH = 3.0
# With no target, learning ends only where nothing more can be gained.
_LEAST_TOLERANCE = 0.002
_MOST_FINAL_PASSES = 3
_HANDOFF_ROUNDS = 10


def learning_for(
    method: Method,
    g: Variable,
    likelihood: Sequence[Variable],
    max_evals: int | None,
    checkpoint: Path | None,
) -> ActiveLearning | None:
    """The settings to learn with, if the user asks for that or leaves a tight cap to ``auto``."""
    obstacle = _obstacle(g, likelihood)
    if isinstance(method, ActiveLearning):
        if obstacle:
            raise InputError(f'method="active" cannot learn {obstacle}. Use method="auto".')
        if (max_evals or np.inf) < method.min_evals:
            raise TooFewEvaluations(
                f'max_evals is too small for method="active", which needs at least '
                f"{method.min_evals} solver calls. Raise it."
            )
        return method
    if not method.leaves_choice or obstacle or not any(solver_ops([g])):
        return None
    # A checkpoint goes on as it began. Those of learning are for any cap, and so record none.
    if checkpoint is not None and (settings := stored_settings(checkpoint)) is not None:
        return None if "max_evals" in settings else ActiveLearning()
    is_tight = ActiveLearning.min_evals <= (max_evals or np.inf) <= MOST_CALLS_BY_DEFAULT
    return ActiveLearning() if is_tight or (max_evals is None and handoff_files([g])) else None


def _obstacle(g: Variable, likelihood: Sequence[Variable]) -> str | None:
    if any(solver_ops(likelihood)):
        return "a solver that the data depend on, since its error would distort the posterior too"
    outside_loops = sum(isinstance(node.op, BlackBoxOp) for node in toposort([g]))
    if len(list(solver_ops([g]))) > outside_loops:
        return "a solver inside a loop. Wrap the whole loop in one pmr.blackbox"
    return None


class Study:
    """``target_cov`` is the user's, for the surrogates' error and the sampling together."""

    def __init__(
        self,
        rng: np.random.Generator,
        g: Variable,
        settings: ActiveLearning,
        max_evals: int | None,
        target_cov: float | None,
        bar: ProgressBar,
    ) -> None:
        self._rng, self.target_cov = rng, target_cov
        cap = max_evals or settings.default_cap
        self.learner = Learner(
            rng,
            StandIn(list(solver_ops([g]))),
            cap,
            settings.batch_size or (-(-cap // _HANDOFF_ROUNDS) if handoff_files([g]) else 1),
            _LEAST_TOLERANCE if target_cov is None else target_cov / 4,
            bar,
        )
        self._met: list[Target] = []

    def sampling_target(self, lone: bool) -> float:
        """Sampling a surrogate is cheap, so it should add little to the error."""
        return min(self.target_cov or DEFAULT_TARGET_COV, DEFAULT_TARGET_COV) / (5 if lone else 2.5)

    def note(self, target: Target) -> None:
        """Hear of an estimate that the analysis has made."""
        self._met.append(target)

    def run[R](self, analysis: Callable[[bool], R], domain: Target, most_targets: int) -> R:
        """``analysis`` takes whether it may be rough. See ``Session.run`` for the rest."""
        learner = self.learner
        with learner.stand_in.active():
            learner.begin(domain)
            learner.pursue([domain])
            if not most_targets:
                learner.learn()
                result = analysis(False)
                for pursuit in learner.pursuits:
                    pursuit.target = replace(domain, pf=self._met[-1].pf if self._met else np.nan)
                return result
            finished = False
            while not finished:
                with suppress(EvaluationError):  # an early surrogate may be NaN where g is not
                    self._retargeted(analysis, True, most_targets)
                finished = learner.learn(until=_PASS_GROWTH * learner.n_calls)
            for passes_left in reversed(range(_MOST_FINAL_PASSES)):
                result, n_calls = self._retargeted(analysis, False, most_targets), learner.n_calls
                learner.learn(until=np.inf if passes_left else 0)
                if learner.n_calls == n_calls:
                    break
            return result

    def _retargeted[R](self, analysis: Callable[[bool], R], rough: bool, most_targets: int) -> R:
        self._met.clear()
        result = analysis(rough)
        # Corrections belong to their targets, which must therefore stay.
        if self._met and not self.learner.is_correcting:
            self.learner.pursue(representatives(self._rng, self._met, most_targets))
        return result

    def concluded(
        self, groups: Groups, warnings: Iterable[StatusWarning], notes: Iterable[str]
    ) -> tuple[Groups, list[StatusWarning], list[str]]:
        """The parts of a result that was found on the surrogates, with their error allowed for."""
        learner, cov = self.learner, groups["estimate"]["cov"].values
        verdict = Verdict.on(learner, self.target_cov)
        # Sampling aimed far below the user's target, and need only have reached that.
        if np.all(cov[np.isfinite(cov)] <= (self.target_cov or DEFAULT_TARGET_COV)):
            warnings = [each for each in warnings if each.status != "max_evals"]
        groups = verdict.applied(int(self._rng.integers(2**63)), groups, learner.n_calls)
        warnings = sorted([*verdict.warnings, *warnings], key=lambda x: x.status != "no_failures")
        notes = [*learning_notes(learner, verdict), *notes]
        return groups | learning_groups(learner, verdict), warnings, notes

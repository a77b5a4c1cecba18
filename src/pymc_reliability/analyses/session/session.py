"""What every sampling verb shares: its common arguments, its generator, and its tree's root."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.active.study import Study, learning_for
from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.analyses.active.whole import as_black_box
from pymc_reliability.analyses.calibration.coordinates.spaces import Whitened
from pymc_reliability.analyses.calibration.draws.calibration_draws import read_calibration
from pymc_reliability.analyses.calibration.evidence import Evidence
from pymc_reliability.analyses.calibration.parameter_shifts import parameter_shifts
from pymc_reliability.analyses.calibration.routes import Fitter, refuse_upstream
from pymc_reliability.analyses.progress_bar import ProgressBar
from pymc_reliability.analyses.session.arguments import (
    Checkpoint,
    Seed,
    TargetCov,
    as_backend,
    as_count,
    as_path,
    as_seed,
    as_target,
)
from pymc_reliability.analyses.session.model_inputs import inputs_of
from pymc_reliability.analyses.session.naming import naming_of
from pymc_reliability.analyses.session.runtime import Runtime
from pymc_reliability.analyses.session.warn import warn
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.memory import require_memory
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.active import ActiveLearning
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.registry import as_method, require_calibration_support
from pymc_reliability.estimators.solve import solve, too_few_for
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.check.watch import Watch
from pymc_reliability.graph.lookup import find_limit_state, find_model, name_in
from pymc_reliability.graph.model_function import GraphLimitState, ModelFunction, model_function
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.inputs.fields.record import expansions_under
from pymc_reliability.results.inputs import inputs_as_json
from pymc_reliability.results.tree import Groups, Naming, assemble, groups_of
from pymc_reliability.solvers.checkpoints.graph_digest import roots_of
from pymc_reliability.solvers.checkpoints.saved_run import stored_seed
from pymc_reliability.solvers.graph_nodes import handoff_files, solver_ops

# As in ``pm.sample``, and enough for runs that disagree to show it.
DEFAULT_CHAINS = 4
# What a chain's generator and its record take, in numbers of eight bytes.
_NUMBERS_PER_CHAIN = 500
_ROUGH_COV = 0.1
_OF_DRAWS = ("n_draws", "effective_draws", "draw_cov")


class Session:
    """One call of a verb. Sample inside ``with session:``, then call :meth:`finish`.

    Every function of the model comes from :meth:`function`, and so holds the call's evidence.
    ``options`` are the verb's own arguments, as JSON values, and are recorded in the tree.
    """

    def __init__(
        self,
        kind: str,
        g: Variable | str,
        *,
        model: pm.Model | None,
        method: Any,
        random_seed: Seed,
        chains: int | None,
        cores: int | None,
        progressbar: bool,
        max_evals: int | None,
        target_cov: TargetCov,
        executor: Any,
        checkpoint: Checkpoint,
        backend: Backend | None,
        posterior: Any = None,
        fit: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(method, xr.DataTree | xr.Dataset):
            raise InputError("The second argument is the method. Pass a calibration as posterior=.")
        if posterior is not None and fit is not None:
            raise InputError("Give either posterior= or fit=, not both.")
        draws = {"posterior": posterior, "fit": fit}
        self._draws = {name: read_calibration(x) for name, x in draws.items() if x is not None}
        self.kind = kind
        self.model = find_model(model)
        # Active learning may put a black box in the place of g.
        self.g = self._own_g = find_limit_state(self.model, g)
        self.method: Method = as_method(method)
        self.executor, self.checkpoint = executor, as_path(checkpoint)
        # The same call must ask for the same points again, so a hand-off needs its seed kept.
        if self.checkpoint is None and (files := handoff_files(roots_of(self.model, self.g))):
            self.checkpoint = files[0].with_name(f"{files[0].name}.ckpt")
        if random_seed is None and self.checkpoint is not None:
            random_seed = stored_seed(self.checkpoint)
        self.seed = as_seed(random_seed)
        self.rng = np.random.default_rng(self.seed)
        self.chains = as_count("chains", chains) or DEFAULT_CHAINS
        require_memory(
            _NUMBERS_PER_CHAIN * self.chains, f"chains is {self.chains:,}", "Use a few chains."
        )
        self.cores = as_count("cores", cores) or 1
        self.max_evals = as_count("max_evals", max_evals)
        self.fill = target_cov is None
        self.target_cov = as_target(target_cov, self.method)
        planned = self.method.planned_evals(self.chains)
        self.backend = as_backend(backend, max(planned, self.fill * (self.max_evals or 0)))
        self.options = dict(options or {}) | {name: x.digest for name, x in self._draws.items()}
        # Variables that the evidence must serve besides g.
        self.extras: Sequence[Variable] = ()
        self._evaluations, self._asked = 0, dict[str, Any]()
        self._study: Study | None = None
        # Whether the present pass only shows active learning where to look.
        self.is_rough = False
        self.method_name = self.method.name
        likelihood = data_nodes(self.model)
        if fit is not None and not likelihood:
            raise InputError("fit= is for a model with observed data. Pass it as posterior=.")
        learning = learning_for(self.method, self.g, likelihood, self.max_evals, self.checkpoint)
        total = self.max_evals if self.fill or learning else None
        self._bar = ProgressBar(bool(progressbar), total, learning is not None)
        if learning is not None:
            self._learn_solvers(learning)
        tolerant = self.options.get("on_error") == "bound"
        self._runtime = Runtime(self.model, self.g, executor, self.cores, self.checkpoint, tolerant)
        self._watch = Watch()
        self._stacks: list[ExitStack] = []

    @classmethod
    def for_search(cls, model: pm.Model, g: Variable, budget: Budget) -> Self:
        """For a rough estimate that the library makes for itself, in silence and with one seed."""
        unset = dict.fromkeys(("chains", "cores", "executor", "checkpoint", "backend"))
        limits = {"max_evals": budget.max_evals, "target_cov": budget.target_cov}
        options: dict[str, Any] = {"method": "auto", "random_seed": 0, "progressbar": False}
        return cls("estimate", g, model=model, **options | limits | unset)

    def _learn_solvers(self, learning: ActiveLearning) -> None:
        """From here on the cap is the study's, and the verb runs ``auto`` on surrogates."""
        if not any(solver_ops([self.g])):
            self.g = as_black_box(self.g)
        rng = self.rng.spawn(1)[0]
        self._study = Study(rng, self.g, learning, self.max_evals, self.target_cov, self._bar)
        self._asked = self._shared_settings
        self.method, self.max_evals, self.fill = Auto(), None, False
        self.target_cov = self._study.sampling_target(lone=self.kind == "estimate")

    @property
    def has_evidence(self) -> bool:
        return bool(self._draws or data_nodes(self.model))

    @cached_property
    def evidence(self) -> Evidence:
        """It is fitted on first use, which must be inside ``with session:``."""
        if not self.has_evidence:
            return Evidence()
        over_draws = "posterior" in self._draws
        require_calibration_support(
            self.method, "over posterior draws" if over_draws else "on a posterior"
        )
        if (self.max_evals or np.inf) < self.method.min_evals:  # before the time is spent
            raise too_few_for(self.method)
        kernel = (self.method.level_settings or LevelSettings()).kernel
        roots, budget = [self._own_g, *self.extras], self.budget(self.max_evals)
        fitter = Fitter(self.rng.spawn(1)[0], self.model, roots, kernel, budget, self._watch)
        return fitter.evidence(self._draws.get("posterior"), self._draws.get("fit"))

    def refuse_varying(self, varied: Variable) -> None:
        """For a value that the verb varies, which the evidence must not rest on."""
        over_draws = "posterior" in self._draws
        sources = self.evidence.sources if over_draws else data_nodes(self.model)
        refuse_upstream(sources, [varied], "value that is varied")

    def function(self, g: Variable | None = None, given: Sequence[Variable] = ()) -> ModelFunction:
        """The limit state, or another variable, as a function of u and of ``given``."""
        g = self.g if g is None else g
        return model_function(self.model, g, given, self.extras, self.evidence.coordinates)

    @property
    def is_learning(self) -> bool:
        return self._study is not None

    @contextmanager
    def aiming_at(self, target_cov: float | None) -> Iterator[None]:
        """Runs in this block stop at another c.o.v. than the user's."""
        own, self.target_cov = self.target_cov, target_cov
        try:
            yield
        finally:
            self.target_cov = own

    def run[R](
        self,
        analysis: Callable[[], R],
        domain: Callable[[], LimitState],
        most_targets: int = 0,
    ) -> R:
        """What ``analysis`` returns. Active learning repeats it as the surrogates improve.

        Learning begins over the ``domain``. It then aims at ``most_targets`` of the estimates
        that the analysis makes or, if that is 0, at the domain's own pf.
        """

        def one_pass(rough: bool) -> R:
            self._evaluations, self.is_rough = 0, rough
            with self.aiming_at(_ROUGH_COV if rough else self.target_cov):
                return analysis()

        with self:
            if self._study is None:
                return analysis()
            return self._study.run(one_pass, Target(domain()), most_targets)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if not self._stacks:
                stack.enter_context(self._runtime.running(self._identity))
                stack.enter_context(self._bar)
                stack.enter_context(self._watch.active())
            self._stacks.append(stack.pop_all())
        return self

    def __exit__(self, *error: Any) -> None:
        self._stacks.pop().__exit__(*error)
        if isinstance(error[1], MemoryError):
            raise InputError(
                f"The run needs more memory than the process may have ({error[1]}). Lower "
                "max_evals or draws, or use fewer inputs."
            ) from None

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must match. A run that failures stopped may go on with on_error."""
        settings = {"method": self.method_name, "backend": self.backend, **self.settings}
        settings.pop("on_error", None)
        if self.is_learning:  # its calls serve any cap, target or batch size
            for name in ("max_evals", "target_cov", "batch_size"):
                settings.pop(name, None)
        settings = json.loads(json.dumps(settings, default=_plain), parse_constant=str)
        return {"kind": self.kind, "seed": self.seed, "settings": settings}

    @property
    def n_evals(self) -> int:
        """Evaluations so far, by every estimate and every call of :meth:`charge`."""
        return self._evaluations

    def charge(self, stage: str, evaluations: int) -> None:
        self._evaluations += evaluations
        if not self.is_learning:
            self._bar.show(stage, self._evaluations)

    def share(self, parts: float) -> int | None:
        """One of ``parts`` equal shares of the evaluations left; None if there is no cap."""
        return None if self.max_evals is None else int((self.max_evals - self.n_evals) / parts)

    def budget(self, max_evals: int | None) -> Budget:
        chain_map = self._runtime.chain_map(None, stops_at_nan=False)
        return Budget(self.chains, max_evals, self.target_cov, self.fill, chain_map, self.charge)

    def solve(
        self,
        limit_state: LimitState,
        max_evals: int | None,
        method: Method | None = None,
        rng: np.random.Generator | None = None,
        unit: str = Budget.unit,
        within: Problem | None = None,
        failures: float = 0.0,
    ) -> Estimate:
        """One estimate. Pass equal generators to two calls for common random numbers.

        Its evaluations reach the session's count through any problem that it is made ``within``.
        """
        rng = self.rng.spawn(1)[0] if rng is None else rng
        method = method or self.method
        # A surrogate's NaN is at no point where the solver was called.
        traced = limit_state if self.is_learning else self._runtime.traced(limit_state)
        chain_map = self._runtime.chain_map(traced, method.stops_at_nan)
        budget = replace(self.budget(max_evals), map=chain_map, unit=unit, failures=failures)
        if within is not None:
            budget = replace(budget, report=within.report)
        found = solve(rng, traced, method, budget)
        if isinstance(limit_state, GraphLimitState):
            rows = [*found.sample.u[-1:], *(point.u for point in found.design_points[:1])]
            limit_state.report_to(self._watch, rows[:1])
        if self.is_learning:
            self.rests_on(Target(limit_state).estimated_as(self.rng, found))
        return found

    def rests_on(self, target: Target) -> None:
        """Tell active learning of a probability that the result may be made from."""
        if self._study is not None:
            self._study.note(target)

    def limit_state(self, function: ModelFunction, *given: Any) -> GraphLimitState:
        if not function.dim:
            raise InputError(
                f"The limit state '{function.name}' does not depend on any random variable. "
                "Make at least one of its inputs a PyMC distribution."
            )
        limit_state = function.limit_state(*given, backend=self.backend)
        limit_state.report_to(self._watch)
        return limit_state

    def naming(self, limit_state: GraphLimitState) -> Naming:
        return naming_of(self.model, limit_state)

    def groups_of(self, estimate: Estimate, limit_state: GraphLimitState, **options: int) -> Groups:
        """Those of the estimate that leads the result, with what it shows of the evidence."""
        groups = groups_of(self.rng, estimate, self.naming(limit_state), **options)
        if isinstance(coordinates := self.evidence.coordinates, Whitened):
            groups |= parameter_shifts(
                self.rng, self.model, self.g, coordinates, limit_state.function, estimate.sample
            )
        return groups

    @property
    def _shared_settings(self) -> dict[str, Any]:
        target = self.target_cov if self.target_cov or self.fill else "auto"
        shared = {"chains": self.chains, "max_evals": self.max_evals, "target_cov": target}
        return self.method.as_dict() | shared

    @property
    def settings(self) -> dict[str, Any]:
        """All that decides the result, besides the model and the seed."""
        return (self._asked or self._shared_settings) | self.options

    def finish(
        self,
        groups: Groups,
        question: str,
        warnings: Iterable[StatusWarning] = (),
        notes: Iterable[str] = (),
        **attrs: Any,
    ) -> xr.DataTree:
        """The result tree, with a warning if it fell short. ``question`` says what pf means."""
        self._watch.check_failures()
        if (evidence := vars(self).get("evidence")) is not None and evidence.condition:
            groups, question = _with_evidence(groups, evidence), _conditional(question, evidence)
            warnings, notes = [*warnings, *evidence.warnings()], [*evidence.notes(), *notes]
        if self._study is not None:
            groups, warnings, notes = self._study.concluded(groups, warnings, notes)
            attrs["method_used"] = ActiveLearning.name
        root = {
            "kind": self.kind,
            "question": question,
            "limit_state": self.g.name or "g",
            "variable": name_in(self.model, self._own_g),
            "method": self.method_name,
            "settings": json.dumps(self.settings, default=_plain),
            "seed": self.seed,
            "inputs": inputs_as_json(inputs_of(self.model, self._own_g)),
            "checked_against_pymc": int(self._watch.points > 0),
        }
        warnings = list(dict.fromkeys(warnings))
        failed, about_failed = self._runtime.report()
        shares, about_fields = expansions_under(self._own_g)
        root |= {"variance_kept": json.dumps(shares)} if shares else {}
        notes = [*notes, *about_fields, *about_failed]
        dt = assemble(groups, root | failed | attrs, warnings, notes)
        if warnings:
            warn(" ".join(warning.message for warning in warnings))
        return dt


def _with_evidence(groups: Groups, evidence: Evidence) -> Groups:
    """``calibration`` also takes what the verb has put there, and the errors of using draws."""
    groups, own = dict(groups), evidence.groups()
    groups["estimate"] = groups["estimate"].assign(evidence.totals())
    if "calibration" in own:
        statistics = groups.get("statistics", xr.Dataset())
        of_draws = {name: statistics[name] for name in _OF_DRAWS if name in statistics}
        own["calibration"] = (
            own["calibration"].assign(groups.get("calibration", {})).assign(of_draws)
        )
        if of_draws:
            groups["statistics"] = statistics.drop_vars(of_draws)
    return groups | own


def _conditional(question: str, evidence: Evidence) -> str:
    if ". " in question or ": " in question:
        return f"{question} Every probability is {evidence.condition}."
    return f"{question.removesuffix('.')}, {evidence.condition}."


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

"""Step methods that sample a model given g ≤ threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_reliability.analyses.calibration.data.failure_fit import fitted_proposal
from pymc_reliability.analyses.calibration.data.likelihood import conditioned_model
from pymc_reliability.analyses.calibration.data.moves import Preconditioned
from pymc_reliability.analyses.calibration.data.posterior_law import conditioned, solve_given_data
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.given_data import needs_gradients
from pymc_reliability.analyses.calibration.gradients.bridged import BridgedPosterior
from pymc_reliability.analyses.calibration.gradients.nuts import sampled
from pymc_reliability.analyses.calibration.gradients.unconstrained import unconstrained_model
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import FunctionLimitState, LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.levels import kernels
from pymc_reliability.estimators.levels.kernels import Below, Chains
from pymc_reliability.estimators.solve import solve
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.check.watch import Watch
from pymc_reliability.graph.lookup import find_limit_state, find_model
from pymc_reliability.graph.model_function import GraphLimitState, ModelFunction, model_function
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.solvers.evaluator import Evaluator
from pymc_reliability.step_methods.on_gradients import SplitMoves

# A start needs only a rough sample of the failures.
_SEARCH = Budget(target_cov=0.3, max_evals=20_000)


@dataclass(frozen=True)
class _Shifted(LimitState):
    """g − threshold, read from the leading columns of a u that has ``columns``."""

    inner: GraphLimitState
    threshold: float
    columns: int

    @property
    def dim(self) -> int:
        return self.columns

    def __call__(self, u: Array) -> Array:
        return self.inner(u[:, : self.inner.dim]) - self.threshold

    def describe(self, u: Array) -> str:
        return self.inner.describe(u[: self.inner.dim])


class _Moves(NamedTuple):
    """How chains move. ``spread`` scales each step, and ``point`` gives PyMC's values at a row."""

    point: Callable[[Array], dict[str, Array]]
    kernel: kernels.Kernel
    target: kernels.Target
    starts: Chains
    spread: Array


@dataclass_state
class KernelState(StepMethodState):
    u: Array
    computed: Array
    scale: float
    tune: bool
    tuned_steps: int


class KernelStep(BlockedStep):
    """Moves all free variables at once, in standard normal space.

    The chain's state is kept in that space, since a discrete or censored value does not tell its
    normal score. So the point that PyMC passes in is not read, and ``initvals`` have no effect.
    """

    name: ClassVar[str]
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "scaling": (np.float64, []),
        "limit_state": (np.float64, []),
    }
    _state_class = KernelState

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # PyMC would take the first argument for the variables to sample.
        step = object.__new__(cls)
        step.stats_dtypes = [{name: dtype for name, (dtype, _) in cls.stats_dtypes_shapes.items()}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(
        self,
        g: Variable | str,
        threshold: float = 0.0,
        *,
        tune: bool = True,
        vars: Any = None,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = find_model(model).root
        g = find_limit_state(model, g)
        if not blocked or (vars is not None and len(vars) != len(model.free_RVs)):
            raise InputError(
                f"{type(self).__name__} moves all free variables together, since another step "
                "would not respect the threshold. Leave out vars and blocked."
            )
        if np.isnan(threshold):
            raise InputError("threshold must be a number, not NaN.")
        self.vars = model.value_vars
        self.var_names = [value.name for value in self.vars]
        self.threshold = float(threshold)

        build = _given_data if data_nodes(model) else _without_data
        if data_nodes(model) and needs_gradients(model, g, model.free_RVs):
            build = _on_gradients
        # Each chain picks one of the starts with its own generator, so a fixed seed is harmless.
        with Evaluator():  # the search goes far out, where a solver may fail without harm
            self._moves = build(np.random.default_rng(0), model, g, self.threshold, self.name)
        self._tunes = tune
        self.setup_chain(get_random_generator(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        starts = self._moves.starts
        start = self.rng.integers(len(starts.u))
        others = self.rng.standard_normal(len(self._moves.spread) - starts.u.shape[1])
        self.u = np.append(starts.u[start], others)[None]
        self.computed = starts.values[[start]]
        self.tune = self._tunes
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.scale, self.tuned_steps = 0.5, 0

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        values_at, kernel, target, _, spread = self._moves
        width = kernels.widths(kernel, self.scale, spread)
        before = self.u
        (self.u, self.computed), [accepted] = kernels.step(
            self.rng, kernel, target, Chains(self.u, self.computed), width
        )
        # A proposal that keeps every coordinate that matters is no move, though it is admitted.
        change = np.abs(self.u - before)[0, np.isfinite(spread)]
        accepted = bool(accepted and change.max() > 1e-12)
        if self.tune:
            self.tuned_steps += 1
            rise = (accepted - kernels.TARGET_ACCEPTANCE) / self.tuned_steps**0.6
            self.scale = min(self.scale * np.exp(rise), kernel.widest / spread.min())
        stats = {
            "accepted": accepted,
            "scaling": self.scale,
            "limit_state": self.computed.flat[0] + self.threshold,
        }
        return point | values_at(self.u), [stats]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        column = TextColumn("{task.fields[scaling]:0.3f}", table_column=Column("Scaling", ratio=1))
        return [column], {"scaling": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {"scaling": stats["scaling"]},)


class _Values:
    """Free ``variables`` as PyMC stores them, on the scales of their transforms."""

    def __init__(
        self, model: pm.Model, function: ModelFunction, variables: Sequence[Variable]
    ) -> None:
        self._names, graphs = [model.rvs_to_values[x].name for x in variables], []
        for x in variables:
            transform = model.rvs_to_transforms[x]
            value = x if transform is None else transform.forward(x, *x.owner.inputs)
            graphs.append(function.lowering.lower(value).astype(model.rvs_to_values[x].dtype))
        self._function = Batched(function.inputs, graphs)

    def __call__(self, *inputs: Array) -> dict[str, Array]:
        rows = self._function(*inputs) if self._names else []
        return {name: np.asarray(x[0]) for name, x in zip(self._names, rows, strict=True)}


def _point_of(model: pm.Model, limit_state: GraphLimitState) -> Callable[[Array], dict[str, Array]]:
    limit_state.report_to(Watch())
    values = _Values(model, limit_state.function, model.free_RVs)
    return lambda u: values(u, *(x[None] for x in limit_state.given))


def _without_data(
    rng: np.random.Generator, model: pm.Model, g: Variable, threshold: float, kernel: str
) -> _Moves:
    own = model_function(model, g)
    if not own.dim:
        raise InputError(f"The limit state '{own.name}' does not depend on any random variable.")
    whole = model_function(model, g, extras=model.free_RVs)
    shifted = _Shifted(own.limit_state(), threshold, own.dim)
    starts = _starts(rng, own.name, threshold, solve(rng, shifted, Auto(), _SEARCH).sample)
    spread = np.full(whole.dim, np.inf)  # inputs that g ignores take the widest step
    spread[: own.dim] = kernels.spread_of(starts.u, 50)
    target = Below(Problem(replace(shifted, columns=whole.dim)), 0.0)
    return _Moves(
        _point_of(model, whole.limit_state()), kernels.KERNELS[kernel], target, starts, spread
    )


def _given_data(
    rng: np.random.Generator, model: pm.Model, g: Variable, threshold: float, kernel: str
) -> _Moves:
    """The prior would propose almost nothing that the data accept, so a fitted mixture does."""
    limit_state, likelihood = conditioned_model(model, g, model.free_RVs).bind()
    shifted = _Shifted(limit_state, threshold, limit_state.dim)
    updated = conditioned(rng, shifted.dim, likelihood, Auto(), _SEARCH)
    estimate, law = solve_given_data(rng, shifted, updated, Auto(), _SEARCH)
    sample = estimate.sample
    u, margins = _starts(rng, limit_state.function.name, threshold, sample)
    proposal = fitted_proposal(rng, law.updated, sample.u, sample.weight, sample.n_families)
    target = replace(law.updated.target, proposal=proposal, problem=Problem(shifted), threshold=0.0)
    moves = Preconditioned(kernels.KERNELS[kernel], proposal)
    starts = Chains(u, target.values(u, margins))
    return _Moves(_point_of(model, limit_state), moves, target, starts, np.ones(limit_state.dim))


def _on_gradients(
    rng: np.random.Generator, model: pm.Model, g: Variable, threshold: float, kernel: str
) -> _Moves:
    """Rows hold the standard normals of the variables that need no fitting, and then θ."""
    fitted = unconstrained_model(model, [g, *model.free_RVs])
    others = [x for x in model.free_RVs if x not in fitted.variables]
    session = Session.for_search(model, g - threshold, _SEARCH)
    with session:
        posterior = BridgedPosterior(session, fitted, sampled(rng, fitted, 4, session.charge))
        found = posterior.estimate()
    function = GraphDrawFunction.of(model, session.g, fitted.given, (), None, extras=others)
    values, own = _Values(model, function.function, others), function.dim

    def inputs(u: Array) -> list[Array]:
        return [u[:, :own], *function.with_data(fitted.constrained(u[:, own:]), len(u))]

    limit_state = FunctionLimitState(
        lambda u: function.function.batched(*inputs(u))[0], own + fitted.dim
    )
    sample = found.average.estimate.sample
    u, margins = _starts(rng, g.name or "g", threshold, sample)
    unread = rng.standard_normal((len(u), own - found.function.dim))
    starts = Chains(
        np.hstack([u[:, :-1], unread, found.draws.thetas[found.average.draws_of(u)]]), margins
    )
    moves = SplitMoves(kernels.KERNELS[kernel], posterior.moves, limit_state, own)
    return _Moves(
        lambda u: values(*inputs(u)) | fitted.split(u[0, own:]),
        moves,
        moves,
        starts,
        np.ones(limit_state.dim),
    )


def _starts(rng: np.random.Generator, name: str, threshold: float, sample: FailureSample) -> Chains:
    """Draws from the failure region, with each part of it in due proportion."""
    if not len(sample):
        raise ReliabilityError(
            f"No point with {name} ≤ {threshold:g} was "
            "found to start from. Check that the system can fail, or raise the threshold."
        )
    rows = resample(rng, sample.weight, 200)
    return Chains(sample.u[rows], sample.g[rows])


_PARAMETERS = """
    In ``pm.sample(step=...)`` it samples the model given ``g ≤ threshold`` and given its data.
    It finds its own start, tunes its step width, and reports
    ``accepted``, ``scaling`` and ``limit_state``.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state.
    threshold : float
        Samples have ``g ≤ threshold``.
    tune : bool
        Whether to adapt the step width during tuning.
    vars, model, rng, blocked, initial_point, compile_kwargs
        As for PyMC's step methods. All free variables are always moved together.
    """


class ConditionalSampling(KernelStep):
    __doc__ = "Adaptive conditional sampling (Papaioannou et al. 2015).\n" + _PARAMETERS
    name = "conditional_sampling"


class ModifiedMetropolis(KernelStep):
    __doc__ = "The modified Metropolis algorithm (Au and Beck 2001).\n" + _PARAMETERS
    name = "modified_metropolis"

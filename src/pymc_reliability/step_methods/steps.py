"""Step methods that sample a model given g ≤ threshold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_reliability.analyses.calibration.coordinates.spaces import AtObservations, Whitened
from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.evidence import GivenData
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.levels import kernels
from pymc_reliability.estimators.levels.kernels import Below, Chains
from pymc_reliability.estimators.solve import solve
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.check.watch import Watch
from pymc_reliability.graph.lookup import find_limit_state, find_model
from pymc_reliability.graph.model_function import ModelFunction, model_function
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.solvers.evaluator import Evaluator
from pymc_reliability.step_methods.given_data import SplitMoves

# A start needs only a rough sample of the failures.
_SEARCH = Budget(target_cov=0.3, max_evals=20_000)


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
        # Each chain picks one of the starts with its own generator, so a fixed seed is harmless.
        with Evaluator():  # the search goes far out, where a solver may fail without harm
            self._moves = build(
                np.random.default_rng(0),
                model,
                _margin(g, self.threshold),
                self.threshold,
                self.name,
            )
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


def _margin(g: Variable, threshold: float) -> Variable:
    if not threshold:
        return g
    margin = g - threshold
    margin.name = g.name
    return margin


def _without_data(
    rng: np.random.Generator, model: pm.Model, g: Variable, threshold: float, kernel: str
) -> _Moves:
    own = model_function(model, g, coordinates=AtObservations(model))
    if not own.dim:
        raise InputError(f"The limit state '{own.name}' does not depend on any random variable.")
    whole = model_function(model, g, (), model.free_RVs, AtObservations(model)).limit_state()
    whole.report_to(Watch())
    starts = _starts(
        rng, own.name, threshold, solve(rng, own.limit_state(), Auto(), _SEARCH).sample
    )
    spread = np.full(whole.dim, np.inf)  # inputs that g ignores take the widest step
    spread[: own.dim] = kernels.spread_of(starts.u, 50)
    point = _Values(model, whole.function, model.free_RVs)
    return _Moves(point, kernels.KERNELS[kernel], Below(Problem(whole), 0.0), starts, spread)


def _given_data(
    rng: np.random.Generator, model: pm.Model, g: Variable, threshold: float, kernel: str
) -> _Moves:
    """The prior would propose almost nothing that the data accept, so the fit moves θ."""
    session = Session.for_search(model, g, _SEARCH)
    session.extras = model.free_RVs
    with session:
        if not isinstance(evidence := session.evidence, GivenData):
            if not evidence.coordinates.law.is_standard_normal:
                raise InputError(
                    "The model has neither a gradient nor a CDF for each prior, so this step "
                    "method cannot move it. Give each prior a CDF."
                )
            return _without_data(rng, model, g, threshold, kernel)
        sample = session.solve(session.limit_state(session.function()), session.max_evals).sample
    fit, whitening = evidence.fit, evidence.coordinates.whitening
    layout = Whitening.identity(whitening.size, whitening.basis)
    function = model_function(model, g, (), model.free_RVs, Whitened(model, fit.space, layout))
    rows = np.hstack([whitening.moved(sample.u), sample.u[:, evidence.coordinates.law.columns :]])
    starts = _starts(rng, function.name, threshold, replace(sample, u=rows))
    proposer = fit.proposer(rng, kernels.KERNELS[kernel], layout.scores(rows), sample.weight)
    moves = SplitMoves(kernels.KERNELS[kernel], proposer, layout, function.limit_state())
    values = _Values(model, function, [x for x in model.free_RVs if x not in fit.stored])
    return _Moves(
        lambda u: values(u) | fit.as_stored(layout.scores(u)[0]),
        moves,
        moves,
        starts,
        np.ones(function.dim),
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

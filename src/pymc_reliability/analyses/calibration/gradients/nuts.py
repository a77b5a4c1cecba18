"""Draws of the posterior in unconstrained space: by PyMC's NUTS, or from the user's own fit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pymc.step_methods.hmc import quadpotential

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    largest_r_hat,
    values_of,
)
from pymc_reliability.analyses.calibration.draws.matching import R_HAT_LIMIT
from pymc_reliability.analyses.calibration.gradients.unconstrained import UnconstrainedModel
from pymc_reliability.analyses.calibration.labelled import (
    as_tensors,
    placeholders_for,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched

# Each chain first finds the posterior and its scales, and then draws in a frame fitted to those.
_WARM_UP, _PILOT_DRAWS = 220, 80
# Steps to tune the step size, and the acceptance to aim at; the later ones if need be.
_ATTEMPTS = ((60, 0.8), (80, 0.95), (200, 0.99))
_DRAWS = 400
_STARTS_TRIED = 50
# A few divergences in this many draws do not move an average.
HARMLESS_DIVERGENCES = 0.002
# Above this R-hat, chains are taken to be in separate modes.
SEPARATE_MODES = 1.5


@dataclass(frozen=True)
class NutsChains:
    """``thetas`` are by chain and draw. ``leaps`` is about what one independent draw takes."""

    thetas: Array
    divergences: int
    step_size: float = 0.4
    leaps: float = 8.0
    # The fit whose chains were in separate modes, if these are from the heaviest alone.
    scattered: "NutsChains | None" = None

    @cached_property
    def r_hat(self) -> float:
        return largest_r_hat((self.scattered or self).thetas)

    @property
    def rows(self) -> Array:
        return self.thetas.reshape(-1, self.thetas.shape[-1])

    @property
    def diverged(self) -> bool:
        return self.divergences > HARMLESS_DIVERGENCES * len(self.rows)


def sampled(
    rng: np.random.Generator,
    model: UnconstrainedModel,
    chains: int,
    report: Callable[[str, int], None],
) -> NutsChains:
    """Sample again, for longer and with shorter steps, while that is likely to help."""
    report("warming up NUTS", 0)
    pilots = []
    for own in rng.spawn(max(chains, 2)):
        start = _finite_start(own, model)
        potential = quadpotential.QuadPotentialDiagAdaptExp(
            model.dim, start, alpha=0.02, use_grads=True, stop_adaptation=_WARM_UP - 40
        )
        pilots.append(_chain(own, model, start, potential, _WARM_UP, _PILOT_DRAWS, 0.8)[0])
    fit, draws = NutsChains(np.array(pilots), 0), _DRAWS
    for attempt in _ATTEMPTS:
        report("sampling with NUTS", 0)
        earlier, fit = fit, _continued(rng, model, fit, draws, *attempt)
        # Chains that sit in separate modes will not meet however long they run.
        is_stuck = min(fit.r_hat, earlier.r_hat) > SEPARATE_MODES
        if is_stuck or not (fit.diverged or fit.r_hat > R_HAT_LIMIT):
            break
        draws *= 2 if fit.r_hat > R_HAT_LIMIT else 1
    return fit


def in_highest_mode(
    rng: np.random.Generator, model: UnconstrainedModel, fit: NutsChains
) -> NutsChains:
    """All chains go on from the one of highest density, since their numbers say nothing of mass."""
    heights = [model.log_density(chain[:: 1 + len(chain) // 50])[0].mean() for chain in fit.thetas]
    best, count = fit.thetas[np.argmax(heights)], len(fit.thetas)
    parts = best[: len(best) // count * count].reshape(count, -1, model.dim)
    continued = _continued(rng, model, NutsChains(parts, 0), _DRAWS, *_ATTEMPTS[0])
    return replace(continued, scattered=fit)


def _continued(
    rng: np.random.Generator,
    model: UnconstrainedModel,
    fit: NutsChains,
    draws: int,
    tune: int,
    target_accept: float,
) -> NutsChains:
    potential = _potential(frame_of(model, fit))
    runs = [
        _chain(own, model, chain[-1], potential, tune, draws, target_accept)
        for own, chain in zip(rng.spawn(len(fit.thetas)), fit.thetas, strict=True)
    ]
    diverging, step_size, leaps = np.concatenate([stats for _, stats in runs]).T
    thetas = np.array([thetas for thetas, _ in runs])
    return NutsChains(thetas, int(diverging.sum()), np.median(step_size), np.median(leaps))


def frame_of(model: UnconstrainedModel, fit: NutsChains) -> Frame:
    """Fitted within the chains, so that it still suits each if they are in separate modes."""
    thetas = fit.thetas[:, :: 1 + len(fit.rows) // max(1000, 4 * model.dim)]
    slopes = model.log_density(thetas.reshape(-1, model.dim))[1]
    within = thetas - thetas.mean(axis=1, keepdims=True) + fit.rows.mean(axis=0)
    return Frame.for_moves(within.reshape(-1, model.dim), slopes)


def _potential(frame: Frame) -> Any:
    if frame.turn is None:
        return quadpotential.QuadPotentialDiag(frame.scales**2)
    root = frame.scales[:, None] * frame.turn
    return quadpotential.QuadPotentialFull(root @ root.T)


def _finite_start(rng: np.random.Generator, model: UnconstrainedModel) -> Array:
    """As ``pm.sample`` does, the model's initial point with jitter."""
    centre = model.vector(model.start)
    for jitter in np.linspace(1, 0, _STARTS_TRIED) ** 2:
        start = centre + jitter * rng.uniform(-1, 1, model.dim)
        if np.isfinite(model.log_density(start[None])[0][0]):
            return np.asarray(start)
    raise InputError(
        "The model's log density is not finite at or near its initial point, so sampling cannot "
        "begin. Look at model.debug(), and give the variables an initval."
    )


def _chain(
    rng: np.random.Generator,
    model: UnconstrainedModel,
    start: Array,
    potential: Any,
    tune: int,
    draws: int,
    target_accept: float,
) -> tuple[Array, Array]:
    """The draws, and for each whether it diverged, its step size and its leapfrog steps."""
    step = pm.NUTS(
        model.variables,
        model=model.model,
        logp_dlogp_func=model.compiled,
        potential=potential,
        initial_point=model.start,
        target_accept=target_accept,
    )
    step.setup_chain(rng, tune, draws)
    state, thetas, stats = DictToArrayBijection.map(model.split(start)), [], []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for i in range(tune + draws):
            if i == tune:
                step.stop_tuning()
            state, [own] = step.astep(state)
            model.n_evals += int(own["tree_size"])
            thetas.append(state.data)
            stats.append((own["diverging"], own["step_size_bar"], own["tree_size"]))
    return np.array(thetas[tune:], dtype=float), np.array(stats[tune:], dtype=float)


def from_user(model: UnconstrainedModel, calibration: Calibration) -> NutsChains:
    """The user's draws, taken back through the model's transforms."""
    root = model.model
    if absent := [x.name for x in model.variables if x not in calibration]:
        raise InputError(
            f"The fit does not hold {', '.join(absent)}, which conditioning needs. Keep every "
            "variable in it, or leave out fit=."
        )
    values = [values_of(root, x, calibration.posterior[x.name]) for x in model.variables]
    inputs, stand_ins = placeholders_for(model.variables, values)
    forward = [
        x
        if (transform := root.rvs_to_transforms[x]) is None
        else transform.forward(x, *x.owner.inputs)
        for x in model.variables
    ]
    observed = {x: root.rvs_to_values[x].astype(x.dtype) for x in root.observed_RVs}
    parts = Batched(inputs, as_tensors(forward, stand_ins | observed)).evaluate(values, "numpy")
    thetas = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    _refuse_other_posterior(model, thetas[:: 1 + len(thetas) // 1000])
    return NutsChains(thetas.reshape(*calibration.shape, -1).astype(float), calibration.divergences)


def _refuse_other_posterior(model: UnconstrainedModel, thetas: Array) -> None:
    """Under the model's own posterior, the gradient of the log density has a mean of zero."""
    logs, slopes = model.log_density(thetas)
    offsets = np.abs(slopes.mean(axis=0)) / (slopes.std(axis=0) + 1e-150)
    if not np.isfinite(logs).all() or offsets.max() > max(0.6, 8 / np.sqrt(len(thetas))):
        owners = np.repeat([x.name for x in model.variables], model.sizes)
        raise InputError(
            f"The fit is not of this model and its present data: its draws of "
            f"'{owners[offsets.argmax()]}' do not follow the log density. Leave out fit=, or pass "
            "it as posterior= to average over its draws as they are."
        )

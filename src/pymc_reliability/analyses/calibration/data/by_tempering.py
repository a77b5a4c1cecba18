"""The fit by tempering from the prior, which needs no gradient and weighs separate modes."""

from itertools import combinations_with_replacement

import numpy as np
import xarray as xr

from pymc_reliability.analyses.calibration.coordinates.frame import Frame, log_normal_density
from pymc_reliability.analyses.calibration.data.conditioning import Posterior, condition
from pymc_reliability.analyses.calibration.data.light_modes import light_modes
from pymc_reliability.analyses.calibration.data.likelihood import ScoreLikelihood
from pymc_reliability.analyses.calibration.data.moves import proposer
from pymc_reliability.analyses.calibration.data.weighing_bridge import WeighingBridge
from pymc_reliability.analyses.calibration.fit import Fit, Proposer
from pymc_reliability.analyses.calibration.laws.bridge import Bridge
from pymc_reliability.analyses.calibration.laws.weighted import LogEvidence
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import fit_gaussian_mixture
from pymc_reliability.core.arrays import Array, resample_in_order
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.results.tree import Groups

# Overflow far out in a vague prior makes a few NaN, which no user needs to hear of.
_UNDEFINED_SHARE = 0.02
_DRAWS = 2000
# Group effects with less than this share of their prior spread are decided by their own data.
_THIN = 0.5


class TemperingFit(Fit):
    def __init__(
        self,
        rng: np.random.Generator,
        data: ScoreLikelihood,
        kernel: Kernel,
        budget: Budget,
        precision: float,
    ) -> None:
        self.data, self.space, self._kernel, self._rng = data, data.space, kernel, rng
        self._posterior = posterior = condition(
            rng, data, kernel, budget.chains, precision, budget.report
        )
        # What the searches below meet, far outside the prior's bulk, says nothing of the model.
        self._undefined = _undefined(data)
        self.doubts = posterior.warnings
        weights = np.concatenate([run.weights / run.weights.sum() for run in posterior.runs])
        points = np.concatenate([run.population.u for run in posterior.runs])
        self.draws = points[resample_in_order(rng, weights, _DRAWS)]
        modes = posterior.gaussian_mixture.modes()
        frames = list(map(Frame.of_moments, modes.means, modes.covariances))
        self._modes = list(zip(frames, modes.weights, strict=True))
        budget.report("looking for other modes", 0)
        self.light = light_modes(
            rng, self.log_density, frames, data.is_discrete, posterior.log_evidence
        )
        own = LogEvidence(posterior.log_evidence, posterior.evidence_cov)
        self.evidence = own.with_modes([mode.masses.sum() for mode in self.light])

    @property
    def is_thin_ridge(self) -> bool:
        """Whether data pin the group effects, so that their scores bend with the hyperparameters.

        A ladder cannot follow that far, whereas the model's own variables are nearly independent.
        """
        transported = self._posterior.gaussian_mixture.transported
        if transported is None or len(self._modes) > 1 or self.light:
            return False
        return bool(np.exp(transported[0].log_scale[0].mean()) < _THIN)

    def log_density(self, thetas: Array) -> Array:
        return np.asarray(self.data(thetas)[0] + log_normal_density(thetas))

    def modes(self) -> list[tuple[Frame, float]]:
        return self._modes

    def by_curvature(self) -> list[Frame] | None:
        frames = [self._by_regression(frame) for frame, _ in self._modes]
        return None if None in frames else list(filter(None, frames))

    def _by_regression(self, frame: Frame) -> Frame | None:
        """The Gaussian whose logarithm is the quadratic that fits the log density best."""
        size = len(frame.centre)
        rows, columns = np.transpose(list(combinations_with_replacement(range(size), 2)))
        z = self._rng.standard_normal((100 + 3 * len(rows), size))
        if not np.isfinite(logs := self.log_density(frame.placed(z))).all():
            return None
        terms = np.column_stack([z[:, rows] * z[:, columns], z, np.ones(len(z))])
        coefficients, precision = (
            np.linalg.lstsq(terms, logs - logs.max())[0],
            np.zeros((size, size)),
        )
        precision[rows, columns] = -coefficients[: len(rows)]
        precision += precision.T
        if np.linalg.eigvalsh(precision)[0] <= 0:
            return None
        covariance, root = np.linalg.inv(precision), frame.step(np.eye(size))
        peak = covariance @ coefficients[len(rows) : -1]
        return Frame.of_moments(frame.placed(peak), root.T @ covariance @ root)

    def bridge(self, rng: np.random.Generator) -> Bridge:
        mixture = self._posterior.gaussian_mixture
        return WeighingBridge(rng, self.log_density, mixture, self.data.hierarchy)

    def proposer(
        self, rng: np.random.Generator, kernel: Kernel, failures: Array, weights: Array
    ) -> Proposer:
        frame = self._posterior.gaussian_mixture.frame
        mixture = fit_gaussian_mixture(rng, failures, weights, frame, self.data.hierarchy)
        return proposer(self.data, mixture.defensive(), kernel)

    @property
    def n_evals(self) -> int:
        return self.data.n_evals

    def groups(self) -> Groups:
        variables = {"n_likelihood_undefined": np.int64(self.data.n_undefined)}
        return {
            "calibration": xr.Dataset(variables, attrs={"sampler": "tempering"}),
            "tempering": _tempering_group(self._posterior),
        }

    def notes(self) -> list[str]:
        return []

    def warnings(self) -> list[StatusWarning]:
        return self._undefined


def _tempering_group(posterior: Posterior) -> xr.Dataset:
    runs = posterior.runs
    depth = max(len(run.levels) for run in runs)
    table = np.full((3, len(runs), depth), np.nan)
    for k, run in enumerate(runs):
        for j, level in enumerate(run.levels):
            table[:, k, j] = level.threshold, level.acceptance, level.ess
    columns = zip(("power", "acceptance", "ess"), table, strict=True)
    return xr.Dataset(
        {name: (("chain", "level"), values) for name, values in columns}
        | {"log_evidence": ("chain", [run.log_evidence for run in runs])},
        {"chain": np.arange(len(runs)), "level": np.arange(depth)},
    )


def _undefined(data: ScoreLikelihood) -> list[StatusWarning]:
    if data.undefined_at is None or data.n_undefined < _UNDEFINED_SHARE * data.n_evals:
        return []
    message = (
        f"The likelihood was NaN in {data.n_undefined / data.n_evals:.0%} of its evaluations, as "
        f"at {data.describe(data.undefined_at)}. Such inputs were taken as ruled out "
        "by the data. If they are possible, define the likelihood there."
    )
    return [StatusWarning("likelihood_undefined", message)]

"""The most probable covariance, bending and warp, by the marginal likelihood and weak priors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.kriging import Kriging
from pymc_reliability.solvers.surrogates.process import (
    LEVEL_VARIANCE,
    Covariance,
    Fit,
    square_distances,
)
from pymc_reliability.solvers.surrogates.scaling import InputScale, Warp


class _Prior(NamedTuple):
    mean: float
    deviation: float
    least: float
    most: float


# For the logarithms of the covariance's five numbers, in its order; then for the warp's centre
# and the logarithm of its width, in spreads of the outputs.
_PRIORS = np.array(
    [
        _Prior(-5.0, 5.0, -16.0, 6.0),
        _Prior(0.5, 1.0, -2.0, 3.0),
        _Prior(0.0, 4.0, -10.0, 12.0),
        _Prior(-3.0, 4.0, -14.0, 10.0),
        _Prior(-17.0, 6.0, -22.0, 0.0),
        _Prior(0.0, 3.0, -30.0, 30.0),
        _Prior(1.0, 1.5, -4.0, 5.0),
    ]
).T
_RATE_DEVIATION, _BENDING_DEVIATION, _DIRECTION_DEVIATION = 1.0, 0.35, 1.0
_MOST_DIRECTIONS = 3
# What an entry of a direction must gain in log likelihood, since it can also fit by chance.
_PRICE_OF_ENTRY = 1.0
_STEPS = 40
# An output of a group is left as it is, which a warp this wide does.
_STRAIGHT = 1e3


@dataclass(frozen=True)
class Parameters:
    """As the optimiser has them: the numbers of ``_PRIORS``, log rates, bending, directions."""

    vector: Array
    inputs: int
    cost: float = np.inf

    @classmethod
    def usual(cls, inputs: int, bending: float = 0.5) -> "Parameters":
        rates = np.full(inputs, _usual_log_rate(inputs))
        return cls(np.concatenate([_PRIORS[0], rates, np.full(inputs, bending)]), inputs)

    @property
    def parts(self) -> list[Array]:
        numbers, rates, bending, rest = np.split(
            self.vector, len(_PRIORS[0]) + self.inputs * np.arange(3)
        )
        return [
            numbers,
            rates,
            bending,
            rest.reshape(self.inputs, len(rest) // max(self.inputs, 1)),
        ]

    @property
    def covariance(self) -> Covariance:
        numbers, rates, bending, directions = self.parts
        return Covariance(np.exp(rates), directions, bending, *np.exp(numbers[:5]))

    @property
    def rank(self) -> int:
        return int(self.parts[3].shape[1])

    @property
    def price(self) -> float:
        return self.cost + _PRICE_OF_ENTRY * self.inputs * self.rank

    def with_directions(self, directions: Array, slowing: float = 0.0) -> "Parameters":
        numbers, rates, bending, _ = self.parts
        vector = np.concatenate([numbers, rates - slowing, bending, directions.ravel()])
        return Parameters(vector, self.inputs)


def _usual_log_rate(inputs: int) -> float:
    return float(np.log(0.4 / np.sqrt(max(inputs, 1))))


class Likelihood:
    """Of a solver's ``outputs`` at ``points``. A lone output is warped, if it ``may_warp``."""

    def __init__(self, scale: InputScale, points: Array, outputs: Array, may_warp: bool) -> None:
        self._scale, (self._plain, self._bend) = scale, scale(points)
        self.inputs = self._plain.shape[1]
        self._warps = may_warp and outputs.shape[1] == 1
        # The first points are spread widely, and give the outputs a scale that does not drift.
        first = outputs[: max(2 * self.inputs + 8, np.argmax(np.any(outputs != outputs[0], 1)) + 1)]
        self._centre = np.median(first, axis=0)
        deviations = np.abs(first - self._centre)
        spread = np.where((usual := np.median(deviations, 0)) > 0, usual, deviations.max(axis=0))
        self._spread = np.where(spread > 0, 1.5 * spread, 1.0)
        self._y = (outputs - self._centre) / self._spread

    def fit(self, parameters: Parameters) -> Fit:
        centre, width = self._warp(parameters)
        warp = Warp(self._centre + centre * self._spread, width * self._spread)
        return Fit(self._scale, warp, parameters.covariance)

    def _warp(self, parameters: Parameters) -> tuple[float, float]:
        centre, log_width = parameters.parts[0][5:]
        return (centre, np.exp(log_width)) if self._warps else (0.0, _STRAIGHT)

    def best(self, earlier: list[Parameters], restart: bool) -> list[Parameters]:
        """The best without learned directions and the best with, the more probable first.

        Unless it is to ``restart``, it only improves on the first of the ``earlier``.
        """
        earlier = [each for each in earlier if each.inputs == self.inputs]
        if not (self.inputs and np.any(self._y)):
            return [Parameters.usual(self.inputs)]
        if earlier and not restart:
            return [self._improved(earlier[0]), *earlier[1:]]
        bendings = (0.1, 0.9) if self._bend.any() and len(self._y) < 60 else (0.5,)
        starts = earlier + [Parameters.usual(self.inputs, each) for each in bendings]
        found = sorted(map(self._improved, starts), key=lambda each: each.price)
        if self.inputs > 1 and len(self._y) > 2 * self.inputs + 4:
            found += map(self._improved, self._turned(found[0]))
        kinds = {each.rank > 0: each for each in sorted(found, key=lambda each: -each.price)}
        return sorted(kinds.values(), key=lambda each: each.price)

    def _turned(self, parameters: Parameters) -> list[Parameters]:
        """Starts along the directions in which the fitted surface changes most."""
        covariance, (centre, width) = parameters.covariance, self._warp(parameters)
        x, y = self._plain + covariance.bending * self._bend, np.arcsinh((self._y - centre) / width)
        noise = covariance.noise * np.eye(len(x))
        kriging, at = Kriging(covariance(x, x) + noise, y - y.mean(axis=0)), x[-60:]
        here = kriging.mean(covariance(at, x))
        slopes = [
            kriging.mean(covariance(at + step, x)) - here for step in 0.1 * np.eye(x.shape[1])
        ]
        rows = np.reshape(slopes, (self.inputs, -1)).T
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        rate = np.clip(np.linalg.norm([*covariance.rates, *covariance.directions.flat]), 0.2, 1.0)
        most = min(_MOST_DIRECTIONS, self.inputs - 1, len(x) // (2 * self.inputs), len(sizes))
        ranks = sorted({1, min(max(parameters.rank + 1, 2), max(most, 1))})
        directions = rate * axes.T * np.maximum(sizes / max(sizes[0], 1e-300), 0.3)
        return [parameters.with_directions(directions[:, :rank], 1.5) for rank in ranks]

    def _improved(self, start: Parameters) -> Parameters:
        inputs, entries = self.inputs, self.inputs * start.rank
        bounds = [*_PRIORS[2:].T, *[(-9, 3)] * inputs, *[(0, 1)] * inputs, *[(-20, 20)] * entries]
        # A step in a direction or a bending does more than an equal one in a logarithm.
        units = np.repeat([2.0, 0.7, 0.2, 0.05], [len(_PRIORS[0]), inputs, inputs, entries])
        units[5:7] = 0.4

        def scaled_cost(vector: Array) -> tuple[float, Array]:
            cost, slope = self._cost(Parameters(vector * units, inputs))
            return cost, slope * units

        found = minimize(
            scaled_cost,
            np.clip(start.vector, *np.transpose(bounds)) / units,
            jac=True,
            method="L-BFGS-B",
            bounds=np.divide(bounds, units[:, None]),
            options={"maxiter": _STEPS, "maxfun": _STEPS + 15, "ftol": 1e-5, "maxcor": 20},
        )
        return Parameters(found.x * units, inputs, float(found.fun))

    def _cost(self, parameters: Parameters) -> tuple[float, Array]:
        """Minus the log posterior, with the amplitudes at their best; and its gradient."""
        own, (centre, width) = parameters.covariance, self._warp(parameters)
        x, (count, outputs) = self._plain + own.bending * self._bend, self._y.shape
        z, relative = own.stretched(x), (self._y - centre) / width
        square, inner = square_distances(z, z), x @ x.T / self.inputs
        np.fill_diagonal(square, 0.0)
        distance = own.rough_rate * np.sqrt(square)
        smooth, decay = np.exp(np.maximum(-0.5 * square, -60.0)), own.rough * np.exp(-distance)
        rough, linear, quadratic = (
            (1 + distance) * decay,
            own.linear * inner,
            own.quadratic * inner**2,
        )
        covariance = smooth + rough + linear + quadratic + LEVEL_VARIANCE
        covariance.flat[:: count + 1] += own.noise
        warped = np.arcsinh(relative)
        kriging = Kriging(covariance, warped - warped.mean(axis=0))
        variances = np.maximum(kriging.misfit / count, 1e-30)
        cost = (count * np.log(variances).sum() + outputs * kriging.log_determinant) / 2
        cost += np.sum(np.log(width) + np.log1p(relative**2) / 2)

        # Back from the covariance matrix, through the distances, to each parameter.
        pull = kriging.weights / variances
        by_entry = (outputs * kriging.precision - pull @ kriging.weights.T) / 2
        by_rough_square = by_entry * decay * (-(own.rough_rate**2) / 2)
        by_square = by_rough_square - by_entry * smooth / 2
        by_z = 4 * (by_square.sum(axis=1)[:, None] * z - by_square @ z)
        by_own, by_along = by_z[:, : self.inputs], by_z[:, self.inputs :]
        by_x = by_own * own.rates + by_along @ own.directions.T
        by_x += 2 * (by_entry * (own.linear + 2 * own.quadratic * inner)) @ x / self.inputs
        by_relative = (pull - pull.mean(axis=0)) / np.hypot(1, relative)
        by_relative += relative / (1 + relative**2)
        by_numbers = [
            np.vdot(by_entry, rough),
            2 * np.vdot(by_rough_square, square),
            np.vdot(by_entry, linear),
            np.vdot(by_entry, quadratic),
            own.noise * np.trace(by_entry),
            -self._warps * by_relative.sum() / width,
            self._warps * (relative.size - np.vdot(by_relative, relative)),
        ]
        by_rates, by_bending = np.sum(by_own * x, 0) * own.rates, np.sum(by_x * self._bend, 0)
        slope = np.concatenate([by_numbers, by_rates, by_bending, (x.T @ by_along).ravel()])
        prior_cost, prior_slope = _prior_cost(parameters)
        return float(cost + prior_cost), slope + prior_slope


def _prior_cost(parameters: Parameters) -> tuple[float, Array]:
    """Rates and bendings are pulled toward their own means, and the rates' mean only weakly."""
    numbers, rates, bending, directions = parameters.parts
    overall = (rates.mean() - _usual_log_rate(parameters.inputs)) / 1.5
    pieces = [
        (numbers - _PRIORS[0], _PRIORS[1]),
        (rates - rates.mean(), _RATE_DEVIATION),
        (bending - bending.mean(), _BENDING_DEVIATION),
        (directions.ravel(), _DIRECTION_DEVIATION),
    ]
    slopes = [offset / deviation**2 for offset, deviation in pieces]
    cost = sum(offset @ slope for (offset, _), slope in zip(pieces, slopes, strict=True))
    slopes[1] = slopes[1] + overall / 1.5 / len(rates)
    return float(cost + overall**2) / 2, np.concatenate(slopes)

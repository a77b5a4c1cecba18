"""One end of each box's image as an ordinary limit state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_reliability.sampling.problem import GRADIENT_COST, Array
from pymc_reliability.sampling.random_sets.images import GREATEST, LEAST, Imager, Images, Request

_WALK_STEPS = 5
_FARTHEST = 8.0


class ImageLimitState:
    """The least or the greatest g over the box that each row picks.

    Boxes differ in cost, but an estimator plans in rows. So it is told of the work in units of
    ``price`` evaluations, as ``spent``, and never of more than one unit for a row. A dear batch
    overdraws, by ``reserve`` evaluations at most, and cheaper ones pay that back. ``used`` is the
    true count, and ``report`` hears of the part of it that the estimator does not report.
    """

    in_process = True

    def __init__(
        self, imager: Imager, side: int, price: int, reserve: float, report: Callable[[int], None]
    ) -> None:
        self.imager, self.side, self.price, self.reserve = imager, side, price, reserve
        self.dim, self.report = imager.function.dim, report
        self.spent = self.used = 0
        self.boxes = self.failed = self.unresolved = 0

    def _account(self, rows: int, units: int, evaluations: int) -> None:
        self.boxes += rows
        self.used += evaluations
        charged = min(max(-(-self.used // self.price) - self.spent, 1), units)
        self.spent += charged
        self.report(evaluations - charged)

    def _images(self, u: Array, units: int, extra: int = 0) -> Images:
        # Half of what is left, so that no one batch leaves the later ones without.
        credit = (self.reserve + self.price * self.spent - self.used) / 2
        images = self.imager(u, self.side, Request(self.price * units - extra + credit))
        self._account(len(u), units, images.evaluations + extra)
        self.failed += int(np.count_nonzero((images.value <= 0) | images.unresolved))
        self.unresolved += int(np.count_nonzero(images.unresolved))
        return images

    def __call__(self, u: Array) -> Array:
        return self._images(u, len(u)).value if len(u) else np.empty(0)

    @property
    def has_gradient(self) -> bool:
        return self.imager.function.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        function, units = self.imager.function, GRADIENT_COST * len(u)
        if not len(self.imager.free):
            self._account(len(u), units, units)
            value, slope = function.value_and_gradient(u, self.imager.corner(len(u), self.side))
            return value, slope
        images = self._images(u, units, extra=units)
        return images.value, function.value_and_gradient(u, images.at)[1]

    def describe(self, u: Array) -> str:
        at = self.imager(u[None], self.side, Request()).at[0]
        return self.imager.function.describe(u, at)


@dataclass(frozen=True)
class Trial:
    """What a few boxes cost, for each side, and the share of them left unresolved."""

    cost: dict[int, int]
    unresolved: float
    evaluations: int


def _walk_to_limit(
    rng: np.random.Generator, imager: Imager, side: int, steps: int
) -> tuple[Array, int]:
    """A few Newton steps toward the nearest point where a rough image is 0, and their cost."""
    function, evaluations = imager.function, 0
    u = 0.1 * rng.standard_normal((1, function.dim))
    for _ in range(steps if function.dim and function.has_gradient else 0):
        rough = imager(u, side, Request(imager.least_cost, threshold=side * np.inf))
        value, slope = function.value_and_gradient(u, rough.at)
        evaluations += rough.evaluations + GRADIENT_COST
        with np.errstate(all="ignore"):
            moved = slope * (np.sum(slope * u) - value) / np.sum(slope**2)
        if not np.isfinite(moved).all():
            break
        u = moved * min(1.0, _FARTHEST / max(float(np.linalg.norm(moved)), 1.0))
    return u[0], evaluations


def try_out(rng: np.random.Generator, imager: Imager, rows: int, allowance: float) -> Trial:
    """Measure the cost of boxes that lie as near the threshold as an estimator's samples do."""
    least = imager.least_cost
    if not rows or 8 * least * rows > allowance:
        return Trial(dict.fromkeys((LEAST, GREATEST), 2 * least), 0.0, 0)
    cost, unresolved, evaluations = {}, 0.0, 0
    for side in (LEAST, GREATEST):
        centre, walked = _walk_to_limit(rng, imager, side, min(_WALK_STEPS, rows // 3))
        u = centre + rng.standard_normal((rows, len(centre)))
        rough = imager(u, side, Request(least * rows, threshold=side * np.inf))
        values = np.nan_to_num(rough.value, posinf=0.0, neginf=0.0)
        offsets = np.linspace(-0.6, 0.6, 2 * (rows // 2) + 2)[:rows] * np.std(values)
        request = Request(allowance / 2 - rough.evaluations - walked, threshold=values + offsets)
        close = imager(u, side, request)
        # Too high a cost only makes an estimator plan smaller stages; too low leaves boxes open.
        cost[side] = least + int(np.ceil(1.4 * max(close.evaluations / rows - least, 0)))
        unresolved += float(close.unresolved.mean()) / 2
        evaluations += walked + rough.evaluations + close.evaluations
    return Trial(cost, unresolved, evaluations)


def contradicted(rng: np.random.Generator, imager: Imager, rows: int) -> tuple[Array, int]:
    """The declared directions that a few boxes show to be wrong, and the evaluations taken."""
    function, declared = imager.function, np.flatnonzero(imager.directions)
    u = np.repeat(2 * rng.standard_normal((rows, function.dim)), len(declared) + 1, axis=0)
    t = np.repeat(rng.random((rows, 1, function.width)), len(declared) + 1, axis=1)
    t[:, 1 + np.arange(len(declared)), declared] = t[:, 0, declared] < 0.5
    g = function(u, t.reshape(len(u), function.width)).reshape(rows, len(declared) + 1)
    expected = imager.directions[declared] * np.where(t[:, 0, declared] < 0.5, 1, -1)
    with np.errstate(invalid="ignore"):
        noise = 1e-9 * np.abs(g).max(axis=1, keepdims=True)
        wrong = expected * (g[:, 1:] - g[:, :1]) < -noise
    return declared[wrong.any(axis=0)], len(u)

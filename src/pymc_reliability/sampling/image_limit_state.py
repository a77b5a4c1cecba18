"""One end of each box's image as an ordinary limit state."""

from dataclasses import dataclass

import numpy as np

from pymc_reliability.sampling.images import GREATEST, LEAST, Imager, Images, Request
from pymc_reliability.sampling.problem import GRADIENT_COST, Array


class ImageLimitState:
    """The least or the greatest g over the box that each row picks.

    Boxes differ in cost, but estimators plan with one ``cost`` for a row. So a batch may overdraw
    by up to ``reserve`` evaluations, and cheaper batches pay that back. ``spent`` is what the
    estimator has been told of, and ``used`` the truth.
    """

    in_process = True

    def __init__(self, imager: Imager, side: int, cost: int, reserve: float) -> None:
        self.imager, self.side, self.cost, self.reserve = imager, side, cost, reserve
        self.dim = imager.function.dim
        self.spent = self.used = 0
        self.boxes = self.failed = self.unresolved = 0

    @property
    def overdraft(self) -> int:
        return self.used - self.spent

    def _images(self, u: Array, per_row: int, extra: int = 0) -> Images:
        # Half of what is left, so that no one batch leaves the later ones without.
        allowance = (per_row - extra) * len(u) + (self.reserve - self.overdraft) / 2
        images = self.imager(u, self.side, Request(allowance))
        self.used += images.evaluations + extra * len(u)
        self.spent = min(self.used, self.spent + per_row * len(u))
        self.boxes += len(u)
        self.failed += int(np.count_nonzero((images.value <= 0) | images.unresolved))
        self.unresolved += int(np.count_nonzero(images.unresolved))
        return images

    def __call__(self, u: Array) -> Array:
        return self._images(u, self.cost).value if len(u) else np.empty(0)

    @property
    def has_gradient(self) -> bool:
        return self.imager.function.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        function = self.imager.function
        if not len(self.imager.free):
            t = self.imager.corner(len(u), self.side)
            self.used += GRADIENT_COST * len(u)
            self.spent += GRADIENT_COST * len(u)
            self.boxes += len(u)
            value, slope = function.value_and_gradient(u, t)
            return value, slope
        images = self._images(u, GRADIENT_COST * self.cost, GRADIENT_COST)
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


def try_out(rng: np.random.Generator, imager: Imager, rows: int, allowance: float) -> Trial:
    """Measure the cost of boxes that lie as near the threshold as an estimator's samples do."""
    least = imager.least_cost
    if not rows or 4 * least * rows > allowance:
        return Trial(dict.fromkeys((LEAST, GREATEST), 2 * least), 0.0, 0)
    u = rng.standard_normal((rows, imager.function.dim))
    cost, unresolved, evaluations = {}, 0.0, 0
    for side in (LEAST, GREATEST):
        rough = imager(u, side, Request(least * rows, threshold=side * np.inf))
        values = np.nan_to_num(rough.value, posinf=0.0, neginf=0.0)
        offsets = np.linspace(-0.7, 0.7, 2 * (rows // 2) + 2)[:rows] * np.std(values)
        request = Request(allowance / 2 - rough.evaluations, threshold=values + offsets)
        close = imager(u, side, request)
        cost[side] = max(int(np.ceil(1.2 * close.evaluations / rows)), least)
        unresolved += float(close.unresolved.mean()) / 2
        evaluations += rough.evaluations + close.evaluations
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

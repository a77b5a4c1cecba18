"""One end of each box's image as an ordinary limit state."""

from collections.abc import Callable

import numpy as np

from pymc_reliability.analyses.random_sets.images.range_bounding import (
    ImageRequest,
    Images,
    RangeBounder,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.limit_state import FunctionLimitState, LimitState, SearchHints
from pymc_reliability.core.problem import GRADIENT_COST
from pymc_reliability.core.system import ONE_MODE, System


class ImageLimitState(LimitState):
    """The least or the greatest g over the box that each row picks.

    Boxes differ in cost, but an estimator plans in rows. So it is told of the work in units of
    ``evals_per_box`` evaluations, as ``spent``, and never of more than one unit for a row. A dear
    batch overdraws, by ``reserved_evals`` at most, and cheaper ones pay that back. ``used`` is the
    true count, and ``report`` hears of the part of it that the estimator does not report.
    """

    def __init__(
        self,
        bounder: RangeBounder,
        side: int,
        evals_per_box: int,
        reserved_evals: float,
        report: Callable[[int], None],
    ) -> None:
        self.bounder, self.side, self.report = bounder, side, report
        self.evals_per_box, self.reserved_evals = evals_per_box, reserved_evals
        self._spent = self.used = 0
        self.boxes = self.failed = self.unresolved = 0

    @property
    def dim(self) -> int:
        return self.bounder.function.dim

    @property
    def law(self) -> InputLaw:
        return self.bounder.function.at_centres.law

    @property
    def system(self) -> System:
        return ONE_MODE  # its modes may fail at different places in one box

    @property
    def hints(self) -> SearchHints:
        """The states and the branches of g at the centre of each box."""
        hints = self.bounder.function.at_centres.hints
        return SearchHints(branches=hints.branches, states=hints.states)

    @property
    def spent(self) -> int:
        return self._spent

    @property
    def in_process(self) -> bool:
        return True

    def _account(self, rows: int, units: int, evaluations: int) -> None:
        self.boxes += rows
        self.used += evaluations
        charged = min(max(-(-self.used // self.evals_per_box) - self.spent, 1), units)
        self._spent += charged
        self.report(evaluations - charged)

    def _images(self, u: Array, units: int, extra: int = 0) -> Images:
        # Half of what is left, so that no one batch leaves the later ones without.
        credit = (self.reserved_evals + self.evals_per_box * self.spent - self.used) / 2
        images = self.bounder(
            u, self.side, ImageRequest(self.evals_per_box * units - extra + credit)
        )
        self._account(len(u), units, images.evaluations + extra)
        self.failed += int(np.count_nonzero((images.value <= 0) | images.unresolved))
        self.unresolved += int(np.count_nonzero(images.unresolved))
        return images

    def __call__(self, u: Array) -> Array:
        return self._images(u, len(u)).value if len(u) else np.empty(0)

    @property
    def has_gradient(self) -> bool:
        return self.bounder.function.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        function, units = self.bounder.function, GRADIENT_COST * len(u)
        if not len(self.bounder.free):
            self._account(len(u), units, units)
            value, slope = function.value_and_gradient(u, self.bounder.corner(len(u), self.side))
            return value, slope
        images = self._images(u, units, extra=units)
        return images.value, function.value_and_gradient(u, images.at)[1]

    def plain_near(self, u: Array) -> LimitState:
        """g at the place in its box where the nearest of these rows has its extreme."""
        function, places = self.bounder.function, self.bounder(u, self.side, ImageRequest()).at
        halves = np.sum(u**2, axis=1) / 2
        return FunctionLimitState(
            lambda rows: function(rows, places[np.argmax(rows @ u.T - halves, axis=1)]),
            self.dim,
            self.law,
        )

    def describe(self, u: Array) -> str:
        at = self.bounder(u[None], self.side, ImageRequest()).at[0]
        return self.bounder.function.describe(u, at)

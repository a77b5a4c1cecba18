"""A posterior as a set of draws, among which the rows of u pick."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.laws.draw_error import (
    Support,
    beyond_the_draws,
    concentration,
    with_draw_error,
)
from pymc_reliability.analyses.calibration.laws.picking import Atoms, Picker
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.input_law import Aim, InputLaw
from pymc_reliability.estimators.enumeration import ENUMERATION


class DrawsLaw(InputLaw):
    """The law of the draws themselves. Subclasses say what error their being few brings."""

    has_draws = True

    def __init__(self, whitening: Whitening, atoms: Atoms) -> None:
        self.picker, self.columns = Picker(whitening, atoms), whitening.columns + 1

    @property
    def is_weighted(self) -> bool:
        return bool(len(self.picker.axes.sd)) or self.picker.whitening.has_modes

    def log_weights(self, u: Array) -> Array:
        return self.picker.pick(u)[1]

    def placed(self, u: Array) -> Array:
        return self.picker.placed(u)

    def draw(self, rng: np.random.Generator, size: int, dim: int) -> Array:
        return self.picker.draw(rng, size, dim)

    def uneven_directions(self, dim: int) -> Array:
        return self.picker.axes.rows if len(self.picker.axes.rows) else np.empty((0, dim))

    def aimed(self, rng: np.random.Generator, aim: Aim, budget: Budget) -> Self:
        return self._with(self.picker.atoms, aim)

    def _with(self, atoms: Atoms, aim: Aim) -> Self:
        law = copy.copy(self)
        law.picker = Picker(self.picker.whitening, atoms, aim)
        return law

    def behind(
        self, rng: np.random.Generator, points: Sequence[DesignPoint], size: int, dim: int
    ) -> tuple[Array, Array]:
        return self.picker.behind(rng, points, size, dim)

    def concluded(self, rng: np.random.Generator, estimate: Estimate, budget: Budget) -> Estimate:
        # A design point is that of the Gaussian which stood in for the draws.
        sample = replace(estimate.sample, u=self.placed(estimate.sample.u))
        return replace(estimate, sample=sample, design_points=())


class GivenDraws(DrawsLaw):
    """Equally likely draws that are all there is.

    ``efficiency`` gives the effective share of their chains for one number by draw. Without it,
    pf is wanted for these very draws, and their being few is no error.
    """

    def __init__(
        self, whitening: Whitening, thetas: Array, efficiency: Callable[[Array], float] | None
    ) -> None:
        masses = np.full(len(thetas), 1 / len(thetas))
        super().__init__(whitening, Atoms(*whitening.located(thetas), masses))
        self._efficiency = efficiency

    def every_draw(self) -> Array:
        return self.picker.whitening.lifted(self.picker.atoms.z, self.columns)

    def concluded(self, rng: np.random.Generator, estimate: Estimate, budget: Budget) -> Estimate:
        if self._efficiency is not None:
            estimate = self._with_error(rng, estimate, self._efficiency)
        return super().concluded(rng, estimate, budget)

    def _with_error(
        self, rng: np.random.Generator, estimate: Estimate, efficiency: Callable[[Array], float]
    ) -> Estimate:
        sample, z = estimate.sample, self.picker.atoms.z
        if not len(sample):
            return beyond_the_draws(rng, estimate, len(z))
        if estimate.method == ENUMERATION:
            carried = sample.n_families / (sample.ess * len(z))
            severity = np.bincount(sample.family, sample.weight / sample.pf, len(z))
        else:
            draws = self.picker.pick(sample.u)[0]
            carried, severity = concentration(sample, draws), z @ (sample.weight @ z[draws])
            severity = severity / sample.pf
        support = Support(len(z), carried, efficiency(severity))
        note = (
            f"cov is the simulation's error. The interval adds that of using {len(z):,} draws, a "
            f"c.o.v. of {support.cov:.2g}; about {support.effective:,.0f} of them carry pf."
        )
        return replace(with_draw_error(rng, estimate, support), notes=(*estimate.notes, note))

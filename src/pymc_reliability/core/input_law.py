"""The law of u: standard normal, with whatever the evidence's change of coordinates leaves over."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample


class Aim(NamedTuple):
    """Where a search found failure. The rows of ``directions`` span those that matter most.

    A law must leave the ``fixed_columns`` of a row as they are, since its sampler has set them.
    """

    directions: Array
    points: Sequence[DesignPoint] = ()
    fixed_columns: Sequence[int] = ()


class InputLaw:
    """The standard normal law. Subclasses differ from it in the leading ``columns`` of u.

    Every search takes u to be standard normal. Whoever samples draws rows as if it were,
    evaluates g where they are :meth:`placed`, and multiplies by their :meth:`log_weights`.
    """

    columns = 0
    # Whether it is made of draws, among which it must be told where to look.
    has_draws = False
    # The c.o.v. of what scales all the weights alike, or else an allowance for it.
    shared_cov = 0.0
    # Whether it keeps accounts that a copy in another process would lose.
    in_process = False

    @property
    def is_standard_normal(self) -> bool:
        return not self.columns

    @property
    def is_weighted(self) -> bool:
        return False

    def log_weights(self, u: Array) -> Array:
        """Its density over the standard normal's, by row."""
        return np.zeros(len(u))

    def weights(self, u: Array) -> Array:
        return np.exp(np.minimum(self.log_weights(u), 300.0))

    def placed(self, u: Array) -> Array:
        return u

    def draw(self, rng: np.random.Generator, size: int, dim: int) -> Array:
        """Rows that need no weights, as the first states of Markov chains."""
        return rng.standard_normal((size, dim))

    def uneven_directions(self, dim: int) -> Array:
        """Orthonormal rows along which the weights vary so much that a proposal must follow."""
        return np.empty((0, dim))

    def aimed(self, rng: np.random.Generator, aim: Aim, budget: Budget) -> "InputLaw":
        """The same law, in a form in which a sampler can steer toward these failures."""
        return self

    def behind(
        self, rng: np.random.Generator, points: Sequence[DesignPoint], size: int, dim: int
    ) -> tuple[Array, Array]:
        """Weighted rows behind the points' tangent planes, if it can draw them itself."""
        return np.empty((0, dim)), np.empty(0)

    def every_draw(self) -> Array | None:
        """Its own columns for each draw, placed, if they are equally likely and all there is."""
        return None

    def extend(self, rng: np.random.Generator, sample: FailureSample, budget: Budget) -> bool:
        """Make more draws if too few carry ``sample``, and return whether it has."""
        return False

    def concluded(self, rng: np.random.Generator, estimate: Estimate, budget: Budget) -> Estimate:
        """``estimate`` with its rows placed, and with the law's own errors and doubts."""
        return estimate


STANDARD_NORMAL = InputLaw()

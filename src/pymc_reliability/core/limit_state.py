"""A limit state: g as a function of rows of independent standard normals. Failure is g ≤ 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.input_law import STANDARD_NORMAL, InputLaw
from pymc_reliability.core.states import NO_STATES, Events, States
from pymc_reliability.core.system import ONE_MODE, System


class Branches(ABC):
    """The places where g takes another branch. At each, a smooth margin changes its sign."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def margins(self, u: Array, which: Array) -> tuple[Array, Array]:
        """For each row, the margin numbered ``which`` and its gradient."""

    @abstractmethod
    def normal_between(self, a: Array, b: Array) -> Array | None:
        """The gradient of a margin whose branch differs at two neighbouring points."""


@dataclass(frozen=True)
class SearchHints:
    """What is known of g before a search for failure begins.

    The search should also begin at each row of ``starts``, and at the design point of each of
    ``modes``, which are limit states of the same u. ``design_points`` need no search. g is
    ``cheap`` if it runs no solver and no loop. ``least_within`` takes the lower and upper corners
    of boxes of u, and gives a value that g cannot fall below in each. ``events`` takes
    a function that draws ordinary rows of u.
    """

    starts: Sequence[Array] | Array = ()
    modes: Sequence["LimitState"] = ()
    design_points: Sequence[DesignPoint] = ()
    branches: Branches | None = None
    states: States = NO_STATES
    events: Callable[[Callable[[], Array]], Events] = lambda _: Events()
    # The columns of each array of inputs.
    arrays: Sequence[slice] = ()
    # For rows of u, each input in its own units, or its score where it has none by itself.
    values: Callable[[Array], Array] | None = None
    cheap: bool = False
    least_within: Callable[[Array, Array], Array] | None = None


class LimitState(ABC):
    """All that an estimator may ask of g.

    What the graph and the evidence know has no default, so no subclass can drop it in silence.
    """

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @abstractmethod
    def __call__(self, u: Array) -> Array: ...

    @property
    @abstractmethod
    def law(self) -> InputLaw: ...

    @property
    @abstractmethod
    def system(self) -> System: ...

    @property
    @abstractmethod
    def hints(self) -> SearchHints: ...

    @property
    def has_gradient(self) -> bool:
        """Whether :meth:`value_and_gradient` works. If not, differences are used."""
        return False

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def describe(self, u: Array) -> str:
        """One point, as an error message shows it."""
        return f"u = {u}"

    @property
    def spent(self) -> int | None:
        """A running total of evaluations, where a row may take other than one."""
        return None

    @property
    def most_evals_per_row(self) -> int:
        return 1

    @property
    def in_process(self) -> bool:
        """Whether it keeps accounts that a copy in another process would lose."""
        return False

    def plain_near(self, u: Array) -> "LimitState":
        """One that is much the same near these rows, and evaluates g just once for each row."""
        return self


class FunctionLimitState(LimitState):
    """A plain vectorised function as a limit state, of which nothing more is known."""

    def __init__(
        self, function: Callable[[Array], Array], dim: int, law: InputLaw = STANDARD_NORMAL
    ) -> None:
        self._function, self._dim, self._law = function, dim, law

    @property
    def dim(self) -> int:
        return self._dim

    def __call__(self, u: Array) -> Array:
        return self._function(u)

    @property
    def law(self) -> InputLaw:
        return self._law

    @property
    def system(self) -> System:
        return ONE_MODE

    @property
    def hints(self) -> SearchHints:
        return SearchHints()


class Derived(LimitState):
    """Base of limit states that are computed from another, ``inner``, but fail elsewhere."""

    inner: LimitState

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def law(self) -> InputLaw:
        return self.inner.law

    @property
    def spent(self) -> int | None:
        return self.inner.spent

    @property
    def most_evals_per_row(self) -> int:
        return self.inner.most_evals_per_row

    @property
    def in_process(self) -> bool:
        return self.inner.in_process


class Wrapper(Derived):
    """Base of limit states that are ``inner`` in all that they do not override."""

    def __call__(self, u: Array) -> Array:
        return self.inner(u)

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        return self.inner.value_and_gradient(u)

    def describe(self, u: Array) -> str:
        return self.inner.describe(u)

    @property
    def system(self) -> System:
        return self.inner.system

    @property
    def hints(self) -> SearchHints:
        return self.inner.hints


@dataclass(frozen=True)
class NanAs(Wrapper):
    """A limit state that has ``value`` wherever another is NaN."""

    inner: LimitState
    value: float

    def __call__(self, u: Array) -> Array:
        g = self.inner(u)
        return np.where(np.isnan(g), self.value, g)

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        g, slope = self.inner.value_and_gradient(u)
        undefined = np.isnan(g)
        return np.where(undefined, self.value, g), np.where(undefined[:, None], 0.0, slope)

    @property
    def system(self) -> System:
        return self.inner.system.with_nan_as(self.value)

    @property
    def hints(self) -> SearchHints:
        hints = self.inner.hints
        return replace(hints, modes=[NanAs(mode, self.value) for mode in hints.modes])


@dataclass(frozen=True)
class UnderLaw(Wrapper):
    """The same function, of a u that has another law."""

    inner: LimitState
    other: InputLaw

    @property
    def law(self) -> InputLaw:
        return self.other


def as_searched(limit_state: LimitState) -> LimitState:
    """As a search sees it: of standard normals, and safe where those leave the posterior."""
    if limit_state.law.is_standard_normal:
        return limit_state
    return UnderLaw(NanAs(limit_state, np.inf), STANDARD_NORMAL)


class OverRanges(FunctionLimitState):
    """g(u, t), with further inputs that spread t from ``lower`` to ``upper``, most at the ends."""

    def __init__(
        self,
        function: Callable[[Array, Array], Array],
        own_dim: int,
        law: InputLaw,
        lower: Array,
        upper: Array,
    ) -> None:
        def g(u: Array) -> Array:
            share = (1 + np.tanh(u[:, own_dim:])) / 2
            return function(u[:, :own_dim], lower + share * (upper - lower))

        super().__init__(g, own_dim + len(lower), law)
        self.own_dim = own_dim

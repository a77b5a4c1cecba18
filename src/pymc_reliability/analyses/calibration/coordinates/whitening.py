"""The parameters θ of a posterior as a function of the first columns of u."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.special import logsumexp, ndtri

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.coordinates.warp import WarpedFrame
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.states import States

# A lighter mode is given this share, so that its state lies within a search's reach.
_LEAST_SHARE = 1e-15


@dataclass(frozen=True)
class Whitening:
    """θ from standard normal scores z, by one of ``frames`` for each mode of the posterior.

    The scores are the first columns of u, or their products with the orthonormal rows of
    ``basis``. Where there are several modes, the next column picks one by its ``masses``, which
    must fall.
    """

    frames: tuple[Frame | WarpedFrame, ...]
    masses: tuple[float, ...] = (1.0,)
    basis: Array | None = None

    @classmethod
    def identity(cls, size: int, basis: Array | None) -> "Whitening":
        return cls((Frame(np.zeros(size), np.ones(size)),), basis=basis)

    @property
    def size(self) -> int:
        return self.frames[0].size

    @property
    def width(self) -> int:
        """The columns that the scores are read from."""
        return self.size if self.basis is None else self.basis.shape[1]

    @property
    def has_modes(self) -> bool:
        return len(self.frames) > 1

    @property
    def columns(self) -> int:
        return self.width + self.has_modes

    @property
    def is_by_column(self) -> bool:
        return not self.has_modes and self.basis is None and self.frames[0].is_by_column

    @cached_property
    def shares(self) -> Array:
        shares = np.maximum(np.divide(self.masses, sum(self.masses)), _LEAST_SHARE)
        return np.asarray(shares / shares.sum())

    @cached_property
    def mode_cuts(self) -> Array:
        """Light modes lie in the upper tail of their column, where scores are accurate."""
        return np.asarray(-ndtri(np.cumsum(self.shares[::-1])[-2::-1]))

    def scores(self, u: Array) -> Array:
        return u[:, : self.width] if self.basis is None else u[:, : self.width] @ self.basis.T

    def modes(self, u: Array) -> Array:
        if not self.has_modes:
            return np.zeros(len(u), dtype=int)
        return np.searchsorted(self.mode_cuts, u[:, self.width])

    def lifted(self, z: Array, dim: int) -> Array:
        """Rows of u that have these scores, and are 0 in every other direction."""
        u = np.zeros((len(z), dim))
        u[:, : self.width] = z if self.basis is None else z @ self.basis
        return u

    def with_scores(self, u: Array, z: Array) -> Array:
        if self.basis is None:
            return np.hstack([z, u[:, self.width :]])
        return u + self.lifted(z - self.scores(u), u.shape[1])

    def in_modes(self, rng: np.random.Generator, u: Array, modes: Array) -> Array:
        """``u``, changed in place so that each row picks its mode."""
        if self.has_modes:
            states = States(np.zeros(1, dtype=int), (self.mode_cuts,))
            u[:, self.width] = states.scores(modes, rng.uniform(1e-9, 1 - 1e-9, len(u)))
        return u

    def thetas(self, z: Array, modes: Array) -> Array:
        thetas = np.empty(z.shape)
        for k, frame in enumerate(self.frames):
            thetas[modes == k] = frame.placed(z[modes == k])
        return thetas

    def moved(self, u: Array) -> Array:
        """The columns that the scores are read from, with θ in the place of the scores."""
        return self.with_scores(u[:, : self.width], self.thetas(self.scores(u), self.modes(u)))

    def _by_mode(self, thetas: Array) -> tuple[Array, Array]:
        """By mode and by row: the scores, and the log of the density times the mode's share."""
        z = np.array([frame.standardised(thetas) for frame in self.frames])
        logs = np.array([frame.log_density(own) for frame, own in zip(self.frames, z, strict=True)])
        return z, logs + np.log(self.shares)[:, None]

    def log_density(self, z: Array, thetas: Array) -> Array:
        """That of θ where u is standard normal, at rows of scores with their θ."""
        if self.has_modes:
            return np.asarray(logsumexp(self._by_mode(thetas)[1], axis=0))
        return self.frames[0].log_density(z)

    def located(self, thetas: Array) -> tuple[Array, Array]:
        """The scores of each row in the mode that suits it best, and that mode."""
        z, logs = self._by_mode(thetas)
        modes = logs.argmax(axis=0)
        return z[modes, np.arange(len(thetas))], modes

    def graph(self, u: Variable, first: Variable) -> Variable:
        """θ as an expression, where ``first`` is the slice of ``u`` that the scores are read from.

        With a basis, it is those columns with θ in the place of the scores.
        """
        z = first if self.basis is None else pt.dot(first, self.basis.T)
        placed = [frame.graph(z) for frame in self.frames]
        theta = placed[0]
        for cut, own in zip(self.mode_cuts, placed[1:], strict=True):
            theta = pt.switch(u[self.width] > cut, own, theta)
        moved = theta if self.basis is None else first + pt.dot(theta - z, self.basis)
        return pt.specify_shape(moved, (self.width,))

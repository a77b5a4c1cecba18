"""The covariance of a field between its points."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction, evaluate
from pymc_reliability.graph.traversal import is_constant
from pymc_reliability.inputs.wording import call_text, text_of

# Points that fill less of their grid than this are treated as scattered.
_LEAST_FILL = 0.25


class Grid(NamedTuple):
    """Evenly spaced axes, and each point's ``cells`` along them."""

    shape: tuple[int, ...]
    spacing: Array
    cells: Array

    @classmethod
    def under(cls, points: Array) -> "Grid | None":
        spacing, cells = [], []
        for column in (points - points.min(axis=0)).T:
            gaps = np.diff(np.unique(column))
            gaps = gaps[gaps > 1e-9 * column.max()]
            step = column.max() / np.round(column.max() / gaps.min()) if len(gaps) else 1.0
            spacing.append(step)
            cells.append(np.round(column / step))
            if np.abs(column / step - cells[-1]).max() > 1e-4:
                return None
        shape, places = tuple(int(each.max()) + 1 for each in cells), np.stack(cells, axis=1)
        is_sparse = len(points) < _LEAST_FILL * prod(shape)
        if is_sparse or len(np.unique(places, axis=0)) < len(points):
            return None
        return cls(shape, np.array(spacing), places.astype(int))

    def lags(self, shape: tuple[int, ...], wrapped: bool) -> Array:
        """From the first cell to each cell of a grid of this shape, perhaps closed into rings."""
        axes = [np.arange(n) for n in shape]
        axes = [np.minimum(i, len(i) - i) for i in axes] if wrapped else axes
        return (
            np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape)) * self.spacing
        )


@dataclass(frozen=True)
class Covariance:
    """``between`` takes two arrays of the points' numbers. ``at_lags`` needs a ``grid``."""

    variance: Array
    between: Callable[[Array, Array], Array]
    grid: Grid | None = None
    at_lags: Callable[[Array], Array] | None = None


def is_stationary(kernel: Any) -> bool:
    if isinstance(kernel, gp.Combination):
        return all(map(is_stationary, kernel._factor_list))
    if isinstance(kernel, gp.Exponentiated):
        return is_stationary(kernel.kernel)
    if isinstance(kernel, gp.BaseCovariance):
        return isinstance(kernel, gp.Stationary | gp.Constant | gp.WhiteNoise)
    return np.ndim(kernel) == 0


def kernel_text(kernel: Any) -> str:
    if isinstance(kernel, gp.Combination):
        joint = " + " if isinstance(kernel, gp.Add) else " * "
        return f"({joint.join(map(kernel_text, kernel._factor_list))})"
    if isinstance(kernel, gp.BaseCovariance):
        return call_text(type(kernel).__name__, ls=getattr(kernel, "ls", None))
    return text_of(kernel)


def split_scale(kernel: Any) -> tuple[Variable | None, Any]:
    """A factor of model variables, which need not hold up the expansion; and the rest."""
    factors = kernel._factor_list if isinstance(kernel, gp.Prod) else []
    scales = [x for x in factors if isinstance(x, Variable) and not (x.ndim or is_constant(x))]
    if not scales:
        return None, kernel
    return pt.mul(1.0, *scales), gp.Prod([x for x in factors if not any(x is s for s in scales)])


def at_lags(kernel: Any, lags: Array) -> Variable:
    """The first lag is 0. White noise shows only on the diagonal."""
    origin = np.zeros((1, lags.shape[1]))
    return kernel(origin, lags)[0][0].set(kernel(origin, diag=True)[0])


def fixed_covariance(kernel: Any, points: Array) -> Covariance:
    """For a kernel that holds no model variable."""
    ends = [pt.tensor(dtype="float64", shape=(None, points.shape[1])) for _ in range(2)]
    function = NumpyFunction(ends, [kernel(*ends)])
    variance = np.broadcast_to(evaluate([kernel(points, diag=True)])[0], len(points))

    def between(rows: Array, columns: Array) -> Array:
        block = function(points[rows], points[columns])[0]
        return np.where(rows[:, None] == columns, variance[rows, None], block)

    grid = Grid.under(points) if is_stationary(kernel) else None
    return Covariance(variance, between, grid, lambda lags: evaluate([at_lags(kernel, lags)])[0])

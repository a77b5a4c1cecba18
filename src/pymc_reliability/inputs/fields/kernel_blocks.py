"""A fixed kernel's covariance between any of the points, in the cheapest way that is right.

PyMC defines a kernel by its whole matrix. Most give any block of it from the block's own points.
One that holds an array, or a function of all the points, fails at that or gives other numbers.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.memory import require_memory
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction, evaluate

type Blocks = Callable[[Array, Array], Array]

# How a kernel refuses an input that it was not written for.
KERNEL_ERRORS = (
    ReliabilityError,
    ArithmeticError,
    AssertionError,
    AttributeError,
    IndexError,
    NotImplementedError,
    TypeError,
    ValueError,
)
_PROBES = 7
# PyMC adds a little to each distance, so a diagonal is not quite the variance.
_AGREEMENT = 1e-4
# PyTensor holds several steps of a kernel's formula at once.
COPIES_OF_MATRIX = 12


def values_of_kernel(kernel: Any, *points: Array, **options: Any) -> Array:
    return evaluate([pt.as_tensor(kernel(*points, **options))])[0]


def variance_and_blocks(kernel: Any, points: Array) -> tuple[Array, Blocks]:
    """The blocks are by the points' numbers, and need not be right on the diagonal."""
    variance = np.full(len(points), np.nan)
    with suppress(*KERNEL_ERRORS):
        variance = np.broadcast_to(values_of_kernel(kernel, points, diag=True), len(points))
    for way in (_compiled_once, _built_each_time):
        with suppress(*KERNEL_ERRORS):
            if _holds_in_parts(kernel, points, variance, between := way(kernel, points)):
                return variance, between
    matrix = _whole_matrix(kernel, points)
    if not agree(variance, np.diag(matrix)):
        variance = np.diag(matrix)
    return variance, lambda rows, columns: matrix[np.ix_(rows, columns)]


def _compiled_once(kernel: Any, points: Array) -> Blocks:
    ends = [pt.tensor(dtype="float64", shape=(None, points.shape[1])) for _ in range(2)]
    function = NumpyFunction(ends, [kernel(*ends)])
    return lambda rows, columns: function(points[rows], points[columns])[0]


def _built_each_time(kernel: Any, points: Array) -> Blocks:
    """For one that needs numbers, as ``Kron`` does."""
    return lambda rows, columns: values_of_kernel(kernel, points[rows], points[columns])


def _probes(size: int) -> Array:
    """The numbers of a few points, without the first and the last."""
    return np.unique(np.linspace(0, size - 1, _PROBES + 2)[1:-1].astype(int))


def agree(found: Array, expected: Array) -> bool:
    allowed = _AGREEMENT * np.abs(expected).max()
    return found.shape == expected.shape and bool(np.all(np.abs(found - expected) <= allowed))


def _holds_in_parts(kernel: Any, points: Array, variance: Array, between: Blocks) -> bool:
    rows = _probes(len(points))
    try:
        alone = values_of_kernel(kernel, points[rows])
    except KERNEL_ERRORS:  # white noise with a size for each point shows only on the diagonal
        alone = np.array(values_of_kernel(kernel, points[rows], points[rows]))
        np.fill_diagonal(alone, variance[rows])
    among_all = between(rows, np.arange(len(points)))[:, rows]
    np.fill_diagonal(among_all, variance[rows])
    return agree(among_all, alone)


def not_evaluable(points: Array, error: Exception) -> InputError:
    reason = str(error).strip().partition("\n")[0] or type(error).__name__
    return InputError(f"cov_func cannot be evaluated on these {len(points):,} points: {reason}")


def _whole_matrix(kernel: Any, points: Array) -> Array:
    size = len(points)
    cause = f"cov_func can only be evaluated on all {size:,} points at once"
    remedy = "For a standard deviation at each point, multiply the field by it instead."
    require_memory(COPIES_OF_MATRIX * size**2, cause, remedy)
    try:
        matrix = np.broadcast_to(values_of_kernel(kernel, points), (size, size))
    except KERNEL_ERRORS as error:
        raise not_evaluable(points, error) from error
    if np.isfinite(matrix).all() and not agree(matrix.T, matrix):
        raise InputError(
            "cov_func is not symmetric on these points. For a standard deviation at each point, "
            "multiply it by np.outer(sd, sd)."
        )
    return matrix

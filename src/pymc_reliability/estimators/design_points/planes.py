"""Design points from tangent planes: rows (normal, offset), failing at normal·u + offset ≤ 0."""

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint, Wedge

# Past this β, pf is 0 in floating point.
FARTHEST = 40.0
_PARALLEL = 0.999


def nearest_failure(planes: Array) -> Array | None:
    """The shortest u behind every plane (Lawson and Hanson's least-distance programming)."""
    if not np.isfinite(planes).all():
        return None
    if len(planes) == 1:
        return -max(planes[0, -1], 0.0) * planes[0, :-1] if planes[0, -1] < FARTHEST else None
    from scipy.optimize import nnls  # slow to import

    matrix = np.vstack([-planes[:, :-1].T, planes[:, -1]])
    unit = np.zeros(len(matrix))
    unit[-1] = 1.0
    residual = matrix @ nnls(matrix, unit, maxiter=1000)[0] - unit
    return None if residual[-1] > -1 / FARTHEST**2 else -residual[:-1] / residual[-1]


def corner(u: Array, planes: Array) -> DesignPoint:
    """The design point where ``planes`` meet, with the shape of the failures behind it."""
    normals = -planes[planes @ np.append(u, 1.0) > -1e-6, :-1]
    # A flat face is met again and again, and must count once.
    normals = normals[~np.triu(normals @ normals.T > _PARALLEL, 1).any(axis=1)]
    inverse = np.linalg.pinv(normals, rcond=0.05)
    # The depth behind each plane is nearly exponential, at the rate of its multiplier.
    depths = 1 / (np.maximum(u @ inverse, 0.0) + 1.0)
    beta, wedge = (
        float(np.linalg.norm(u)),
        Wedge(u, (inverse * depths).T, normals, np.full(len(normals), np.inf)),
    )
    return DesignPoint(u, u / beta, beta, True, wedge if len(wedge.spread[1]) > 1 else None)


def anchor(u: Array) -> DesignPoint:
    """A failure that stands in for a design point where none can be found."""
    beta = float(np.linalg.norm(u))
    return DesignPoint(u, u / max(beta, 1e-300), beta, converged=False)

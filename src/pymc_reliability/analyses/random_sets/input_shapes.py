"""What is known of a model's inputs, in a form that can be drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri

from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
from pymc_reliability.analyses.random_sets.exceedance import box_images
from pymc_reliability.analyses.random_sets.images.options import ImageOptions, calls_solver
from pymc_reliability.analyses.random_sets.nodes.focal_function import focal_function
from pymc_reliability.analyses.random_sets.nodes.pbox import PBoxRV
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.lookup import find_model, find_variable
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import is_random

# Enough boxes, and enough points along x, for steps not to show in a plot.
_BOXES = 4096
_POINTS = 1000


class Membership(NamedTuple):
    """The four corners of a trapezoid."""

    name: str
    points: Array


class CdfBounds(NamedTuple):
    """The lower and the upper CDF at each of ``x``."""

    name: str
    x: Array
    cdf: Array


def input_shapes(
    model: pm.Model | None, wanted: Sequence[Variable | str], most: int
) -> list[Membership | CdfBounds]:
    """One shape for each element of each variable."""
    model = find_model(model)
    variables = [find_variable(model, x) for x in wanted]
    elements = [(x, index) for x in variables for index in np.ndindex(shape_of(x))]
    if not 0 < len(elements) <= most:
        raise InputError(
            f"Give from 1 to {most} elements to show, not {len(elements)}. Index an array, as in "
            "x[:4]."
        )
    shapes: list[Membership | CdfBounds] = []
    for x, index in elements:
        name = (x.name or "x") + (str(list(index)) if index else "")
        points = x.owner.inputs[2:6] if x.owner and isinstance(x.owner.op, FuzzyRV) else None
        if points and not any(map(is_random, ancestors(points))):
            corners = [np.broadcast_to(point, shape_of(x))[index] for point in evaluate(points)]
            shapes.append(Membership(name, np.array(corners)))
        else:
            shapes.append(_cdf_bounds(model, x[index] if index else x, name))
    return shapes


def _cdf_bounds(model: pm.Model, x: Variable, name: str) -> CdfBounds:
    function = focal_function(model, x)
    if calls_solver(function):
        raise InputError(
            f"'{name}' comes from a black box. Use pmr.bounds with "
            'approach="random_set", and plot_exceedance.'
        )
    # A Latin hypercube, which for one random input is simply an even grid of levels.
    scores = np.tile(ndtri((np.arange(_BOXES) + 0.5) / _BOXES), (function.dim, 1))
    u = np.random.default_rng(0).permuted(scores, axis=1).T
    ends = np.sort(box_images(ImageOptions().bounder(function), u, np.inf)[0], axis=1)
    low, high = np.quantile(ends[np.isfinite(ends)], [0.002, 0.998])
    inner = ends[(ends > low) & (ends < high)]
    if function.graph.nodes == [x] and isinstance(x.owner.op, PBoxRV) and len(inner):
        # The end intervals of a discretised p-box may be unbounded.
        reach = 0.5 * np.ptp(inner) or np.inf
        low, high = max(low, inner.min() - reach), min(high, inner.max() + reach)
    margin = 0.08 * ((high - low) or abs(high) or 1.0)
    grid = np.linspace(low - margin, high + margin, _POINTS)
    cdf = np.array([np.searchsorted(end, grid, side="right") for end in ends]) / _BOXES
    return CdfBounds(name, grid, cdf)

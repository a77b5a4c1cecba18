"""g as a function of its inputs x, expanded in a power of each."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_reliability.analyses.parametric.intervening.surrogate import PowerLaw
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.model_function import ModelFunction

# For differences, in standard deviations: wide enough for second derivatives of a solver.
_STEP = 1e-2


class Expansion:
    """The expansion at θ = ``reference``. It takes ``cost`` evaluations of g."""

    def __init__(self, problem: ParametricProblem, reference: Array) -> None:
        self.problem, self.reference, self.box = problem, reference, problem.hyper.cut()
        self._inputs, self._of_inputs = cached(
            problem.session.model,
            (Expansion, problem.function),
            [problem.g],
            self._split,
            problem.session.evidence.coordinates.home,
        )
        self.cost = 2 * self._x(np.zeros((1, problem.function.dim)), reference[None]).size + 1

    def _split(self) -> tuple[Batched, ModelFunction]:
        """x as a function of u and θ, and g as one of x: all that g is written in, θ included."""
        model, g, function = self.problem.session.model, self.problem.g, self.problem.function
        reached = set(ancestors([g], blockers=model.root.free_RVs))
        lowered = {x: function.lowering.lowered(x) for x in model.root.free_RVs if x in reached}
        lowered = {x: each for x, each in lowered.items() if each is not None}
        stand_ins = {
            x: pt.tensor(x.name, dtype=x.dtype, shape=function.lowering.shape_of(x))
            for x in lowered
        }
        margin = stand_ins[g] if g in stand_ins else graph_replace(g, stand_ins, strict=False)
        inputs = Batched(function.inputs, list(lowered.values()))
        return inputs, ModelFunction(model, margin, list(stand_ins.values()))

    def _x(self, u: Array, thetas: Array) -> Array:
        given = split_columns(thetas, self.problem.function.placeholders)
        return join_columns(self._inputs(u, *given), len(u))

    def transform(self, thetas: Array) -> tuple[Array, Array]:
        """The inputs at u = 0 and their Jacobian in u, by row of ``thetas``."""
        dim = self.problem.function.dim
        u = _STEP * np.concatenate([np.zeros((1, dim)), np.eye(dim), -np.eye(dim)])
        x = np.concatenate(
            [
                self._x(np.tile(u, (len(piece), 1)), np.repeat(piece, len(u), axis=0))
                for piece in (thetas[rows] for rows in blocks(len(thetas), u.size))
            ]
        ).reshape(len(thetas), len(u), -1)
        return x[:, 0], (x[:, 1 : 1 + dim] - x[:, 1 + dim :]) / (2 * _STEP)

    def power_law(self) -> tuple[PowerLaw, Array] | None:
        """g about the inputs' means, and a typical change of each; None if g is undefined there."""
        problem, function = self.problem, self._of_inputs
        # The expansion point is the mean, by quasi-random points in mirrored pairs.
        u = ndtri(qmc.Halton(problem.function.dim, rng=np.random.default_rng(0)).random(1024))
        x = self._x(np.concatenate([u, -u]), np.tile(self.reference, (2 * len(u), 1)))
        scan = self.box.scan(problem.session.rng, 8)
        medians = self._x(np.zeros((len(scan), u.shape[1])), scan)
        kinds = [np.full(x.type.shape, x.dtype[0] == "f")[None] for x in function.placeholders]
        smooth = join_columns(kinds, 1)[0] > 0
        point = np.where(smooth, x.mean(axis=0), np.round(np.median(x, axis=0)))
        reach = np.maximum(np.abs(medians - point).max(axis=0), 1e-3 * x.std(axis=0))
        scale = np.maximum(x.std(axis=0), reach)
        scale = np.where(scale > 0, scale, 1.0)

        steps = np.diag(_STEP * scale * smooth)
        rows = np.concatenate([point[None], point + steps, point - steps])
        problem.session.charge("expanding", len(rows))
        given = split_columns(rows, function.placeholders)
        [g] = function.batched(
            np.zeros((len(rows), function.dim)), *given, backend=problem.session.backend
        )
        if not np.isfinite(g).all():
            return None
        ahead, behind = g[1:].reshape(2, -1)
        slope = (ahead - behind) / (2 * _STEP * scale)
        curvature = (ahead + behind - 2 * g[0]) / (_STEP * scale) ** 2
        law = PowerLaw.matching(point, float(g[0]), slope, curvature, np.maximum(reach, 1e-300))
        return law, scale

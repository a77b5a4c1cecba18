"""What is done before there is a surrogate: a survey of the solvers' arguments, and a design."""

import numpy as np
from scipy.special import ndtri

from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import OverRanges
from pymc_reliability.solvers.surrogates.scaling import InputScale, ScoreTable
from pymc_reliability.solvers.surrogates.stand_in import StandIn
from pymc_reliability.solvers.surrogates.surrogate import Surrogate

# Draws that show how each argument of a solver varies. No solver is called at them.
_SURVEY_DRAWS = 400
_TABLE_SCORES = np.linspace(-16, 16, 1281)
_MOST_TABLES = 60


def survey_arguments(
    rng: np.random.Generator, stand_in: StandIn, domain: Target
) -> dict[Surrogate, int]:
    """Give each surrogate its scale, and return the points that one row of g asks of each."""
    draws = _SURVEY_DRAWS + 2 * min(domain.dim, 500)
    normals = rng.standard_normal((draws, domain.dim))
    limit_state = domain.limit_state
    # A range is no random input, so it has no normal score.
    random = limit_state.own_dim if isinstance(limit_state, OverRanges) else domain.dim

    def points_at(rows: Array) -> dict[Surrogate, Array]:
        with stand_in.watching() as seen:
            limit_state(rows)
        return {surrogate: np.concatenate(each) for surrogate, each in seen.items()}

    surveyed = points_at(normals)
    for surrogate, points in surveyed.items():
        low, centre, high = np.nanquantile(points, [0.16, 0.5, 0.84], axis=0)
        varies = np.nanmax(points, axis=0) > np.nanmin(points, axis=0)
        spread = np.where(high > low, (high - low) / 2, np.nanstd(points, axis=0)) * varies
        tables = {}
        if len(points) == draws and random and varies.sum() <= _MOST_TABLES:
            for column in np.flatnonzero(varies):
                way = _rising_direction(normals, points[:, column], random)
                values = points_at(_TABLE_SCORES[:, None] * way)[surrogate][:, column]
                if len(values) == len(_TABLE_SCORES) and (
                    table := ScoreTable.of(values, _TABLE_SCORES)
                ):
                    tables[int(column)] = table
        whole = np.flatnonzero(varies & np.all(points == np.round(points), axis=0))
        surrogate.labels = {int(column): points[:, column] for column in whole}
        surrogate.scale = InputScale(np.nan_to_num(centre), np.nan_to_num(spread), tables)
    return {surrogate: -(-len(points) // draws) for surrogate, points in surveyed.items()}


def _rising_direction(normals: Array, values: Array, random: int) -> Array:
    """Among the first ``random`` normals, the way in which ``values`` rise; or none at all."""
    scores = ndtri((np.argsort(np.argsort(values)) + 0.5) / len(values))
    way = np.linalg.lstsq(normals, scores)[0]
    way[random:] = 0.0
    way[np.abs(way) < 0.1 * np.abs(way).max()] = 0.0
    size = np.linalg.norm(way)
    return np.asarray(way / size if size > 0.8 else 0 * way)


def first_design(rng: np.random.Generator, dim: int, size: int) -> Array:
    """The medians, and a Latin hypercube that is widened, less so among many inputs."""
    cells = rng.permuted(np.tile(np.arange(size - 1), (dim, 1)), axis=1).T
    levels = (cells + rng.uniform(0.3, 0.7, cells.shape)) / (size - 1)
    return np.vstack([np.zeros(dim), (2.2 if dim <= 3 else 1.7) * ndtri(levels)])

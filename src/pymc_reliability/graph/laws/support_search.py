"""Find where a formula is a CDF.

A hand-written ``logcdf`` often holds only inside the support. Outside it may be NaN, drop back to
0, pass 1 or turn round. So the support is the stretch over which the formula rises from 0 to 1.
"""

from collections.abc import Callable

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.inversion import last_and_first

# Takes values and the numbers of the parameter sets that they belong to.
type LogCdf = Callable[[Array, Array], Array]

# Distances at which to look for the bulk, on both sides of 0 and of each parameter.
_DISTANCES = 10.0 ** np.arange(-20, 20.1, 0.25)
# Rounding can make a true CDF fall by this much.
_ROUNDING = 1e-12
# A side whose tail is still above this at the end of the rise is not a whole distribution.
_MOST_MISSING = 1e-6
# A rise that is no whole CDF may come nearer to 1/2 on the grid than the true one does.
_ATTEMPTS = 8


class SupportSearch:
    """For many sets of parameters at once, the rows of ``params``."""

    def __init__(self, log_cdf: LogCdf, params: Array, discrete: bool) -> None:
        self._log_cdf, self._params, self._discrete = log_cdf, params, discrete
        self._origins = np.column_stack([np.zeros(len(params)), params])

    def frames(self) -> Array:
        """Rows of the support's ends, a centre and a spread. NaN where there is no CDF."""
        frames = np.full((len(self._params), 4), np.nan)
        if len(frames) > 1:
            self._fill(frames, np.arange(len(frames)), self._likely_points())
        left = np.flatnonzero(np.isnan(frames[:, 0]))
        for start in range(0, len(left), 256):
            rows = left[start : start + 256]
            self._fill(frames, rows, self._wide_grid(rows))
        return frames

    def rises_twice(self, frame: Array) -> bool:
        """Whether the formula is a whole CDF elsewhere too, for the first set of parameters."""
        [x] = self._wide_grid(np.zeros(1, int))
        x = x[(x < frame[0]) | (x > frame[1])]
        x = x[np.isfinite(self._distance_from_median(x, np.zeros(len(x), int)))]
        return bool(np.isfinite(self._frames_from(x, np.zeros(len(x), int))[:, 0]).any())

    def _likely_points(self) -> Array:
        """One parameter is likely a location, and another a scale."""
        steps = np.column_stack([self._params / 2, np.full(len(self._params), 0.5)])
        return self._around(self._origins, steps)

    def _wide_grid(self, rows: Array) -> Array:
        x = self._around(self._origins[rows], np.concatenate([-_DISTANCES, _DISTANCES])[None])
        return np.column_stack([x, self._inside_a_step(x, rows)])

    def _around(self, origins: Array, steps: Array) -> Array:
        x = (origins[:, :, None] + steps[:, None, :]).reshape(len(origins), -1)
        x = np.sort(np.nan_to_num(x, posinf=0.0, neginf=0.0), axis=1)
        return np.floor(x) if self._discrete else x

    def _inside_a_step(self, x: Array, rows: Array) -> Array:
        """For a law so narrow that the grid steps over it, where the formula passes 1/2."""
        log = self._log_cdf(x.ravel(), np.repeat(rows, x.shape[1])).reshape(x.shape)
        passes = ~(log[:, :-1] >= np.log(0.5)) & (log[:, 1:] >= np.log(0.5))
        at, cell, found = np.flatnonzero(passes.any(axis=1)), passes.argmax(axis=1), x[:, 0].copy()
        found[at] = last_and_first(
            lambda y, i: ~(self._log_cdf(y, rows[at[i]]) >= np.log(0.5)),
            x[at, cell[at]],
            x[at, cell[at] + 1],
        )[1]
        return np.floor(found) if self._discrete else found

    def _fill(self, frames: Array, rows: Array, x: Array) -> None:
        """Start from the most central of each row of candidates ``x``."""
        owners = np.repeat(rows, x.shape[1])
        distance = self._distance_from_median(x.ravel(), owners).reshape(x.shape)
        for _ in range(_ATTEMPTS):
            if not (at := np.flatnonzero(np.isfinite(distance.min(axis=1)))).size:
                break
            best = distance[at].argmin(axis=1)
            frames[rows[at]] = found = self._frames_from(x[at, best], rows[at])
            distance[at, best] = np.inf
            distance[at[np.isfinite(found[:, 2])]] = np.inf

    def _step(self, x: Array, scale: Array) -> Array:
        """A distance over which to take a slope."""
        least = 1.0 if self._discrete else 1e-300
        return np.maximum(np.maximum(1e-6 * scale, 1e-11 * np.abs(x)), least)

    def _distance_from_median(self, x: Array, rows: Array) -> Array:
        """Infinite where the formula is not a CDF that rises."""
        log = self._log_cdf(x, rows)
        at = np.flatnonzero((log > -20) & (log <= (0 if self._discrete else -1e-9)))
        before = self._log_cdf(x[at] - self._step(x[at], 0.01 * np.abs(x[at])), rows[at])
        rising = at[~(before >= log[at])]
        distance = np.full(len(x), np.inf)
        distance[rising] = np.abs(np.exp(log[rising]) - 0.5)
        return distance

    def _frames_from(self, centre: Array, rows: Array) -> Array:
        spread = self._spread(centre, rows)
        lower, upper = (self._end(centre, spread, rows, side) for side in (-1, 1))
        below = lower - 1 if self._discrete else np.nextafter(lower, -np.inf)
        above = upper + 1 if self._discrete else np.nextafter(upper, np.inf)
        before, first, last, after = (self._log_cdf(x, rows) for x in (below, lower, upper, above))
        # An atom at an end shows as a clean jump, from 0 or to 1.
        from_zero = (first < np.log(_MOST_MISSING)) | np.isneginf(before) | self._discrete
        whole = from_zero & ((last > -_MOST_MISSING) | (after == 0))
        frames = np.column_stack([lower, np.where(after == 0, above, upper), centre, spread])
        return np.where(whole[:, None], frames, np.nan)

    def _spread(self, centre: Array, rows: Array) -> Array:
        """A distance over which the formula changes by a few per cent."""
        middle = np.exp(self._log_cdf(centre, rows))
        spread, at = self._step(centre, np.abs(centre)), np.arange(len(centre))
        while at.size:
            sides = (self._log_cdf(centre[at] + s * 8 * spread[at], rows[at]) for s in (-1, 1))
            near = [np.abs(np.exp(log) - middle[at]) < 0.2 for log in sides]
            at = at[near[0] & near[1] & (spread[at] < 1e290)]
            spread[at] *= 8
        return spread

    def _end(self, centre: Array, spread: Array, rows: Array, side: int) -> Array:
        """The last value on one side that belongs to the same rise as the centre."""
        reached = self._log_cdf(centre, rows)

        def goes_on(x: Array, at: Array) -> Array:
            x = np.floor(x) if self._discrete else x
            log = self._log_cdf(x, rows[at])
            # The slope is taken inward, which stays in the support if x does.
            inward = self._log_cdf(x - side * self._step(x, spread[at]), rows[at])
            further = np.fmin(side * (log - inward), side * (log - reached[at]))
            good = (log < 0) & (log > -740) & (further >= -_ROUNDING * np.maximum(1, -log))
            reached[at[good]] = log[good]
            return good

        inner, outer = centre.copy(), centre.copy()
        at, reach = np.arange(len(centre)), np.float64(1)
        while at.size:
            outer[at] = np.clip(centre[at] + side * reach * spread[at], -1e300, 1e300)
            at = at[goes_on(outer[at], at)]
            inner[at] = outer[at]
            at = at[np.abs(outer[at]) < 1e300]
            reach = 2 * reach if reach < 1e4 else reach**1.5
        end = last_and_first(goes_on, inner, outer)[0]
        return np.floor(end) if self._discrete else end

"""Images by interval branch and bound, for a whole batch of boxes at once.

Where the slope in a position keeps its sign over a box, the box shrinks to that face. What is
left is bounded by the enclosure and by the mean value theorem, and is halved only while the
side of the threshold is in doubt or better points keep turning up.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_reliability.analyses.random_sets.images.range_bounding import (
    LEAST,
    ImageRequest,
    Images,
    Incumbent,
    RangeBounder,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.enclosures.intervals import times

# In evaluations: it computes two ends.
ENCLOSURE_COST = 2
# An end known to this share of g's range over the box counts as found.
_TOLERANCE = 1e-7
# A round that betters the best value by less than this share of its margin has stalled.
_PROGRESS = 0.01
# Rounds spent looking for a NaN which the enclosure cannot rule out.
_NAN_ROUNDS = 3
# Bounds the memory of the open boxes.
_ROWS_AT_ONCE = 2**14


class _Boxes(NamedTuple):
    """Parts of the cube still to be looked at, with a lower bound over each."""

    row: Array
    lo: Array
    hi: Array
    bound: Array

    def take(self, chosen: Array) -> "_Boxes":
        return _Boxes(*(column[chosen] for column in self))


@dataclass(frozen=True)
class BranchAndBound(RangeBounder):
    name: ClassVar[str] = "enclosure"
    proves: ClassVar[bool] = True
    cost_varies: ClassVar[bool] = True

    @property
    def least_cost(self) -> int:
        return ENCLOSURE_COST + 1

    def __call__(self, u: Array, side: int, request: ImageRequest) -> Images:
        threshold = np.broadcast_to(request.threshold, len(u))
        parts: list[Images] = []
        for start in range(0, len(u), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            left = request.eval_budget - sum(part.evaluations for part in parts)
            eval_budget = left * len(u[rows]) / (len(u) - start)
            parts.append(_Tree(self, u[rows], side, request, threshold[rows], eval_budget).run())
        *arrays, evaluations = zip(*parts, strict=True)
        values, at, unresolved = map(np.concatenate, arrays)
        return Images(values, at, unresolved, sum(evaluations))


class _Tree:
    def __init__(
        self,
        bounder: RangeBounder,
        u: Array,
        side: int,
        request: ImageRequest,
        threshold: Array,
        eval_budget: float,
    ) -> None:
        self.bounder, self.request = bounder, request
        self.threshold, self.eval_budget = threshold, max(eval_budget, bounder.least_cost * len(u))
        self.found = Incumbent(bounder.function, u, side)
        self.floor = np.full(len(u), np.inf)  # over the parts that were set aside
        self.abandoned = np.zeros(len(u), bool)

    @property
    def left(self) -> float:
        return self.eval_budget - self.found.evaluations

    def run(self) -> Images:
        rows = len(self.floor)
        lo = self.bounder.corner(rows, self.found.side)
        hi = np.where(self.bounder.directions == 0, 1.0, lo)
        boxes = _Boxes(np.arange(rows), lo, hi, np.full(rows, -np.inf))
        depth = 0
        while len(boxes.row):
            boxes = self._refine(boxes, depth)
            boxes = self._affordable(boxes)
            depth += 1
        images = self.found.images(self.floor, self.threshold)
        # An end that is within the tolerance of the threshold also goes to the safe side.
        return images._replace(unresolved=images.unresolved & self.abandoned)

    def _set_aside(self, boxes: _Boxes) -> None:
        np.minimum.at(self.floor, boxes.row, boxes.bound)

    def _in_doubt(self, boxes: _Boxes) -> Array:
        return self.found.crosses(boxes.bound, self.threshold[boxes.row], boxes.row)

    def _affordable(self, boxes: _Boxes) -> _Boxes:
        """As many as the budget covers: those in doubt first, and the cheaper rows first."""
        cost = self.bounder.least_cost
        ahead = (self.found.used + cost * np.bincount(boxes.row, minlength=len(self.floor)))[
            boxes.row
        ]
        chosen, doubt = ahead <= self.request.per_box, self._in_doubt(boxes)
        if cost * chosen.sum() > self.left:
            order = np.lexsort((boxes.row, ahead, ~doubt, ~chosen))
            chosen[order[int(self.left // cost) :]] = False
        self._set_aside(boxes.take(~chosen))
        self.abandoned[boxes.row[doubt & ~chosen]] = True
        return boxes.take(chosen)

    def _refine(self, boxes: _Boxes, depth: int) -> _Boxes:
        found, row = self.found, boxes.row
        enclosure = found.function.enclose(found.u[row], boxes.lo, boxes.hi)
        found.charge(row, ENCLOSURE_COST)
        least, down, up = (
            (enclosure.lo, enclosure.slope_lo, enclosure.slope_hi)
            if found.side == LEAST
            else (-enclosure.hi, -enclosure.slope_hi, -enclosure.slope_lo)
        )
        hi = np.where(down >= 0, boxes.lo, boxes.hi)
        lo = np.where(up <= 0, hi, boxes.lo)
        width, before = hi - lo, found.best.copy()
        shrunk = ((width == 0) & (boxes.hi > boxes.lo)).any(axis=1)
        bound = np.maximum(boxes.bound, least)

        def probe(chosen: Array, t: Array) -> Array:
            """Evaluate, and tighten the bound by the mean value theorem about that point."""
            at = np.flatnonzero(chosen)[: int(min(self.left, len(row)))]
            values = found.evaluate(row[at], t[at])
            drop = np.minimum(times(up[at], lo[at] - t[at]), times(down[at], hi[at] - t[at]))
            bound[at] = np.fmax(bound[at], values + np.minimum(drop, 0.0).sum(axis=1))
            return values

        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            corner = np.where(up + down < 0, hi, lo)
            values = probe(np.ones(len(row), bool), corner)
            is_open = width.any(axis=1)
            bound[~is_open] = np.where(np.isnan(values), np.inf, values)[~is_open]
            before = before if depth else found.best.copy()
            suspect = enclosure.undefined & (depth < _NAN_ROUNDS)
            unsettled = is_open & (suspect | (bound < found.best[row]))
            if unsettled.any():
                # Baumann's centre gives the best mean value bound, and is a parabola's vertex.
                share = np.clip(np.nan_to_num(down / (down - up), nan=0.5), 0.02, 0.98)
                probe(unsettled, lo + share * width)
                blind = (np.isinf(up) & np.isinf(down) & (width > 0)).any(axis=1)
                probe(unsettled & blind, np.where(corner == lo, hi, lo))

            boxes = _Boxes(row, lo, hi, bound)
            margin = np.abs(found.best - found.side * self.threshold)
            improving = (before - found.best > _PROGRESS * margin)[row]
            gap = found.best[row] - bound
            wanted = self._in_doubt(boxes) | improving | (gap > self.request.precision)
            scale = np.nan_to_num(found.worst - found.best, posinf=0.0, neginf=0.0)
            keep = (wanted & (gap > _TOLERANCE * scale[row])) | suspect
            keep &= is_open & ~np.isnan(found.best[row])
            loss = np.minimum(times(up - down, width), 1e300 * width)
        self._set_aside(boxes.take(~keep))
        # A box that has just lost a dimension has a tighter enclosure as it is.
        return _halved(boxes.take(keep), np.argmax(loss[keep], axis=1), ~shrunk[keep])


def _halved(boxes: _Boxes, column: Array, split: Array) -> _Boxes:
    second, at = boxes.take(split), (np.flatnonzero(split), column[split])
    middle = (boxes.lo[at] + boxes.hi[at]) / 2
    boxes.hi[at] = middle
    second.lo[np.arange(len(middle)), column[split]] = middle
    return _Boxes(*map(np.concatenate, zip(boxes, second, strict=True)))

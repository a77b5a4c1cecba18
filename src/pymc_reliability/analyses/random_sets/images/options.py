"""Choose how to find the images of focal boxes, and say what was chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_reliability.analyses.random_sets.images.box_search import BoxSearch
from pymc_reliability.analyses.random_sets.images.branch_and_bound import BranchAndBound
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    Monotone,
    Point,
    RangeBounder,
    Vertices,
)
from pymc_reliability.analyses.random_sets.nodes.focal_function import FocalFunction
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import has_blackbox
from pymc_reliability.graph.lookup import find_variable

IMAGE_METHODS = ("auto", "enclosure", "search", "vertices", "monotone")
# A million corners for each box.
_MOST_VERTEX_POSITIONS = 20
_SIGNS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True)
class ImageOptions:
    """The user's choice of method, and the directions in which g is declared to move.

    ``exact`` may offer a way that suits the form of g, which "auto" then prefers.
    """

    method: str = "auto"
    declared: tuple[tuple[Variable, Any], ...] = ()
    exact: Callable[[FocalFunction], RangeBounder | None] = field(default=lambda _: None)

    @classmethod
    def parse(cls, model: pm.Model, images: Any, monotone: Any) -> "ImageOptions":
        if not isinstance(images, str) or images not in IMAGE_METHODS:
            raise InputError(f"images must be one of {IMAGE_METHODS}, not {images!r}.")
        if monotone is not None and not isinstance(monotone, Mapping):
            raise InputError(
                'monotone must map nodes to directions, as in {"load": -1}. If g is monotone but '
                'you do not know the directions, pass images="monotone".'
            )
        declared = []
        for key, value in (monotone or {}).items():
            node = find_variable(model, key)
            sign = np.asarray(_SIGNS.get(value, np.nan) if isinstance(value, str) else value)
            if sign.dtype.kind not in "if" or not np.isin(sign, (-1, 0, 1)).all():
                raise InputError(
                    f"monotone must give '{node.name}' 1 (g rises with it), -1 (g falls) or 0 "
                    f"(unknown), not {value!r}."
                )
            declared.append((node, sign))
        return cls(images, tuple(declared))

    def as_dict(self) -> dict[str, Any]:
        return {"images": self.method, "monotone": {x.name: s.tolist() for x, s in self.declared}}

    def bounder(self, function: FocalFunction) -> RangeBounder:
        directions = function.directions(self.declared)
        free = int(np.sum(directions == 0))
        if not function.width:
            return Point(function, directions)
        if self.method == "monotone" or not free:
            return Monotone(function, directions)
        if self.method == "vertices":
            if free > _MOST_VERTEX_POSITIONS:
                raise InputError(
                    f"{free} imprecise inputs have 2^{free} vertices, too many to try. Use "
                    'images="auto" or "monotone".'
                )
            return Vertices(function, directions)
        if self.method == "auto" and free == function.width and (exact := self.exact(function)):
            return exact
        if self.method != "search":
            if not isinstance(obstacle := function.graph.enclosure, str):
                return BranchAndBound(function, directions)
            if self.method == "enclosure":
                raise InputError(
                    f"'{function.function.name}' has no enclosure, because an imprecise input "
                    f'passes through {obstacle}. Use images="auto" or "search".'
                )
        return BoxSearch(function, directions)


def calls_solver(function: FocalFunction) -> bool:
    return has_blackbox([function.function.expression])


def explain(bounder: RangeBounder, function: FocalFunction, chosen: str) -> list[str]:
    """In words, how the images were found and what that rests on."""
    notes = []
    if bounder.directions.any():
        notes.append("The directions declared in monotone= were taken on trust, after spot checks.")
    if isinstance(bounder, BranchAndBound):
        notes.append("The image of each focal box was enclosed in interval arithmetic.")
    elif isinstance(bounder, BoxSearch):
        why = ""
        if chosen == "auto":
            obstacle = function.graph.enclosure
            known = isinstance(obstacle, str)
            why = f", as {obstacle} has no enclosure" if known else ", as enclosures were too wide"
        notes.append(
            f"Images were found by a search from several starts{why}. They are not proved: a "
            "missed extreme would make the bounds too narrow."
        )
    elif bounder.proves and function.width:
        notes.append(
            "Every mode is linear in the imprecise inputs, so the images are exact: at corners, "
            "or by linear programs."
        )
    elif len(bounder.free):
        notes.append(
            "Images were taken at corners. They are not proved: the bounds are too narrow unless "
            "g is monotone in each imprecise input."
        )
    return notes

"""The chances of the sources' states, from numbers that are linear in elements of the graph."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.logic.terms import Element, Sum

_RELATIVE_STEP = 1e-6


@dataclass(frozen=True)
class ByLaw:
    """The arguments are the values between the states, and then the law's parameters."""

    law: Law
    count: int

    def __call__(self, arguments: Array) -> Array:
        params = [arguments[..., [i]] for i in range(self.count - 1, arguments.shape[-1])]
        edges, *params = np.broadcast_arrays(arguments[..., : self.count - 1], *params)
        cdf, sf = self.law.tails(edges, *params)
        below = np.diff(cdf, prepend=0.0, append=1.0)
        above = -np.diff(sf, prepend=1.0, append=0.0)
        # Each is taken from the nearer tail, where it has its digits.
        chances = np.maximum(np.where(np.cumsum(below, axis=-1) < 0.5, below, above), 0.0)
        return np.where(self.law.valid(*(each[..., :1] for each in params)), chances, np.nan)


@dataclass(frozen=True)
class AsGiven:
    """The arguments are the chances themselves."""

    count: int

    def __call__(self, arguments: Array) -> Array:
        return np.where(arguments < 0, np.nan, arguments)


@dataclass(frozen=True)
class ByCondition:
    """The arguments are how far a quantity is above each level between the states."""

    count: int

    def __call__(self, arguments: Array) -> Array:
        state = np.count_nonzero(arguments > 0, axis=-1, keepdims=True)
        return np.where(np.isnan(arguments[..., :1]), np.nan, state == np.arange(self.count))


type Rule = ByLaw | AsGiven | ByCondition


class Recipe(NamedTuple):
    """How one source's chances follow from its linear ``arguments``."""

    rule: Rule
    arguments: Sequence[Sum]


class _Batch(NamedTuple):
    """Sources of one rule, with a row of numbers for the arguments and the states of each."""

    rule: Rule
    arguments: Array
    states: Array


class Chances:
    """A function of the values of ``elements``, which it takes as rows."""

    def __init__(self, recipes: Sequence[Recipe]) -> None:
        arguments = [each for recipe in recipes for each in recipe.arguments]
        entries = [(i, *item) for i, each in enumerate(arguments) for item in each.parts.items]
        self.elements = list(dict.fromkeys(x for _, x, _ in entries if isinstance(x, Element)))
        column = {element: i for i, element in enumerate(self.elements)}
        places = [i for i, _, _ in entries], [column[x] for _, x, _ in entries]  # type: ignore[index]
        shape = len(arguments), len(self.elements)
        self._matrix = sparse.csr_array(([k for _, _, k in entries], places), shape, dtype=float)
        self._constants = np.array([each.constant for each in arguments])
        self._varies = np.array([not each.is_constant for each in arguments])

        rows: dict[tuple[Rule, int], list[list[int]]] = defaultdict(list)
        start = self._count = 0
        for rule, own in recipes:
            rows[rule, len(own)].append([start, self._count])
            start, self._count = start + len(own), self._count + rule.count
        self._batches = []
        for (rule, width), starts in rows.items():
            first = np.array(starts)
            own_states = first[:, 1:] + np.arange(rule.count)
            self._batches.append(_Batch(rule, first[:, :1] + np.arange(width), own_states))

    def _arguments(self, elements: Array) -> Array:
        return np.asarray((self._matrix @ elements.T).T + self._constants)

    def __call__(self, elements: Array) -> Array:
        arguments, chances = self._arguments(elements), np.empty((len(elements), self._count))
        with np.errstate(all="ignore"):
            for rule, own, states in self._batches:
                chances[:, states] = rule(arguments[:, own])
        return chances

    def slopes(self, elements: Array, weights: Array) -> Array:
        """Of the weighted sum of the chances, by differences in the rules' own arguments."""
        arguments = self._arguments(elements)
        slopes = np.zeros(arguments.shape)
        for rule, own, states in self._batches:
            if isinstance(rule, ByCondition):
                continue
            at = arguments[:, own]
            for i in np.flatnonzero(self._varies[own].any(axis=0)):
                step = _RELATIVE_STEP * np.where(at[..., i] == 0, 1.0, np.abs(at[..., i]))
                move = step[..., None] * (np.arange(at.shape[-1]) == i)
                with np.errstate(all="ignore"):
                    rise = np.sum((rule(at + move) - rule(at - move)) * weights[:, states], axis=-1)
                    slopes[:, own[:, i]] = np.nan_to_num(rise / (2 * step), posinf=0, neginf=0)
        return np.asarray(slopes @ self._matrix)

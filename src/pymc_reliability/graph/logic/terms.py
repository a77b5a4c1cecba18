"""Single numbers of a graph as terms, whose comparisons become literals of a circuit.

Every term is a :class:`Sum`: a constant, and multiples of parts. A part is an :class:`Element` that
varies continuously, a :class:`Choice` among terms, or an :class:`Extreme` of terms.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, product
from math import inf, isnan, nextafter, prod
from typing import Any, NamedTuple

from pymc_reliability.core.logic import FALSE, TRUE, Circuit

# A term is listed case by case if it has no more values than this.
_MOST_CASES = 300
# Reading gives up after about so many steps, which take a few seconds.
_MOST_WORK = 3_000_000

_numbers = count()


class NotLogic(Exception):
    """The graph cannot be read as logic, or not in a reasonable time."""


@dataclass(eq=False, kw_only=True)
class Part:
    """It lies from ``low`` to ``high``. The ``number`` only puts the parts of a sum in order."""

    low: float = -inf
    high: float = inf
    number: int = field(default_factory=_numbers.__next__)


@dataclass(eq=False)
class Element(Part):
    """One number of a graph's ``variable``, at a flat ``index``."""

    variable: Any
    index: int


@dataclass(eq=False)
class Choice(Part):
    """Each term holds where its literal does. It ``is_flat`` if they are all linear."""

    cases: "dict[Sum, int]"
    is_flat: bool


@dataclass(eq=False)
class Extreme(Part):
    operands: "Sequence[Sum]"
    is_greatest: bool


class Parts:
    """Multiples of parts. Equal ones are one object, so that they are quick to look up."""

    def __init__(self, items: tuple[tuple[Part, float], ...]) -> None:
        self.items = items
        self.low = sum(min(k * part.low, k * part.high) for part, k in items)
        self.high = sum(max(k * part.low, k * part.high) for part, k in items)
        # The same without the first part that is not an element.
        self.rest: Parts | None = None

    @cached_property
    def first_step(self) -> int | None:
        steps = (i for i, (part, _) in enumerate(self.items) if not isinstance(part, Element))
        return next(steps, None)


class Sum(NamedTuple):
    constant: float
    parts: Parts

    @property
    def is_constant(self) -> bool:
        return not self.parts.items

    @property
    def is_linear(self) -> bool:
        return self.parts.first_step is None


class Threshold(NamedTuple):
    """The key of a leaf that holds where the linear ``parts`` are at most ``level``."""

    parts: Parts
    level: float


class Terms:
    """Makes terms, and the literals of their comparisons, for a graph with so many ``elements``.

    ``compared`` has each linear quantity that was compared. Where it is one case of a term that was
    compared, that term is listed with the literals of the case, and otherwise None is.
    """

    def __init__(self, elements: int) -> None:
        self.circuit, self._most_compared = Circuit(), 2 * elements + _MOST_CASES
        self.compared: dict[Parts, dict[Sum | None, list[int]]] = defaultdict(dict)
        self._parts: dict[tuple[tuple[Part, float], ...], Parts] = {}
        self._tests: dict[tuple[Sum, bool], int] = {}
        self._work = 0
        self._none = self._interned(())

    def spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise NotLogic

    def _interned(self, items: tuple[tuple[Part, float], ...]) -> Parts:
        self.spend(1 + len(items) // 4)
        if items not in self._parts:
            self._parts[items] = Parts(items)
        return self._parts[items]

    def constant(self, value: float) -> Sum:
        if isnan(value):
            raise NotLogic
        return Sum(float(value), self._none)

    def of(self, part: Part) -> Sum:
        return Sum(0.0, self._interned(((part, 1.0),)))

    def combined(self, multiples: Iterable[tuple[Sum, float]]) -> Sum:
        multiples = [(term, k) for term, k in multiples if k]
        constant = self.constant(sum(k * term.constant for term, k in multiples)).constant
        varying = [(term.parts, k) for term, k in multiples if not term.is_constant]
        if len(varying) == 1 and varying[0][1] == 1:
            return Sum(constant, varying[0][0])
        factors: dict[Part, float] = defaultdict(float)
        for parts, k in varying:
            for part, own in parts.items:
                factors[part] += k * own
        items = sorted((item for item in factors.items() if item[1]), key=lambda x: x[0].number)
        return Sum(constant, self._interned(tuple(items)))

    def difference(self, a: Sum, b: Sum) -> Sum:
        return self.combined([(a, 1.0), (b, -1.0)])

    def _merged(self, cases: Iterable[tuple[Sum, Sequence[int]]]) -> dict[Sum, int]:
        """From exhaustive cases, each of which needs all of its literals."""
        ways: dict[Sum, list[Sequence[int]]] = defaultdict(list)
        for term, literals in cases:
            self.spend(4)
            if FALSE not in literals:
                ways[term].append(literals)
        circuit, merged = self.circuit, dict[Sum, int]()
        # Of two values one is simply not the other, which keeps a product an and-gate.
        for term in sorted(ways, key=lambda term: len(ways[term])) if len(ways) < 3 else ways:
            if len(ways) < 3 and len(merged) == len(ways) - 1:
                merged[term] = -circuit.any(merged.values())
            else:
                merged[term] = circuit.any(map(circuit.all, ways[term]))
        return {term: literal for term, literal in merged.items() if literal != FALSE}

    def choice(self, cases: Iterable[tuple[Sum, Sequence[int]]]) -> Sum:
        merged = self._merged(cases)
        if not all(term.is_linear for term in merged):
            inner = {term: self.cases(term) for term in merged}
            if None not in inner.values():
                flat = self._merged(
                    (value, (literal, own))
                    for term, literal in merged.items()
                    for value, own in (inner[term] or {}).items()
                )
                merged = flat if len(flat) <= _MOST_CASES else merged
        if len(merged) == 1:
            return next(iter(merged))
        low = min(term.constant + term.parts.low for term in merged)
        high = max(term.constant + term.parts.high for term in merged)
        return self.of(Choice(merged, all(term.is_linear for term in merged), low=low, high=high))

    def indicator(self, literal: int) -> Sum:
        return self.choice([(self.constant(1), [literal]), (self.constant(0), [-literal])])

    def cases(self, term: Sum) -> dict[Sum, int] | None:
        """The linear terms that it can be, each with its literal; None if they are too many."""
        steps = [(part, k) for part, k in term.parts.items if not isinstance(part, Element)]
        linear = tuple(item for item in term.parts.items if isinstance(item[0], Element))
        cases = {Sum(term.constant, self._interned(linear)): TRUE}
        for part, k in reversed(steps):
            if not (isinstance(part, Choice) and part.is_flat):
                return None
            cases = self._merged(
                (self.combined([(so_far, 1.0), (value, k)]), (own, literal))
                for value, own in part.cases.items()
                for so_far, literal in cases.items()
            )
            if len(cases) > _MOST_CASES:
                return None
        return cases

    def values(self, term: Sum) -> dict[float, int] | None:
        """Its cases, if they are all constants."""
        if (cases := self.cases(term)) is None or not all(each.is_constant for each in cases):
            return None
        return {each.constant: literal for each, literal in cases.items()}

    def case_by_case(self, function: Callable[..., Sum], operands: Sequence[Sum]) -> Sum:
        """``function`` takes linear terms."""
        listed = [cases.items() for each in operands if (cases := self.cases(each))]
        if len(listed) < len(operands):
            raise NotLogic
        self.spend(prod(map(len, listed)))
        return self.choice(
            (function(*(term for term, _ in case)), [literal for _, literal in case])
            for case in product(*listed)
        )

    def extreme(self, operands: Sequence[Sum], is_greatest: bool) -> Sum:
        operands, pick = list(dict.fromkeys(operands)), max if is_greatest else min
        low = pick(each.constant + each.parts.low for each in operands)
        high = pick(each.constant + each.parts.high for each in operands)
        if len(operands) == 1:
            return operands[0]
        whole = self.of(Extreme(operands, is_greatest, low=low, high=high))
        levels: set[float] = set()
        for each in operands:
            if (values := self.values(each)) is None or len(levels) > _MOST_CASES:
                return whole
            levels.update(value for value in values if low <= value <= high)
        # Sums of extremes would multiply their operands, whereas their values only add up.
        terms = [self.constant(level) for level in sorted(levels)]
        at_most = [FALSE, *(self.at_most(whole, term) for term in terms[:-1]), TRUE]
        return self.choice((term, (-at_most[i], at_most[i + 1])) for i, term in enumerate(terms))

    def equal(self, a: Sum, b: Sum) -> int:
        return self.circuit.all([self.at_most(a, b), -self.at_most(a, b, strictly=True)])

    def truth(self, term: Sum) -> int:
        return -self.equal(term, self.constant(0))

    def at_most(self, a: Sum, b: Sum, strictly: bool = False) -> int:
        top = self.difference(a, b)
        steps = (part for part, _ in top.parts.items if isinstance(part, Choice))
        varies = any(not term.is_constant for part in steps for term in part.cases)
        if varies and (cases := self.cases(top)) is not None:
            tests_by_case = (
                (literal, self._at_once(term, strictly, top, literal) or FALSE)
                for term, literal in cases.items()
            )
            return self.circuit.any(map(self.circuit.all, tests_by_case))
        return self._part_by_part(top, strictly)

    def _part_by_part(self, top: Sum, strictly: bool) -> int:
        """Without recursion, since terms can be nested thousands deep."""
        tests, waiting = self._tests, [top]
        opened: dict[Sum, tuple[Part, float, list[Sum]]] = {}
        while waiting:
            if (term := waiting[-1], strictly) in tests:
                waiting.pop()
            elif term in opened:
                part, k, members = opened.pop(term)
                tests[term, strictly] = self._gate(part, k, [tests[x, strictly] for x in members])
            elif (literal := self._at_once(term, strictly)) is not None:
                tests[term, strictly] = literal
            else:
                opened[term] = self._opened(term)
                waiting += reversed(opened[term][2])
        return tests[top, strictly]

    def _at_once(
        self, term: Sum, strictly: bool, whole: Sum | None = None, case: int = TRUE
    ) -> int | None:
        """The literal of ``term`` ≤ 0, if its range decides that or it is linear."""
        if abs(term.constant) == inf:
            return TRUE if term.constant < 0 else FALSE
        low, high = term.constant + term.parts.low, term.constant + term.parts.high
        if high < 0 or (high == 0 and not strictly):
            return TRUE
        if low > 0 or (low == 0 and strictly):
            return FALSE
        if not term.is_linear:
            return None
        # Multiples of one quantity share it, and differ only in the level.
        scale = term.parts.items[0][1]
        parts = self._interned(tuple((part, k / scale) for part, k in term.parts.items))
        self.compared[parts].setdefault(whole, []).append(case)
        if len(self.compared) > self._most_compared:
            raise NotLogic
        level = -term.constant / scale + 0.0
        if strictly == (scale > 0):
            level = nextafter(level, -inf)
        leaf = self.circuit.leaf(Threshold(parts, level))
        return leaf if scale > 0 else -leaf

    def _opened(self, term: Sum) -> tuple[Part, float, list[Sum]]:
        """Its first step with its factor, and the term with each alternative in its place."""
        parts, first = term.parts, term.parts.first_step
        assert first is not None
        part, k = parts.items[first]
        if parts.rest is None:
            parts.rest = self._interned(parts.items[:first] + parts.items[first + 1 :])
        assert isinstance(part, Choice | Extreme)
        alternatives = part.cases if isinstance(part, Choice) else part.operands
        self.spend(5 * len(alternatives))
        rest = Sum(term.constant, parts.rest)
        return part, k, [self.combined([(rest, 1.0), (each, k)]) for each in alternatives]

    def _gate(self, part: Part, k: float, members: list[int]) -> int:
        circuit = self.circuit
        if isinstance(part, Extreme):
            return (circuit.all if part.is_greatest == (k > 0) else circuit.any)(members)
        assert isinstance(part, Choice)
        if len(set(members)) == 1:
            return members[0]
        return circuit.any(map(circuit.all, zip(part.cases.values(), members, strict=True)))

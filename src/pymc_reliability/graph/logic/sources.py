"""Which leaves of a traced circuit are independent events, and which are conditions."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from pytensor.graph import Variable

from pymc_reliability.core.logic import TRUE, Leaf, Source
from pymc_reliability.graph.logic.chances import AsGiven, ByCondition, ByLaw, Recipe
from pymc_reliability.graph.logic.terms import Element, NotLogic, Part, Parts, Sum, Threshold
from pymc_reliability.graph.logic.tracing import Instance, StateOf, Tracer
from pymc_reliability.graph.lowering import Scored


class Sources:
    """The sources behind ``failure``, each with the recipe for its chances.

    A compared quantity is an event if it holds a draw that nothing else reads. Of several such
    draws the one with the widest ``spread`` is summed out, which leaves the smoothest function.
    """

    def __init__(
        self,
        tracer: Tracer,
        failure: int,
        draws: Mapping[Variable, Scored],
        spread: Callable[[Element], float],
        name: Callable[[Variable, int], str],
    ) -> None:
        self._tracer, self._draws, self._spread, self._name = tracer, draws, spread, name
        self.sources, self.recipes, self.leaves = list[Source](), list[Recipe](), dict[int, Leaf]()
        # The margins at which the conditions change.
        self.conditions: list[Sum] = []

        states: dict[Instance, dict[int, int]] = defaultdict(dict)
        levels: dict[Parts, dict[int, float]] = defaultdict(dict)
        circuit, instances = tracer.terms.circuit, tracer.instances
        keys = {node: key for key, node in circuit.leaves.items()}
        # The case of an event's parameters is among the literals that use the event.
        for node in circuit.under([failure]):
            if isinstance(key := keys.get(node), StateOf):
                states[key.instance][node] = key.state
            elif isinstance(key, Threshold):
                levels[key.parts][node] = key.level
        parameters = [p for each in (*states, *instances.values()) for p in each.params]
        # The elements whose values are needed, and so must be sampled.
        self._read = {part for each in parameters for part, _ in each.parts.items}
        self._read |= tracer.arithmetic.read
        self._private = self._only_compared(levels) - self._read
        for instance, own in states.items():
            self._add_finite(instance, own)
        for parts, thresholds in levels.items():
            self._add_compared(parts, thresholds)

        left = [instances[x] for x in self._read if x in instances]
        cases = circuit.under(each.when for each in self.sources)
        if any(each.when != TRUE for each in left) or not all(
            node in self.leaves for node in cases if node in keys
        ):
            raise NotLogic
        self.kept_columns = [self._column(each) for each in left]

    def _only_compared(self, quantities: Iterable[Parts]) -> set[Part]:
        """The elements of just one quantity, or of the exclusive cases of just one term."""
        owners: dict[Part, set[Sum | Parts]] = defaultdict(set)
        for parts in quantities:
            wholes = list(self._tracer.terms.compared[parts])
            owner = wholes[0] if len(wholes) == 1 and wholes[0] is not None else parts
            for part, _ in parts.items:
                owners[part].add(owner)
        return {part for part, own in owners.items() if len(own) == 1}

    def _column(self, instance: Instance) -> int:
        return self._draws[instance.variable].start + instance.position

    def _add(
        self, instance: Instance | None, labels: Sequence[str], recipe: Recipe, case: int = TRUE
    ) -> int:
        if instance is None:
            self.sources.append(Source(None, tuple(labels)))
        else:
            given = ", ".join(self._text(each) for each in instance.params)
            labels = [label + f" (given {given})" * (instance.when != TRUE) for label in labels]
            when = self._tracer.terms.circuit.all([instance.when, case])
            self.sources.append(Source(self._column(instance), tuple(labels), when))
        self.recipes.append(recipe)
        return len(self.sources) - 1

    def _add_finite(self, instance: Instance, states: Mapping[int, int]) -> None:
        law, values = self._draws[instance.variable].law, instance.values
        name = self._name(instance.variable, instance.position)
        labels = [f"{name} = {value:g}" for value in values]
        if law is None:
            recipe = Recipe(AsGiven(len(values)), instance.params)
        else:
            edges = map(self._tracer.terms.constant, values[:-1])
            recipe = Recipe(ByLaw(law, len(values)), [*edges, *instance.params])
            labels[-1] = name if values == (0, 1) else labels[-1]
        source = self._add(instance, labels, recipe)
        self.leaves |= {node: Leaf(source, range(k, k + 1)) for node, k in states.items()}

    def _add_compared(self, parts: Parts, thresholds: Mapping[int, float]) -> None:
        terms, levels = self._tracer.terms, sorted(thresholds.values())
        quantity, count = Sum(0.0, parts), len(levels) + 1
        margins = [terms.difference(quantity, terms.constant(level)) for level in levels]
        labels, rises = self._intervals(quantity, levels), True
        if (found := self._own_draw(parts)) is None:
            source = self._add(None, labels, Recipe(ByCondition(count), margins))
            self.conditions += margins
        else:
            element, k = found
            instance, rises = self._tracer.instances[element], k > 0
            law = self._draws[instance.variable].law
            assert law is not None
            others = [terms.combined([(each, 1.0), (terms.of(element), -k)]) for each in margins]
            edges = [terms.combined([(each, -1 / k)]) for each in others]
            way = 1 if rises else -1
            recipe = Recipe(ByLaw(law, count), [*edges[::way], *instance.params])
            cases = (each for own in terms.compared[parts].values() for each in own)
            source = self._add(instance, labels[::way], recipe, terms.circuit.any(cases))
        self._read.update(part for part, _ in parts.items if not found or part is not found[0])
        rank = {level: i + 1 for i, level in enumerate(levels)}
        for node, level in thresholds.items():
            own = range(rank[level]) if rises else range(count - rank[level], count)
            self.leaves[node] = Leaf(source, own)

    def _own_draw(self, parts: Parts) -> tuple[Element, float] | None:
        """With its factor. A count must stand alone, or rounding would decide its ties."""
        instances = self._tracer.instances
        own = [
            (x, k)
            for x, k in parts.items
            if isinstance(x, Element) and x in instances and x in self._private
            if len(parts.items) == 1 or not getattr(self._draws[x.variable].law, "discrete", True)
        ]
        if len(own) > 1:
            own.sort(key=lambda item: -abs(item[1]) * self._spread(item[0]))
        return own[0] if own else None

    def _text(self, term: Sum) -> str:
        words = [f"{term.constant:g}"] if term.constant or term.is_constant else []
        for element, k in term.parts.items:
            assert isinstance(element, Element)
            name = f"{abs(k):g}·" * (abs(k) != 1) + self._name(element.variable, element.index)
            words += ["−" if k < 0 else "+", name] if words else ["−" * (k < 0) + name]
        return " ".join(words)

    def _intervals(self, quantity: Sum, levels: Sequence[float]) -> list[str]:
        """A level just below a round number stands for a strict comparison with that number."""
        text, numbers = self._text(quantity), [f"{round(each, 290) + 0.0:g}" for each in levels]
        is_strict = [
            0 < float(x) - level < 1e-12 * (1 + abs(level))
            for x, level in zip(numbers, levels, strict=True)
        ]
        under = [
            f"{'<' if strict else '≤'} {x}" for x, strict in zip(numbers, is_strict, strict=True)
        ]
        over = [
            f"{'≥' if strict else '>'} {x}" for x, strict in zip(numbers, is_strict, strict=True)
        ]
        between = [f"{text} {a} and {b}" for a, b in zip(over, under[1:], strict=False)]
        return [f"{text} {under[0]}", *between, f"{text} {over[-1]}"]

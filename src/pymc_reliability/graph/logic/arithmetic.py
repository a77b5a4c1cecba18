"""PyTensor's operations on single numbers, applied to terms."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_reliability.graph.logic.region import COMPARISONS, EXTREMES
from pymc_reliability.graph.logic.terms import Element, NotLogic, Sum, Terms

# Each new expression takes some milliseconds to make and to batch.
_WORK_OF_EXPRESSION = 3000


def expression_of(term: Sum) -> Variable:
    """A linear term as a scalar of the graph."""
    addends = [pt.constant(term.constant, dtype="float64")]
    for element, k in term.parts.items:
        assert isinstance(element, Element)
        x = element.variable
        addends.append(np.float64(k) * (x.ravel()[element.index] if x.ndim else x))
    return pt.add(*addends)


class Arithmetic:
    """``read`` has the elements that went into new expressions, and so cannot be summed out."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.read = terms, set[Element]()
        self._expressions: dict[Any, Sum] = {}

    def total(self, operands: Sequence[Sum]) -> Sum:
        return self.terms.combined((each, 1.0) for each in operands)

    def product(self, a: Sum, b: Sum) -> Sum:
        terms = self.terms
        for x, other in ((a, b), (b, a)):
            if x.is_constant:
                return terms.combined([(other, x.constant)])
        for x, other in ((a, b), (b, a)):
            if (values := terms.values(x)) is not None:
                return terms.choice(
                    (terms.combined([(other, k)]), [literal]) for k, literal in values.items()
                )
        return terms.case_by_case(partial(self._in_one_case, ps.mul, ["float64"] * 3), [a, b])

    def reduced(self, op: Any, dtype: str, operands: Sequence[Sum]) -> Sum:
        if not operands:
            raise NotLogic
        if isinstance(op, ps.Add | ps.Mul | EXTREMES) or dtype == "bool":
            return self.applied(op, [dtype] * (len(operands) + 1), *operands)
        return reduce(partial(self.applied, op, [dtype] * 3), operands)

    def applied(self, op: Any, dtypes: Sequence[str], *operands: Sum) -> Sum:
        """``dtypes`` are those of the operands, and then of the result."""
        terms, a = self.terms, operands[0]
        terms.spend(len(operands))
        if isinstance(op, ps.Switch):
            test = terms.truth(a)
            return terms.choice([(operands[1], [test]), (operands[2], [-test])])
        if isinstance(op, ps.Identity | ps.Second):
            return operands[-1]
        if dtypes[-1] == "bool" and (literal := self._literal(op, operands)) is not None:
            return terms.indicator(literal)
        if isinstance(op, ps.Cast) and (dtypes[-1] == "float64" or "float" not in dtypes[0]):
            return a
        if isinstance(op, EXTREMES):
            return terms.extreme(operands, isinstance(op, ps.Maximum))
        if isinstance(op, ps.Add):
            return self.total(operands)
        if isinstance(op, ps.Sub):
            return terms.difference(*operands)
        if isinstance(op, ps.Neg):
            return terms.combined([(a, -1.0)])
        if isinstance(op, ps.Mul):
            return reduce(self.product, operands)
        # A reciprocal rounds otherwise than a quotient, which matters where values can tie.
        is_scaling = isinstance(op, ps.TrueDiv) and operands[1].is_constant
        if is_scaling and operands[1].constant and terms.values(a) is None:
            return terms.combined([(a, 1 / operands[1].constant)])
        return terms.case_by_case(partial(self._in_one_case, op, dtypes), operands)

    def _literal(self, op: Any, operands: Sequence[Sum]) -> int | None:
        """For an operation whose result is true or false."""
        terms = self.terms
        if isinstance(op, ps.EQ | ps.NEQ):
            return terms.equal(*operands) * (1 if isinstance(op, ps.EQ) else -1)
        if isinstance(op, COMPARISONS):
            a, b = operands if isinstance(op, ps.LT | ps.LE) else operands[::-1]
            return terms.at_most(a, b, strictly=isinstance(op, ps.LT | ps.GT))
        if isinstance(op, ps.AND | ps.Mul | ps.Minimum | ps.Cast):
            return terms.circuit.all(map(terms.truth, operands))
        if isinstance(op, ps.OR | ps.Add | ps.Maximum):
            return terms.circuit.any(map(terms.truth, operands))
        return -terms.truth(operands[0]) if isinstance(op, ps.Invert) else None

    def _in_one_case(self, op: Any, dtypes: Sequence[str], *operands: Sum) -> Sum:
        typed = list(zip(operands, dtypes, strict=False))
        if all(each.is_constant for each in operands):
            with np.errstate(all="ignore"):
                value = op.impl(
                    *(np.array(each.constant).astype(dtype)[()] for each, dtype in typed)
                )
                return self.terms.constant(float(np.array(value).astype(dtypes[-1])))
        if (op, operands) not in self._expressions:
            self.terms.spend(_WORK_OF_EXPRESSION)
            for each in operands:
                self.read.update(part for part, _ in each.parts.items if isinstance(part, Element))
            x = Elemwise(op)(*(expression_of(each).astype(dtype) for each, dtype in typed))
            self._expressions[op, operands] = self.terms.of(Element(x, 0))
        return self._expressions[op, operands]

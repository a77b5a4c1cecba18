"""What a limit state reads of the variables that come from draws."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from pymc_reliability.graph.traversal import runs_users_code


def quantities_read(value: Variable, given: Sequence[Variable], u: Variable) -> list[Variable]:
    """The last expressions of the ``given`` variables alone, before anything else enters.

    g depends on the draws through these only, and they are often far fewer: one element of a
    vector, or one prediction from many coefficients.
    """
    own, mixed, read = set(given), {u}, dict[Variable, None]()
    for node in toposort([value]):
        if runs_users_code(node.op) or not mixed.isdisjoint(node.inputs):
            mixed.update(node.outputs)
            read |= dict.fromkeys(x for x in node.inputs if x in own)
        elif not own.isdisjoint(node.inputs):
            own.update(node.outputs)
    return [
        x for x in (*read, value) if x in own and np.dtype(getattr(x, "dtype", "O")).kind in "fiub"
    ]

"""The interval: an unknown with a range and no distribution."""

from typing import Any, ClassVar

from pymc_reliability.analyses.imprecise.nodes import (
    Imprecise,
    ImpreciseRV,
    check_ends,
    midpoint,
    refuse_density,
)
from pymc_reliability.inputs.arguments import as_float, known_value


class IntervalRV(ImpreciseRV):
    name = "interval"
    signature = "(),()->()"
    _print_name: ClassVar = ("Interval", "\\operatorname{Interval}")


class Interval(Imprecise):
    """An unknown that lies between ``lower`` and ``upper``, with no distribution over the range.

    As a parameter of a distribution it makes a parametric p-box.

    Parameters
    ----------
    lower, upper : tensor_like
        The ends, which may be equal.
    """

    rv_op = IntervalRV()
    logp = refuse_density

    @classmethod
    def dist(cls, lower: Any, upper: Any, **kwargs: Any) -> Any:
        check_ends(known_value(lower), known_value(upper))
        return super().dist([as_float(lower), as_float(upper)], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> Any:
        return midpoint(size, lower, upper)

"""What the verbs that make or use a curve share."""

from collections.abc import Callable

import xarray as xr

from pymc_reliability.analyses.session import Session
from pymc_reliability.results.tree import shortfalls_of
from pymc_reliability.sampling.curves.curve import CurveOutcome
from pymc_reliability.sampling.curves.family import Family
from pymc_reliability.sampling.curves.nodes import NodeSearch, node_curve
from pymc_reliability.sampling.outcome import Shortfall
from pymc_reliability.sampling.problem import Array, Effort
from pymc_reliability.sampling.settings import Method
from pymc_reliability.sampling.solve import default_cap

P_MIN = 1e-12
# A curve costs about as much as this many single estimates.
_ESTIMATES = 4
# Where the user set no target, a c.o.v. above this is worth a warning.
_ACCEPTABLE_COV = 0.2


def curve_effort(session: Session, method: Method) -> Effort:
    """The effort for all that is left of a curve."""
    planned = 100 * (getattr(method, "draws", None) or 0) * session.chains
    cap = session.max_evals or _ESTIMATES * default_cap(method) + planned
    return session.effort(cap - session.n_evals)


def from_nodes(
    session: Session,
    family: Family,
    p_min: float,
    explicit_target: bool,
    mass: Callable[[Array], Array] | None = None,
    direction: int = 0,
) -> CurveOutcome:
    """A curve from the session's method at each node."""
    effort = curve_effort(session, session.method)
    search = NodeSearch(session.rng, family, session.solve, effort, p_min, mass)
    limit = session.target_cov if explicit_target else None
    return node_curve(search, limit or _ACCEPTABLE_COV, direction)


def inherited(dt: xr.DataTree) -> list[Shortfall]:
    """The curve's own shortfalls, which hold for whatever is worked out from it."""
    return [
        each._replace(message=f"The curve fell short. {each.message}") for each in shortfalls_of(dt)
    ]


def wider(dt: xr.DataTree) -> str:
    """How to make a curve that reaches further."""
    if dt.attrs["kind"] == "tail_cdf":
        return "Run pmr.tail_cdf again with a lower p_min."
    return "Run pmr.pf_curve again with a wider span, or a lower p_min."

"""The evaluations that a curve may take, and their use by a method at a series of nodes."""

from collections.abc import Callable

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.tracing.node_search import NodeSearch, node_curve
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.solve import default_cap
from pymc_reliability.estimators.susi.family import Family

P_MIN = 1e-12
# A curve costs about as much as this many single estimates.
_ESTIMATES = 4
# Where the user set no target, a c.o.v. above this is worth a warning.
_ACCEPTABLE_COV = 0.2


def curve_budget(session: Session, method: Method) -> Budget:
    """The effort for all that is left of a curve."""
    planned = 100 * (getattr(method, "draws", None) or 0) * session.chains
    cap = session.max_evals or _ESTIMATES * default_cap(method) + planned
    return session.budget(cap - session.n_evals)


def from_nodes(
    session: Session,
    family: Family,
    p_min: float,
    explicit_target: bool,
    mass: Callable[[Array], Array] | None = None,
    direction: int = 0,
) -> CurveEstimate:
    """A curve from the session's method at each node."""
    budget = curve_budget(session, session.method)
    search = NodeSearch(session.rng, family, session.solve, budget, p_min, mass)
    limit = session.target_cov if explicit_target else None
    return node_curve(search, limit or _ACCEPTABLE_COV, direction)

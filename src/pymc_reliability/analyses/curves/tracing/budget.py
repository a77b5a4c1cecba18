"""The evaluations that a curve may take, and their use by a method at a series of nodes."""

from collections.abc import Callable

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.tracing.node_curve import node_curve
from pymc_reliability.analyses.curves.tracing.node_search import NodeSearch
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.estimators.susi.family import Family

# Five decades below the smallest pf that design codes ask for.
P_MIN = 1e-12
# Active learning aims at so many points of a curve.
CURVE_TARGETS = 5
# A curve costs about as much as this many single estimates.
_ESTIMATES = 4
# What a default cap adds for each of the draws that the user has fixed.
_EVALS_PER_DRAW = 100
# Where the user set no target, a c.o.v. above this is worth a warning.
_ACCEPTABLE_COV = 0.2


def curve_budget(session: Session) -> Budget:
    """The budget for all that is left of a curve."""
    method = session.method
    planned = _EVALS_PER_DRAW * (method.fixed_draws or 0) * session.chains
    cap = session.max_evals or _ESTIMATES * method.default_cap + planned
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
    budget = curve_budget(session)
    search = NodeSearch(session.rng, family, session.solve, budget, p_min, mass)
    return node_curve(search, cov_limit(session, explicit_target), direction)


def cov_limit(session: Session, explicit_target: bool) -> float:
    """Above this c.o.v., a curve gets a warning."""
    return (session.target_cov if explicit_target else None) or _ACCEPTABLE_COV

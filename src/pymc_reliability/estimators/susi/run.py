"""One run of Subset Simulation Interpolation."""

from dataclasses import dataclass

from pymc_reliability.estimators.levels.planning import RunTask
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.levels import SusiLevels
from pymc_reliability.estimators.susi.prediction import Predictor
from pymc_reliability.estimators.susi.trace import Trace, TracingRuns


@dataclass(frozen=True)
class SusiRuns(TracingRuns):
    """Runs along ``family``, from the start of its span to the end or to a q of ``p_min``."""

    family: Family
    p_min: float

    most_guides = 8

    def __call__(self, task: RunTask[Trace]) -> Trace:
        """Trace q(y) by levels that are the failure sets at rising y, each inside the one before.

        References
        ----------
        .. [1] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis,
           Algorithm 2. Its interpolation and integration are in ``analyses.curves``.
        """
        levels = SusiLevels(self.family, self.settings, self.p_min, task)
        predictor = Predictor(self.family, self.settings, task.guides)
        # A2-1: ordinary subset simulation at the first y, where q is highest.
        levels.descend_to_failure()
        # A2-2: each further level starts with samples of the last failure set, drawn by MCMC.
        while levels.sample_failure_set():
            levels.check_nesting()
            if levels.arrive():
                break
            # The prediction step: a y at which a share within p_range should still fail.
            y = predictor.next_y(levels.problem, levels.population, levels.nodes)
            # That share is q(y) over the last q. If it is too small, thresholds bridge the gap.
            levels.evaluate_at(y)
            levels.descend_to_failure()
        # A2-3: the grid points, each with the product of the shares so far.
        return levels.trace()

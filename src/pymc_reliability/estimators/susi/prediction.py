"""The prediction step of SuSI: where the next level should lie."""

from collections.abc import Sequence

import numpy as np

from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import Population
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.susi.family import Family, thinning_value
from pymc_reliability.estimators.susi.trace import Node, Trace, averaged

# The samples that a trial reads: enough to tell a share of 0.1 from one of 0.3.
PILOT_SAMPLES = 50


class Predictor:
    """From earlier runs where there are some (Blandfort's version b), and else by trials (a)."""

    def __init__(self, family: Family, settings: LevelSettings, guides: Sequence[Trace]) -> None:
        self.family, self.window = family, settings.p_range
        self.fall = np.log(np.mean(self.window))
        guides = [each for each in guides if len(each.y) > 1]
        self._guide = averaged(guides)[:2] if guides and settings.prediction != "pilot" else None

    def next_y(self, problem: Problem, population: Population, nodes: Sequence[Node]) -> float:
        """The y at which a share within ``p_range`` of ``population`` should still fail."""
        guided = self._from_guide(nodes[-1].y)
        return self._by_trials(problem, population, nodes) if guided is None else guided

    def _from_guide(self, present: float) -> float | None:
        if self._guide is None:
            return None
        (y, log_q), end = self._guide, self.family.span[1]
        wanted = np.interp(present, y, log_q) + self.fall
        # A step that would stop just short of the end goes all the way.
        if wanted <= log_q[-1] + (0.3 if y[-1] >= end else 0.0):
            return end if y[-1] >= end else None
        found = float(np.interp(-wanted, -log_q, y))
        beyond = int(np.searchsorted(-log_q, -wanted))
        if beyond and log_q[beyond] - log_q[beyond - 1] < 1.5 * self.fall:
            found = float(y[beyond])  # a cliff, on which no value in between will do
        if self.family.integer:
            found = max(round(found), present + 1)
        return found if found > present else None

    def _by_trials(self, problem: Problem, population: Population, nodes: Sequence[Node]) -> float:
        present, guess = nodes[-1].y, None
        if len(nodes) > 1 and (last_fall := nodes[-1].log_q - nodes[-2].log_q) < 0:
            guess = present + (present - nodes[-2].y) * self.fall / last_fall
        # The trials leave room to evaluate all samples afterwards.
        spare = problem.view(problem.limit_state)
        spare.max_evals -= len(population)
        pilot = population.u[-max(min(PILOT_SAMPLES, len(population) // 4), 10) :]
        way = present, self.family.span[1]
        near, far = thinning_value(spare, self.family, pilot, way, self.window, guess)
        return near.y if far.share < self.window[0] / 2 and near.share < 0.8 else far.y

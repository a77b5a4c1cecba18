"""For runs over levels along a whole curve: tell a law of draws where to look among them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import unit
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.input_law import Aim, InputLaw
from pymc_reliability.core.limit_state import LimitState, UnderLaw, as_searched
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.susi.family import Family


def aim_down_slope(
    rng: np.random.Generator, problem: Problem, budget: Budget, p_min: float
) -> None:
    """Along the gradient at the medians, as far as the curve is followed."""
    if not problem.law.has_draws or problem.remaining < 10 * problem.gradient_cost:
        return
    searched, origin = problem.view(as_searched(problem.limit_state)), np.zeros((1, problem.dim))
    way = unit(-np.nan_to_num(searched.gradient(origin, searched.tolerant(origin))))
    beta = float(-ndtri(p_min))
    aim = Aim(way, [DesignPoint(beta * way[0], way[0], beta, False)])
    problem.take_law(problem.law.aimed(rng, aim, budget))


def aimed_roughly(
    rng: np.random.Generator, problem: Problem, family: Family, budget: Budget, p_min: float
) -> Family:
    """``family``, whose members share the aim of ``problem``."""
    if not problem.law.has_draws:
        return family
    aim_down_slope(rng, problem, budget, p_min)
    return replace(family, member=partial(_under, family.member, problem.law))


def _under(member: Any, law: InputLaw, y: float) -> LimitState:
    return UnderLaw(member(y), law)

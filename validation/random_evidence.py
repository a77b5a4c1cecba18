"""The random problems with evidence on their weightiest inputs, which leaves each pf as it was.

The data are chosen so that the inputs' law given the data is the one that the problem had.
"""

from dataclasses import dataclass, replace

import arviz as az
import numpy as np
import pymc as pm

import pymc_reliability as pmr
from validation.random_problems import RandomProblem, Verdict, judged
from validation.shapes import log_uniform

ROUTES = ("tempering", "nuts", "posterior", "tail_cdf")
# Those of the marginal "measured".
_MEAN, _SD = 40.0, 5.0
_MOST_MEASURED = 4


@dataclass(frozen=True)
class WithEvidence:
    """The first inputs of ``problem`` are measured.

    With ``tests``, so many specimens tell their means. Without, they are measured themselves.
    """

    problem: RandomProblem
    tests: int
    prior_mean: np.ndarray
    prior_sd: float

    @property
    def posterior_sd(self):
        return _SD / np.sqrt(self.tests + 1)

    def _measured(self, name, count, is_flat):
        sd, tests = self.posterior_sd, max(self.tests, 1)
        prior_precision = 0.0 if is_flat else self.prior_sd**-2
        informed = "mean" if self.tests else name
        if is_flat:
            x = pm.Flat(informed, shape=count)
        else:
            x = pm.Normal(informed, self.prior_mean, self.prior_sd)
        precision = sd**-2 - prior_precision
        average = (_MEAN / sd**2 - prior_precision * self.prior_mean) / precision
        noise, scatter = np.sqrt(tests / precision), np.arange(tests) - (tests - 1) / 2
        pm.Normal("tests", x, noise, observed=average + noise * scatter[:, None] / tests)
        return pm.Normal(name, x, np.sqrt(_SD**2 - sd**2)) if self.tests else x

    def model(self, is_flat=False, blackbox=False):
        """A flat prior has no map from standard normals, so NUTS makes the fit."""
        measured = {"measured": lambda name, count: self._measured(name, count, is_flat)}
        return self.problem.model(blackbox, measured)

    def draws(self, rng):
        shape = (4, 1000, len(self.prior_mean))
        return az.from_dict({"posterior": {"mean": rng.normal(_MEAN, self.posterior_sd, shape)}})


def with_evidence(problem, seed, by_draws=False):
    """Draws cannot reach an input's own tail, so ``by_draws`` only means are informed."""
    rng = np.random.default_rng([seed, 1])
    count = int(rng.integers(1, min(problem.dim, _MOST_MEASURED) + 1))
    left, counts = problem.dim - count, {"measured": count}
    for name, own in problem.counts.items():
        counts[name], left = min(own, left), left - min(own, left)
    weightiest = np.argsort(-np.linalg.norm(problem.rotation, axis=0), kind="stable")
    problem = replace(
        problem,
        rotation=problem.rotation[:, weightiest],
        counts={name: own for name, own in counts.items() if own},
    )
    prior_sd = _SD * log_uniform(rng, 2, 100)
    prior_mean = _MEAN + prior_sd * rng.uniform(-1.5, 1.5, count)
    tests = round(log_uniform(rng, 5, 100)) * bool(rng.random() < 0.5 or by_draws)
    return WithEvidence(problem, tests, prior_mean, prior_sd)


def judged_by(route, problem, seed):
    """One default call by one of ``ROUTES``, against the exact pf."""
    case = with_evidence(problem, seed, by_draws=route == "posterior")
    model = case.model(is_flat=route == "nuts")
    if route == "posterior":
        return judged(problem, model, seed, posterior=case.draws(np.random.default_rng(seed)))
    if route != "tail_cdf":
        return judged(problem, model, seed)
    options = {"random_seed": seed, "progressbar": False}
    tail = pmr.tail_cdf("g", model=model, p_min=problem.pf / 20, **options)
    found = pmr.integrate(tail, 0.0)
    ratio, spread = float(found["pf"]) / problem.pf, np.sqrt(np.log1p(float(found["cov"]) ** 2))
    covered = ratio > 0 and abs(np.log(ratio)) <= 1.96 * spread
    warned = found.attrs["status"] != "ok"
    return Verdict(ratio, bool(covered), warned, int(tail["estimate"]["n_evals"]))

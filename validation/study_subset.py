"""Subset simulation with default settings: bias, coverage, and the error of a single run."""

import pymc_reliability as pmr
from models import oscillator, sums
from validation.tools import Targets, estimator, replicate

PROBLEMS = {
    "g1, 10 inputs": (sums.build_model("g1", 10), 1e-6),
    "g1, 100 inputs": (sums.build_model("g1", 100), 1e-6),
    "g2a, 10 inputs": (sums.build_model("g2a", 10), 1e-6),
    "g2b, 10 inputs": (sums.build_model("g2b", 10), 1e-6),
    "oscillator": (oscillator.build_model(), 3.7837e-7),
}


targets = Targets()
for name, (model, pf) in PROBLEMS.items():
    result = replicate(estimator(model, "subset"), pf, 200)
    targets.check(
        f"{name}: mean {result.mean:.3f}, relative RMSE {result.rmse:.3f}, coverage "
        f"{result.coverage:.1%}, {result.n_evals.mean():,.0f} evaluations",
        abs(result.mean - 1) <= 0.1 and 0.9 <= result.coverage <= 0.99,
    )
textbook = replicate(
    estimator(PROBLEMS["oscillator"][0], pmr.Subset(posterior="beta")), 3.7837e-7, 200
)
print(f"       oscillator, Beta posterior: coverage {textbook.coverage:.1%}")

single = replicate(
    estimator(sums.build_model(pf=1e-8), pmr.Subset(draws=1000), chains=1), 1e-8, 2000
)
targets.check(
    f"one run of 1,000 draws at 1e-8: mean {single.mean:.3f}, relative RMSE {single.rmse:.3f}, "
    f"coverage {single.coverage:.1%}, {single.n_evals.mean():,.0f} evaluations",
    single.rmse <= 0.6,
)
targets.finish()

"""Active learning on public problems, on random ones, and for bounds.

Arguments choose among the parts in ``PARTS``, and a number of seeds other than 20. The random
problems are five times as many as the seeds.
"""

import sys
import time
import warnings

import numpy as np

import pymc_reliability as pmr
from models import cantilever_tube, front_axle
from validation.random_problems import FIRST_UNSEEN, judged, random_problem
from validation.solver_problems import OTHERS, PUBLISHED
from validation.tools import Targets, estimator, replicate

seeds = next((int(each) for each in sys.argv[1:] if each.isdigit()), 20)
targets = Targets()


def measured(name, run, exact, rmse):
    start = time.process_time()
    found = replicate(run, exact, seeds)
    seconds = (time.process_time() - start) / found.n_evals.sum()
    targets.check(
        f"{name}: RMSE {np.round(found.rmse, 3)}, coverage {np.round(found.coverage, 2)}, "
        f"{found.n_evals.mean():.0f} calls, {found.warned.sum()} warned, {seconds:.2f} s a call",
        found.rmse <= rmse,
    )
    return found


def on_problems(problems):
    for name, problem in problems.items():
        run = estimator(problem.model(), "active", max_evals=problem.calls)
        measured(f"{name}, cap {problem.calls}", run, problem.pf, problem.rmse)


def on_random_problems():
    verdicts = []
    for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + 5 * seeds):
        problem = random_problem(seed, most_inputs=10)
        verdicts.append(judged(problem, problem.model(True), seed, method="active", max_evals=300))
    ratio, covered, warned, _ = map(np.array, zip(*verdicts, strict=True))
    silent = sum(verdict.is_silent_miss for verdict in verdicts)
    targets.check(
        f"{len(verdicts)} random problems: {silent} silent misses, coverage {covered.mean():.0%}, "
        f"{warned.mean():.0%} warned; the others have a median error of "
        f"{np.median(np.abs(ratio[~warned] - 1)):.1%}",
        silent <= 0.02 * len(verdicts) and covered.mean() >= 0.9,
    )


def on_bounds():
    """These graphs are learned whole, as a black box of all their inputs would be."""
    for name, module, cap, exact, rmse in (
        ("axle", front_axle, 150, [4.535e-4, 0.04153], 0.05),
        ("tube", cantilever_tube, 500, [5.011e-4, 9.843e-3], 0.1),
    ):
        options = {"model": module.build_model(), "max_evals": cap, "progressbar": False}

        def run(seed, options=options):
            return pmr.bounds("g", method="active", random_seed=seed, **options)

        measured(f"{name}, cap {cap}", run, np.array(exact), rmse)


def in_batches():
    """The calls after which the interval stays within 15% of pf."""
    for name in ("four branches", "rare pulse", "truss"):
        calls = []
        for size in (1, 8):
            run = estimator(
                PUBLISHED[name].model(), pmr.ActiveLearning(batch_size=size), max_evals=200
            )
            trees = [run(seed) for seed in range(seeds)]
            calls.append(
                [np.mean([f(dt) for dt in trees]) for f in (calls_to_settle, calls_in_all)]
            )
        (single, batched), in_all = np.transpose(calls)
        targets.check(
            f"{name}: settled after {single:.0f} single calls or {batched:.0f} in batches of 8, "
            f"and ended after {in_all[0]:.0f} or {in_all[1]:.0f}",
            batched <= 1.5 * single and in_all[1] <= 1.5 * in_all[0],
        )


def calls_to_settle(dt):
    rounds = dt["learning"].to_dataset().isel(target=0)
    wide = ~((rounds["upper"] <= 1.15 * rounds["pf"]) & (rounds["lower"] >= rounds["pf"] / 1.15))
    return int(rounds["n_evals"][min(np.flatnonzero(wide).max(initial=-1) + 1, len(wide) - 1)])


def calls_in_all(dt):
    return int(dt["estimate"]["n_evals"])


def beside_sampling():
    """Median errors on problems that suit a surrogate and on those that do not."""
    problems = [random_problem(FIRST_UNSEEN + seed, most_inputs=30) for seed in range(seeds)]
    for method, caps in {"importance": (300, 1000, 2000, 4000), "active": (300, 1000)}.items():
        for cap in caps:
            options = {"method": method, "max_evals": cap}
            verdicts = [judged(p, p.model(True), i, **options) for i, p in enumerate(problems)]
            errors = np.abs(np.log([each.ratio + 1e-300 for each in verdicts]))
            print(
                f"       cap {cap}, {method}: {np.sum(errors < 0.1)} of {seeds} within 10%, "
                f"{np.sum(errors < np.log(2))} within a factor of 2, "
                f"{sum(each.is_silent_miss for each in verdicts)} silent misses",
                flush=True,
            )


PARTS = {
    "published": lambda: on_problems(PUBLISHED),
    "others": lambda: on_problems(OTHERS),
    "random": on_random_problems,
    "bounds": on_bounds,
    "batches": in_batches,
    "crossing": beside_sampling,
}

warnings.simplefilter("ignore", pmr.ReliabilityWarning)
for part in [each for each in PARTS if each in sys.argv] or PARTS:
    PARTS[part]()
targets.finish()

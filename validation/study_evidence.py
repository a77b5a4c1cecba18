"""Evidence together with rare events, branches, many modes, a field and time."""

import time

import numpy as np

from validation import evidence_cases as cases
from validation.tools import Targets, replicate

SEEDS, LEAST_COVERAGE, MOST_RMSE = 20, 0.85, 0.1
targets = Targets()

for name, build in cases.CASES.items():
    found = replicate(*build(), SEEDS)
    targets.check(
        f"{name}: RMSE {found.rmse:.3f}, coverage {found.coverage:.0%}, {found.warned.sum()} "
        f"warned, {found.n_evals.mean():,.0f} evaluations",
        found.coverage >= LEAST_COVERAGE and found.rmse <= MOST_RMSE,
    )

for inspections, exact in cases.FATIGUE_PF.items():
    results = [cases.fatigue(inspections, seed) for seed in range(5)]
    pf = np.array([dt["estimate"]["pf"].sel(time=cases.FATIGUE_YEARS) for dt in results])
    possible = np.array(exact) > 0
    worst = np.abs(pf[:, possible] / np.array(exact)[possible] - 1).max()
    targets.check(
        f"fatigue, nothing found in {inspections}: worst error {worst:.1%} over 5 seeds, "
        f"statuses { {dt.attrs['status'] for dt in results} }, "
        f"at most {pf[:, ~possible].max(initial=0):.1g} where failure is impossible",
        worst <= 0.1,
    )

seconds = []
for has_readings in (False, True):
    case = cases.slope(2000, has_readings)
    start = time.process_time()
    case.run(1)
    seconds.append(time.process_time() - start)
targets.check(
    f"2,000 points take {seconds[1] / seconds[0]:.1f} times as long with readings as without",
    seconds[1] <= 5 * seconds[0],
)

found = replicate(*cases.fault_tree(by_draw=True), SEEDS)
targets.check(
    f"the fault tree by pf_posterior: RMSE {found.rmse:.3f}, coverage {found.coverage:.0%}, "
    f"{found.warned.sum()} warned, {found.n_evals.mean():,.0f} evaluations",
    found.coverage >= LEAST_COVERAGE,
)
targets.finish()

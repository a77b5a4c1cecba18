"""The default estimator beside OpenTURNS' subset simulation, cross-entropy and NAIS.

Work is evaluations × squared relative RMSE. A peer's time to reach 5% is its time for a run,
times the number of runs whose mean would be that accurate if it had no bias, which flatters it.
Each peer gets 30 runs or 20 seconds on a problem, whichever is less.
"""

import time
import timeit
from functools import partial

import numpy as np
import openturns as ot

from validation.suite import BASELINES
from validation.tools import Targets, estimator, replicate

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)

OSCILLATOR = "".join(
    f"var {name} := {mean} / sqrt(1 + {cov}^2) * exp(sqrt(log(1 + {cov}^2)) * u{i});"
    for i, (name, mean, cov) in enumerate(
        [
            *[("mp", 1.5, 0.1), ("ms", 0.01, 0.1), ("kp", 1, 0.2), ("ks", 0.01, 0.2)],
            *[("zp", 0.05, 0.4), ("zs", 0.02, 0.5), ("s0", 100, 0.1), ("fs", 27.5, 0.1)],
        ]
    )
) + (
    "var wp := sqrt(kp/mp); var ws := sqrt(ks/ms); var wa := (wp+ws)/2; var za := (zp+zs)/2;"
    "g := fs - 3*ks*sqrt(pi_*s0/(4*zs*ws^3) * za*zs/(zp*zs*(4*za^2+((wp-ws)/wa)^2)+ms/mp*za^2)"
    "* (zp*wp^3+zs*ws^3)*wp/(4*za*wa^4))"
)
FORMULAS = {
    "linear, 10 inputs": f"g := 5.612001244 - ({'+'.join(f'u{i}' for i in range(10))})/sqrt(10)",
    "linear, 100 inputs": f"g := 4.753424309 - ({'+'.join(f'u{i}' for i in range(100))})/10",
    "oscillator": OSCILLATOR,
    "piecewise trap": "g := min(u0 > 3.5 ? 4-u0 : 0.85-0.1*u0, u1 > 2 ? 0.5-0.1*u1 : 2.3-u1)",
    "plateau trap": "g := min(u0 - 1e-6 + 6, 6*(1 - (max(u1 - 1e-6, 0)/4.5)^30))",
    "four branches": "g := min(3 + 0.1*(u0-u1)^2 - abs(u0+u1)/sqrt(2), 7/sqrt(2) - abs(u0-u1))",
    "hyperbolas": "g := 12.5 - abs(u0*u1)",
}
PEERS = {
    "subset": ot.SubsetSampling,
    "cross-entropy": ot.StandardSpaceCrossEntropyImportanceSampling,
    "NAIS": ot.NAIS,
}


def run_peer(kind, name, seed):
    """One run's relative error, evaluations and seconds."""
    case = BASELINES[name]
    g = ot.SymbolicFunction([f"u{i}" for i in range(case.dim)], ["g"], FORMULAS[name])
    point = np.linspace(-1, 4, case.dim)
    assert np.isclose(g(point)[0], case.numpy(point)), "the two libraries must see one problem"
    vector = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(case.dim)))
    ot.RandomGenerator.SetSeed(seed)
    start = time.perf_counter()
    algorithm = PEERS[kind](ot.ThresholdEvent(vector, ot.Less(), 0.0))
    algorithm.setMaximumOuterSampling(1)
    algorithm.setBlockSize(1000)
    algorithm.setMaximumTimeDuration(10.0)
    algorithm.run()
    error = algorithm.getResult().getProbabilityEstimate() / case.pf - 1
    return error, g.getEvaluationCallsNumber(), time.perf_counter() - start


def measure_peer(kind, name):
    """Work, and seconds to reach 5%; infinite if most runs end in an error."""
    rows, failed, start = [], 0, time.perf_counter()
    while len(rows) + failed < 30 and time.perf_counter() - start < 20:
        try:
            rows.append(run_peer(kind, name, len(rows) + failed))
        except (RuntimeError, TypeError, ValueError):
            failed += 1
    if failed >= len(rows) or not np.isfinite(rows).all():
        return np.inf, np.inf
    errors, evaluations, seconds = np.transpose(rows)
    square = np.mean(errors**2)
    return evaluations.mean() * square, np.median(seconds) * max(square / 0.05**2, 1.0)


def median_seconds(run):
    """Of the call alone, as for the peers."""
    return np.median([timeit.timeit(partial(run, seed), number=1) for seed in range(30)])


targets = Targets()
for name, case in BASELINES.items():
    model = case.model()
    filled = replicate(estimator(model, max_evals=10_000, target_cov=None), case.pf, 100)
    work = filled.n_evals.mean() * filled.rmse**2
    default = replicate(estimator(model), case.pf, 100)
    seconds = median_seconds(estimator(model)) * max(default.rmse**2 / 0.05**2, 1.0)

    peers = {kind: measure_peer(kind, name) for kind in PEERS}
    best, fastest = (min(peers, key=lambda kind, i=i: peers[kind][i]) for i in (0, 1))
    targets.check(
        f"{name}: work {work:.2g}, {work / peers[best][0]:.2g} of {best}'s; to reach 5%, "
        f"{1e3 * seconds:.0f} ms and {default.n_evals.mean():,.0f} evaluations (RMSE "
        f"{default.rmse:.3f}), {seconds / peers[fastest][1]:.2g} of {fastest}'s time",
        work <= peers[best][0] / 3 and seconds < peers[fastest][1],
    )
targets.finish()

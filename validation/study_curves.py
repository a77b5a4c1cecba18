"""Curves, their integrals, lifetimes and robust subset simulation, against exact answers."""

import warnings

import numpy as np
import pymc as pm

import pymc_reliability as pmr
from models import oscillator, slab, sums
from validation.suite import BASELINES
from validation.tools import Targets, replicate

# By Gauss-Hermite quadrature over the slab's six inputs.
AGES = [0, 10, 20, 30, 40, 50]
AGEING = np.array([1.8531e-8, 3.857e-7, 5.9721e-6, 7.0301e-5, 6.4191e-4, 4.6179e-3])
YEARS = [1, 10, 20, 30, 40, 50]
TIME_EFFECTS = {
    "yearly": ([10, 30, 40, 50], [1.0694e-8, 7.8793e-7, 1.3341e-5, 3.2451e-4]),
    "given_survival": ([10, 30, 40, 50], [1.0694e-8, 7.8783e-7, 1.3331e-5, 3.2238e-4]),
    "cumulative": ([50], [1.1638e-3]),
}
SURVIVAL = {
    1: {
        "yearly": (YEARS, [1.122e-3, 1.695e-3, 2.653e-3, 4.103e-3, 6.27e-3, 9.465e-3]),
        "given_survival": (YEARS, [1.122e-3, 1.512e-3, 2.111e-3, 2.913e-3, 3.954e-3, 5.27e-3]),
    },
    0: {"given_survival": (YEARS, [9.465e-3, 6.668e-3, 5.386e-3, 4.622e-3, 4.096e-3, 3.703e-3])},
    -1: {
        "yearly": (YEARS, [0.05838, 0.04294, 0.03007, 0.02074, 0.01411, 9.465e-3]),
        "given_survival": (YEARS, [0.05838, 0.01959, 9.839e-3, 5.529e-3, 3.241e-3, 1.933e-3]),
    },
}


def shown(values):
    return " ".join(f"{value:.3f}" for value in np.ravel(values))


def ageing_slab(targets):
    model = slab.build_ageing_model()
    methods = {
        "auto": ("auto", 0.1),
        "subset": ("subset", 0.45),
        "subset with pilots": (pmr.Subset(prediction="pilot"), 0.45),
    }
    for name, (method, limit) in methods.items():

        def run(seed, method=method):
            options = {"max_evals": 40_000, "random_seed": seed, "progressbar": False}
            dt = pmr.pf_curve("g", method, given="t", span=(0, 50), model=model, **options)
            return dt.sel(t=AGES)

        found = replicate(run, AGEING, 50)
        text = f"slab, {name}, {found.n_evals.mean():,.0f} evaluations, {found.warned.sum()} warned"
        targets.check(f"{text}: RMSE {shown(found.rmse)}", found.rmse <= limit)
        targets.check(f"{text}: coverage {shown(found.coverage)}", found.coverage >= 0.88)


def recovered(targets, seeds=20):
    model = oscillator.build_model()
    cases = {name: (model, model[name], model[name], 3.784e-7) for name in ("Fs", "S0")}
    for kind in ("g2a", "g2b"):
        model = sums.build_model(kind)
        cases[kind] = model, model["x"][0], pm.Exponential.dist(1.0), 1e-6
    for name, (model, given, dist, exact) in cases.items():
        for method in ("auto", "subset"):
            rows = []
            for seed in range(seeds):
                options = {"max_evals": 60_000, "random_seed": seed, "progressbar": False}
                dt = pmr.pf_curve("g", method, given=given, model=model, **options)
                result = pmr.integrate(dt, dist)
                rows.append((result["pf"] / exact, result["cov"], result.attrs["status"] != "ok"))
            ratio, cov, warned = np.array(rows).T
            error = ratio.std(ddof=1) / np.sqrt(seeds)
            targets.check(
                f"{name}, {method}: mean ratio {ratio.mean():.3f} ± {error:.3f}, spread "
                f"{ratio.std(ddof=1):.3f}, stated c.o.v. {np.median(cov):.3f}, "
                f"{warned.sum():.0f} warned",
                abs(ratio.mean() - 1) <= max(3 * error, 0.03),
            )


def lifetimes(targets, seeds=20):
    model, year = slab.build_model(), np.arange(1, 51)
    cases = {
        "time effects": (
            TIME_EFFECTS,
            {
                "load": pmr.from_moments(None, pm.Gumbel, mean=0.01505, cov=0.14388),
                "load_growth": lambda t: 1.005**t,
                "curing": lambda t: 1.1 - 0.1 / np.sqrt(1 + t**2),
                "deterioration": lambda t: 1 - 0.00012 * t**2,
            },
        )
    }
    for power, exact in SURVIVAL.items():
        load = pmr.from_moments(None, pm.Gumbel, mean=0.035, cov=0.1)
        growth = 1.00267 ** (power * (year - 50))
        cases[f"survival, trend {power}"] = exact, {"load": load, "load_growth": growth}
    tails = [pmr.tail_cdf("R", model=model, random_seed=s, progressbar=False) for s in range(seeds)]
    cost = np.mean([dt["estimate"]["n_evals"] for dt in tails])
    print(f"       a tail takes {cost:,.0f} evaluations")
    for name, (exact, options) in cases.items():
        lives = [pmr.lifetime(dt, years=50, **options) for dt in tails]
        for measure, (years, values) in exact.items():
            picked = [life.sel(measure=measure, year=years) for life in lives]
            found = replicate(picked.__getitem__, np.array(values), seeds)
            targets.check(
                f"{name}, {measure}: mean ratio {shown(found.mean)}, RMSE at most "
                f"{found.rmse.max():.3f}, coverage {found.coverage.mean():.2f}",
                np.abs(found.mean - 1) <= 0.1,
            )


def robust(targets, seeds=100):
    for name, draws in (("piecewise trap", 500), ("plateau trap", 1000)):
        case, method = BASELINES[name], pmr.Subset(robust=True, draws=draws)
        model = case.model()

        def run(seed, model=model, method=method):
            options = {"chains": 1, "random_seed": seed, "progressbar": False}
            return pmr.estimate("g", method, model=model, **options)

        found = replicate(run, case.pf, seeds)
        median, low = np.median(found.ratio), np.mean(found.ratio < 0.1)
        targets.check(
            f"robust, {name}, one run of {draws} draws, {found.n_evals.mean():,.0f} evaluations: "
            f"median ratio {median:.2f}, {low:.0%} ten times too low, "
            f"coverage {found.coverage:.2f}",
            1 / 1.5 <= median <= 1.5 and low < 0.05,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmr.ReliabilityWarning)
    targets = Targets()
    for study in (ageing_slab, recovered, lifetimes, robust):
        study(targets)
    targets.finish()

"""pf given data, over posterior draws, and for each draw, against exact values."""

import warnings

import numpy as np

import pymc_reliability as pmr
from validation.calibration_cases import (
    CASES,
    Conjugate,
    as_posterior,
    in_the_tail,
    mean_and_spread,
)
from validation.tools import Targets, replicate

SEEDS = 50
LARGEST = "10 correlated coefficients"
FEWER_SEEDS = 10
QUANTILES = [0.05, 0.5, 0.95]


def given_data(targets, name, case, seeds):
    results = []

    def run(seed):
        dt = pmr.estimate("g", model=case.model, random_seed=seed, progressbar=False)
        results.append(dt["estimate"])
        return dt

    runs = replicate(run, case.pf, seeds)
    likelihood = max(int(each["n_likelihood_evals"]) for each in results)
    evidence = max(abs(float(each["log_evidence"]) - case.log_evidence) for each in results)
    # Ten seeds cannot tell a coverage of 88% from one of 95%.
    covered = runs.coverage >= (0.88 if seeds == SEEDS else 0.7)
    targets.check(
        f"data, {name}: pf {case.pf:.2g}, mean ratio {runs.mean:.3f}, RMSE {runs.rmse:.3f}, "
        f"coverage {runs.coverage:.0%}, warned {runs.warned.mean():.0%}, "
        f"g {runs.n_evals.mean():.0f}, likelihood at most {likelihood}, "
        f"log evidence within {evidence:.3f}",
        runs.rmse <= 0.15
        and covered
        and (seeds < SEEDS or name == LARGEST or likelihood <= 100_000),
    )


def over_draws(base):
    """Each seed has its own draws, and so its own exact average."""
    model = base.build(data=False)
    draws = [base.draws(seed) for seed in range(SEEDS)]
    trees = []
    with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        for seed, mu in enumerate(draws):
            options = {"model": model, "random_seed": seed, "progressbar": False}
            trees.append(pmr.estimate("g", posterior=as_posterior(mu=mu), **options))
    exact = np.array([base.pf_given(mu).mean() for mu in draws])
    pf = np.array([dt["estimate"]["pf"] for dt in trees])
    low, high = np.transpose([np.quantile(dt["posterior"]["pf"], [0.025, 0.975]) for dt in trees])
    return {
        "rmse": np.sqrt(np.mean((pf / exact - 1) ** 2)),
        "covers_average": np.mean((low <= exact) & (exact <= high)),
        "covers_truth": np.mean((low <= base.pf) & (base.pf <= high)),
        "warned": np.mean([dt.attrs["status"] == "posterior_tail" for dt in trees]),
        "median_ratio": np.median(pf / base.pf),
        "evals": np.mean([dt["estimate"]["n_evals"] for dt in trees]),
    }


def for_each_draw(targets, name, build):
    errors, evals = [], []
    for seed in range(FEWER_SEEDS):
        model, posterior, exact = build(seed)
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            dt = pmr.pf_posterior("g", posterior, model=model, random_seed=seed, progressbar=False)
        quantiles = np.quantile(dt["calibrated"]["pf"], QUANTILES)
        errors.append(np.abs(quantiles / np.quantile(exact, QUANTILES) - 1))
        evals.append(int(dt["estimate"]["n_evals"]))
    worst = np.max(errors, axis=0)
    targets.check(
        f"by draw, {name}: worst quantile errors {np.round(worst, 3)}, g at most {max(evals)}",
        worst.max() <= 0.15 and max(evals) <= 50_000,
    )


def conjugate_draws(n, direct):
    base = Conjugate(n)
    model = base.build(data=False, direct=direct)
    return lambda seed: (model, as_posterior(mu=base.draws(seed)), base.pf_given(base.draws(seed)))


def main():
    targets = Targets()
    names = list(CASES)
    for name in names[:4]:
        given_data(targets, name, CASES[name](), SEEDS)
    for n in (5, 500):
        r = over_draws(Conjugate(n))
        targets.check(
            f"draws, {n} observations: RMSE {r['rmse']:.3f}, coverage {r['covers_average']:.0%} "
            f"(of pf itself {r['covers_truth']:.0%}), warned {r['warned']:.0%}, g {r['evals']:.0f}",
            r["rmse"] <= 0.15 and r["covers_average"] >= 0.88,
        )
    r = over_draws(in_the_tail())
    targets.check(
        f"draws, failure in the tail: warned {r['warned']:.0%}, median ratio to pf "
        f"{r['median_ratio']:.2g}, coverage of pf {r['covers_truth']:.0%}",
        r["warned"] == 1 and r["covers_truth"] >= 0.88,
    )
    for direct, how in ((False, "in a distribution"), (True, "directly in g")):
        for n in (5, 500):
            for_each_draw(targets, f"{n} observations, {how}", conjugate_draws(n, direct))
        for_each_draw(
            targets,
            f"mean and spread from 10 observations, {how}",
            lambda seed, direct=direct: mean_and_spread(10, direct, seed),
        )
    for name in names[4:]:
        seeds = SEEDS if name == LARGEST else FEWER_SEEDS
        given_data(targets, name, CASES[name](), seeds)
    targets.finish()


if __name__ == "__main__":
    main()

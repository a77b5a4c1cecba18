"""Record seeded results of every verb and method, or compare the present code with a record.

Use it around a change that should leave every number as it is:

    python -m scripts.seeded_results record out/before
    python -m scripts.seeded_results compare out/before

Parts of names, given after the folder, pick some of the cases.
"""

import argparse
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_reliability as pmr
from models import cantilever_tube, front_axle, oscillator, parabola, portal_frame, shear_frame
from scripts.write_fixtures import RESULTS, RUN, calibration, interval, margin, modes
from validation.calibration_cases import CASES as WITH_DATA
from validation.suite import BASELINES, WIDER

SUITE = BASELINES | WIDER
SAMPLERS = ("auto", "subset", "importance", "monte_carlo")
METHODS = (*SAMPLERS, "line", "form", "sorm")
CAP = {"max_evals": 6000}


def on_model(verb, build, *args, **options):
    return lambda: verb("g", *args, model=build(), **RUN, **options)


def on_graph(verb, build, *args, **options):
    return lambda: verb(build(), *args, **RUN, **options)


def solver_modes():
    solver = pmr.blackbox(lambda x, y: (3.2 - x, 3e3 - 1e3 * y), outputs=2)
    first, second = solver(pm.Normal("x"), pm.Normal("y"))
    return pmr.series("g", first, second)


def nested_modes():
    x = pm.Normal("x", shape=4)
    pair = pmr.parallel("pair", 2.2 - x[0], 200 - 100 * x[1])
    return pmr.series("g", pair, pmr.k_out_of_n("vote", 2, 2.4 - x[1], 2.4 - x[2], 2.4 - x[3]))


def focal_modes():
    load = pmr.DempsterShafer("load", [(0, 0.3), (0.2, 0.6)], [0.5, 0.5])
    return pmr.series("g", 3 - load - pm.Normal("x"), 4e3 - 1e3 * (pm.Normal("y") - load))


def fuzzy_margin():
    return margin(pmr.Fuzzy("mean", [-0.2, 0, 0.2]))


def direct_interval():
    return pm.Deterministic("g", margin_of_normals() - (interval() - 0.05) ** 2)


def margin_of_normals():
    return 3 - pm.Normal("x") + 0.1 * pm.Normal("y") ** 2


def uncertain_mean():
    return margin(pm.Normal("mean"))


def never_fails():
    return pm.math.maximum(1, 3 - pm.Normal("x"))


def step_draws(step):
    return pm.sample(
        50, tune=50, chains=1, step=step(margin()), compute_convergence_checks=False, **RUN
    )


def cases():
    found = {f"fixture {name}": build for name, build in RESULTS.items()}
    for name, case in SUITE.items():
        found[f"auto on {name}"] = on_model(pmr.estimate, case.model, max_evals=10_000)
    for name in ("plateau trap", "rare event", "200 equal regions", "undefined far out"):
        blackbox = partial(SUITE[name].model, blackbox=True)
        found[f"auto on {name}, black box"] = on_model(pmr.estimate, blackbox, **CAP)
    for method in METHODS:
        found[f"{method} on the oscillator"] = on_model(
            pmr.estimate, oscillator.build_model, method, max_evals=20_000
        )
        for build in (nested_modes, solver_modes, never_fails):
            found[f"{method} on {build.__name__}"] = on_graph(pmr.estimate, build, method, **CAP)
    for method in SAMPLERS:
        found[f"{method} to the cap"] = on_graph(
            pmr.estimate, margin, method, target_cov=None, **CAP
        )
        found[f"{method} to a target"] = on_graph(pmr.estimate, margin, method, target_cov=0.1)
        found[f"{method} given data"] = on_model(
            pmr.estimate, lambda: WITH_DATA["two modes"]().model, method, max_evals=20_000
        )
        found[f"{method} over draws"] = on_graph(
            pmr.estimate, uncertain_mean, method, posterior=calibration(), max_evals=20_000
        )
        found[f"{method} random set"] = on_model(
            pmr.bounds, parabola.build_model, method=method, max_evals=30_000
        )
        found[f"{method} focal modes"] = on_graph(
            pmr.bounds, focal_modes, method=method, max_evals=20_000
        )
    for method in ("auto", "subset", "form"):
        shared = {"method": method, "max_evals": 30_000}
        found[f"{method} parametric"] = on_model(pmr.bounds, front_axle.build_model, **shared)
        found[f"{method} double loop"] = on_graph(pmr.bounds, direct_interval, **shared)
        found[f"{method} by draw"] = on_graph(
            pmr.pf_posterior, uncertain_mean, calibration(), **shared
        )
        found[f"{method} curve"] = on_graph(
            pmr.pf_curve, margin, given="load", span=(0, 4), **shared
        )
        found[f"{method} tail"] = on_graph(pmr.tail_cdf, margin, p_min=1e-6, **shared)
        found[f"{method} system bounds"] = on_graph(pmr.system_bounds, nested_modes, **shared)
    for approach in ("auto", "intervening", "linear", "double_loop"):
        found[f"membership, {approach}"] = on_graph(
            pmr.membership, fuzzy_margin, [0, 1], approach, max_evals=30_000
        )
    for images in ("enclosure", "search", "vertices", "monotone"):
        found[f"images by {images}"] = on_model(
            pmr.bounds, parabola.build_model, images=images, max_evals=60_000
        )
    for step in (pmr.ConditionalSampling, pmr.ModifiedMetropolis):
        found[f"step {step.name}"] = partial(step_draws, step)
        found[f"subset with {step.name}"] = on_graph(pmr.estimate, margin, pmr.Subset(step=step))
    trap = SUITE["plateau trap"].model
    return found | {
        "subset on a trap": on_model(pmr.estimate, trap, "subset"),
        "robust subset": on_model(pmr.estimate, trap, pmr.Subset(robust=True)),
        "one SuSI run": on_graph(
            pmr.pf_curve, margin, pmr.Subset(draws=500), given="load", span=(0, 4), chains=1
        ),
        "tube": on_model(pmr.bounds, cantilever_tube.build_model, max_evals=30_000),
        "unconfirmed": on_model(pmr.bounds, front_axle.build_model, confirm=False, **CAP),
        "shear frame": on_model(pmr.membership, shear_frame.build_model, [0, 1], "intervening"),
        "portal frame": on_model(pmr.system_bounds, portal_frame.build_model),
        "focal system bounds": on_graph(pmr.system_bounds, focal_modes, max_evals=30_000),
        "interval system bounds": on_graph(pmr.system_bounds, lambda: modes(interval())),
    }


def contents(run):
    """Every array and attribute of a result by its path, or the error that came in its place."""
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        try:
            dt = run()
        except pmr.ReliabilityError as error:
            return {"error": str(error)}
    found = {key: dt.attrs[key] for key in dt.attrs if key != "versions"}
    for node in dt.subtree:
        found |= {f"{node.path}/{name}": x.values for name, x in node.variables.items()}
    return found


def differences(old, new):
    def same(a, b):
        a, b = np.asarray(a), np.asarray(b)
        return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")

    return [key for key in old | new if not same(old.get(key), new.get(key))]


def headline(found):
    pf = np.ravel(found.get("/estimate/pf", np.nan))[:2]
    return found.get("error") or f"{pf} from {found.get('/estimate/n_evals')}, {found['status']}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    changed = 0
    for name, run in cases().items():
        if args.names and not any(part in name for part in args.names):
            continue
        path, new = args.folder / f"{name}.pickle", {"status": ""} | contents(run)
        if args.action == "record":
            path.write_bytes(pickle.dumps(new))
        elif keys := differences(old := pickle.loads(path.read_bytes()), new):
            changed += 1
            print(f"{name}: {', '.join(keys[:4])}\n  was {headline(old)}\n  now {headline(new)}")
    sys.exit(f"{changed} results changed." if changed else 0)


if __name__ == "__main__":
    main()

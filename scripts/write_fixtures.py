"""Save a small result of each kind, which every later release must still open.

Only missing files are written. Once a format is released its files must never change, so
``--force`` is for a format that is not released yet.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

import pymc_reliability as pmr
from pymc_reliability.results.tree import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "fixtures" / f"format-{FORMAT_VERSION}"
RUN = {"random_seed": 1, "progressbar": False}
KEPT_DRAWS = 100


def margin(mean=0.0):
    """pf = Φ(mean − 3.5)."""
    capacity = pm.Normal("capacity", 3.5, 0.6)
    return pm.Deterministic("g", capacity - pm.Normal("load", mean, 0.8))


def modes(mean=0.0):
    return pmr.series("frame", margin(mean), pm.Deterministic("sway", 3.7 - pm.Normal("wind")))


def calibration():
    draws = np.random.default_rng(0).normal(0, 0.1, (4, 100))
    return xr.Dataset({"mean": (("chain", "draw"), draws)})


def given_data():
    mean = pm.Normal("mean")
    pm.Normal("measured", mean, 0.3, observed=[-0.2, 0.1, 0.3, -0.2])
    return pmr.estimate(margin(mean), **RUN)


def by_nuts():
    means = pm.Flat("means", shape=2)
    pm.Normal("measured", means, 0.3, observed=[[-0.2, 0.1], [0.3, -0.2]])
    return pmr.estimate(margin(means.mean()), **RUN)


def learned():
    solver = pmr.blackbox(lambda capacity, load: capacity - load)
    g = solver(pm.Normal("capacity", 3.5, 0.6), pm.Normal("load", 0, 0.8))
    return pmr.estimate(pm.Deterministic("g", g), "active", **RUN)


def field():
    depth = np.linspace(0, 1, 70)
    law = pmr.from_moments(None, pm.LogNormal, mean=1, cov=0.2)
    strength = pmr.RandomField("strength", depth, pm.gp.cov.ExpQuad(1, ls=0.4), marginal=law)
    return pmr.estimate(pm.Deterministic("g", strength.min() - 0.45), **RUN)


def failed_evaluations():
    g = pm.math.switch(pm.Normal("fault") > 3.3, np.nan, margin())
    return pmr.estimate(g, on_error="bound", **RUN)


def random_set():
    load = pmr.PBox("load", pm.Normal, mu=(-0.2, 0.2), sigma=0.8)
    return pmr.bounds(pm.Deterministic("g", pm.Normal("capacity", 3.5, 0.6) - load), **RUN)


def capacity_tail():
    capacity = pmr.from_moments("capacity", pm.LogNormal, mean=30, cov=0.1)
    return pmr.tail_cdf(capacity, p_min=1e-8, **RUN)


def lifetime():
    load = pm.Gumbel.dist(mu=12, beta=1.2)
    return pmr.lifetime(capacity_tail(), load, years=10)


def first_passage():
    years = np.linspace(0, 10, 70)
    load = pmr.RandomField("load", years, pm.gp.cov.ExpQuad(1, ls=5))
    return pmr.first_passage(4 - 0.1 * years - load, t=years, **RUN)


def interval():
    return pmr.Interval("mean", -0.2, 0.2)


# Each is called inside an empty model.
RESULTS = {
    "estimate": lambda: pmr.sensitivity(pmr.estimate(margin(), **RUN)),
    "estimate-subset": lambda: pmr.estimate(margin(), "subset", **RUN),
    "estimate-form": lambda: pmr.estimate(margin(), "form", **RUN),
    "estimate-no-failures": lambda: pmr.estimate(margin(-3.0), "monte_carlo", max_evals=100, **RUN),
    "estimate-system": lambda: pmr.estimate(modes(), **RUN),
    "estimate-data": given_data,
    "estimate-nuts": by_nuts,
    "estimate-active": learned,
    "estimate-field": field,
    "estimate-posterior": lambda: pmr.estimate(
        margin(pm.Normal("mean")), posterior=calibration(), **RUN
    ),
    "estimate-failed-evaluations": failed_evaluations,
    "bounds-random-set": random_set,
    "bounds-parametric": lambda: pmr.bounds(margin(interval()), **RUN),
    "pf_function": lambda: pmr.pf_function(margin(interval()), **RUN),
    "membership": lambda: pmr.membership(
        margin(pmr.Fuzzy("mean", [-0.2, 0, 0.2])), alphas=[0, 0.5, 1], **RUN
    ),
    "pf_posterior": lambda: pmr.pf_posterior(
        margin(pm.Normal("mean")), calibration(), over=["mean"], **RUN
    ),
    "pf_curve": lambda: pmr.pf_curve(margin(), given="load", span=(0, 4), **RUN),
    "tail_cdf": capacity_tail,
    "lifetime": lifetime,
    "first_passage": first_passage,
    "system_bounds": lambda: pmr.system_bounds(modes(), **RUN),
    "system_bounds-intervals": lambda: pmr.system_bounds(modes(interval()), **RUN),
}


def result(name):
    with pm.Model(), warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        return RESULTS[name]()


def save(dt, path):
    """Small: with fewer draws, without the parts' weighted samples, and compressed."""
    groups = {
        node.path: node.to_dataset(inherit=False)
        for node in dt.subtree
        if not (node.path.startswith("/parts") and node.name.startswith("weighted"))
    }
    encoding = {}
    for name, group in groups.items():
        if "draw" in group.dims and not name.endswith("/failure"):
            group = groups[name] = group.isel(draw=slice(KEPT_DRAWS))
        large = [key for key, x in group.variables.items() if x.size > 500 and x.dtype.kind in "if"]
        encoding[name] = {key: {"zlib": True, "shuffle": True} for key in large}
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf", encoding=encoding)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--force", action="store_true")
    force = parser.parse_args().force
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in RESULTS:
        if force or not (FOLDER / f"{name}.nc").exists():
            save(result(name), FOLDER / f"{name}.nc")
            print(name, flush=True)

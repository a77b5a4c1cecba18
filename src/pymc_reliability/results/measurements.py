"""What ``diagnose`` measures, from the tree alone."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Run
from pymc_reliability.estimators.cross_check import DISAGREEMENT
from pymc_reliability.estimators.levels.pooling import disagreement, disagreement_limit
from pymc_reliability.estimators.registry import is_approximation
from pymc_reliability.estimators.weighting.weights import LARGEST_WEIGHT_LIMIT, pareto_k
from pymc_reliability.results.io import estimates_in
from pymc_reliability.results.table import shown
from pymc_reliability.results.tree import weighted_sample

# R-hat is slow on thousands of inputs, so only those whose runs differ most are tested.
_RHAT_COLUMNS = 20
# Sound subset runs reach 1.3, having few ancestors; runs in separate regions give 1.5 or more.
_RHAT_LIMITS = (1.1, 1.35)
# The comparison takes a time that grows with the square of the runs.
_COMPARED_RUNS = 16
_FEWEST_PREDICTIONS = 10


class Measurement(NamedTuple):
    """A value for a rule. ``excuse`` says why it is harmless even beyond the limit."""

    check: str
    value: float
    where: str = ""
    limit: float | None = None
    excuse: str = ""


def measurements(dt: xr.DataTree) -> Iterator[Measurement]:
    """Every reading of the whole result, and of each estimate inside it."""
    yield from _whole(dt)
    yield from _calibration(dt)
    yield from _learning(dt)
    for label, node in estimates_in(dt).items():
        for measure in (_levels, _runs, _failures, _second_opinion, _weights):
            for measurement in measure(node):
                yield measurement._replace(
                    where=", ".join(filter(None, (label, measurement.where)))
                )


def _whole(dt: xr.DataTree) -> Iterator[Measurement]:
    settings, estimate = json.loads(dt.attrs.get("settings", "{}")), dt["estimate"]
    # A curve over time is not asked to be precise below its p_min.
    least = settings["p_min"] if dt.attrs["kind"] == "first_passage" else 0.0
    cov = estimate["cov"].where(np.isfinite(estimate["cov"]) & (estimate["pf"] > least))
    if cov.notnull().any():
        worst = cov[cov.argmax(cov.dims)] if cov.dims else cov
        where = ", ".join(f"{dim} {shown(worst[dim].item())}" for dim in cov.dims)
        yield Measurement("cov", float(worst), where)
    if settings.get("max_evals"):
        yield Measurement("evaluations", int(estimate["n_evals"]), limit=settings["max_evals"])
    if "images_proved" in dt.attrs:
        yield Measurement("images_proved", int(dt.attrs["images_proved"]))
    if is_approximation(dt.attrs.get("method")) or dt.attrs.get("approximate"):
        yield Measurement("error_measured", 0)


def _calibration(dt: xr.DataTree) -> Iterator[Measurement]:
    checks = {
        "r_hat": "calibration_r_hat",
        "divergences": "calibration_divergences",
        "effective_draws": "effective_draws",
    }
    recorded = dt["calibration"].data_vars if "calibration" in dt.children else {}
    yield from (
        Measurement(checks[name], float(recorded[name])) for name in checks if name in recorded
    )
    if "tempering" in dt.children:
        runs = dt["tempering"]
        if runs["acceptance"].notnull().any():
            yield Measurement("tempering_acceptance", float(runs["acceptance"].mean("chain").min()))
        if runs["log_evidence"].size > 1:
            yield Measurement("evidence_spread", float(runs["log_evidence"].std(ddof=1)))
    if "calibrated" in dt.children:
        cov = np.quantile(dt["calibrated"]["cov"].values, 0.95, method="lower")
        yield Measurement("draw_cov", float(cov), "95% of draws")


def _learning(dt: xr.DataTree) -> Iterator[Measurement]:
    if "calls" not in dt.children:
        return
    yield Measurement("surrogate_cov", dt["learning"]["surrogate_cov"].values.max(initial=0.0))
    yield Measurement("probes", int(dt["learning"]["n_probes"]))
    for name, calls in dt["calls"].children.items():
        output, lower, upper = (calls[each].values for each in ("output", "lower", "upper"))
        counts = np.isin(calls["purpose"], ["learning", "correcting"]) & ~np.isnan(output).any(
            axis=1
        )
        if len(held := ((lower <= output) & (output <= upper))[counts]) >= _FEWEST_PREDICTIONS:
            yield Measurement("predictions_held", held[len(held) // 2 :].mean(), name)


def _levels(node: xr.DataTree) -> Iterator[Measurement]:
    """Runs are pooled level by level, as the estimate pools them."""
    if "levels" not in node.children or node["levels"].sizes["level"] < 2:
        return
    levels = node["levels"].to_dataset().transpose("chain", "level")
    present = np.isfinite(levels["probability"].values)
    runs = present.sum(axis=0)
    # A level that only a few runs needed stands for as many runs as the others.
    ess = np.nansum(levels["ess"].values, axis=0) * len(present) / runs
    yield Measurement("level_ess", ess.min(), f"level {ess.argmin()}")
    acceptance = levels["acceptance"].mean("chain").values
    if np.isfinite(acceptance).any():
        yield Measurement("acceptance", np.nanmin(acceptance), f"level {np.nanargmin(acceptance)}")
    last = np.arange(len(present)), np.maximum(present.sum(axis=1) - 1, 0)
    unfinished = levels["probability"].values[last] == 0
    if not unfinished.all():
        yield Measurement("ancestors", np.nansum(levels["ancestors"].values[last]))
    flat = np.zeros(len(present))
    longest = flat
    for column in levels["probability"].values.T:
        flat = (flat + 1) * (column == 1)
        longest = np.maximum(longest, flat)
    yield Measurement("flat_levels", longest.max())
    yield Measurement("unfinished_runs", unfinished.sum())


def _runs(node: xr.DataTree) -> Iterator[Measurement]:
    if "runs" not in node.children:
        return
    pf, cov = node["runs"]["pf"].values, node["runs"]["cov"].values
    runs = [Run(*run, 0) for run in zip(pf, cov, strict=True)]
    if np.isfinite(ratio := disagreement(runs)):
        yield Measurement("run_spread", ratio, limit=disagreement_limit(runs))


def _failures(node: xr.DataTree) -> Iterator[Measurement]:
    if "failure" in node.children and node["failure"].sizes["chain"] > 1:
        yield from _r_hat(node["failure"].to_dataset(), _independent_failures(node))
    if "weighted" in node.children and "levels" in node.children:
        yield from _region_overlap(node)


def _independent_failures(node: xr.DataTree) -> float:
    """How many independent failures a run is worth, going by its error bar.

    ArviZ's effective size would flatter these draws, which come from many short chains.
    """
    size = node["failure"].sizes["draw"]
    cov = node["runs"]["cov"].values if "runs" in node.children else np.array([np.inf])
    if not np.isfinite(cov).any():
        return size
    return float(min(size, 1 + 1 / max(np.mean(cov[np.isfinite(cov)] ** 2), 1e-12)))


def _r_hat(failure: xr.Dataset, effective_samples: float) -> Iterator[Measurement]:
    from arviz_stats.base import array_stats  # slow to import

    chains, draws = failure.sizes["chain"], failure.sizes["draw"]
    arrays = {
        name: x.values.reshape(chains, draws, -1).astype(float)
        for name, x in failure.data_vars.items()
        if x.dims[:2] == ("chain", "draw") and x.dtype.kind in "biuf"
    }
    if draws < 4 or not arrays:
        return
    names = np.repeat(list(arrays), [x.shape[-1] for x in arrays.values()])
    values = np.concatenate(list(arrays.values()), axis=-1)
    with np.errstate(all="ignore"):
        between = values.mean(axis=1).std(axis=0) / values.std(axis=(0, 1))
        usable = np.flatnonzero(np.isfinite(between) & (np.ptp(values, axis=(0, 1)) > 0))
        columns = usable[np.argsort(-between[usable])[:_RHAT_COLUMNS]]
        if not len(columns):
            return
        r_hat = array_stats.rhat(np.moveaxis(values[..., columns], -1, 0))
    if not np.isnan(r_hat).all():
        # Sound runs worth n draws each give R-hat² near 1 + 2/n, and the worst variable more.
        limit = np.clip(np.sqrt(1 + (6 + np.log(len(usable))) / effective_samples), *_RHAT_LIMITS)
        yield Measurement("r_hat", np.nanmax(r_hat), names[columns[np.nanargmax(r_hat)]], limit)


def _region_overlap(node: xr.DataTree) -> Iterator[Measurement]:
    """How far each run's failures reach towards the centre of another's: 1 is all the way."""
    sample = weighted_sample(node)
    runs, counts = np.unique(sample.run[sample.weight > 0], return_counts=True)
    members = {run: sample.run == run for run in runs[counts >= 20][:_COMPARED_RUNS]}
    for run, own in members.items():
        centre = np.average(sample.u[own], axis=0, weights=sample.weight[own])
        length = np.linalg.norm(centre)
        # With many inputs noise lengthens the centre, so the run's own beta caps the distance.
        distance = min(length, -ndtri(min(float(node["runs"]["pf"].sel(chain=run)), 0.5)))
        if distance < 2.5:  # the run has no one direction, or failure is common
            continue
        along: Array = sample.u @ centre / (length * distance)
        for other, rows in members.items():
            if other != run:
                yield Measurement("region_overlap", along[rows].max(), f"run {other} towards {run}")


def _statistics(node: xr.DataTree) -> dict[str, float]:
    if "statistics" not in node.children:
        return {}
    return {name: float(x) for name, x in node["statistics"].data_vars.items() if not x.dims}


def _second_opinion(node: xr.DataTree) -> Iterator[Measurement]:
    """Only a higher opinion counts, since every method errs low when it misses a region."""
    statistics, estimate = _statistics(node), node["estimate"]
    if estimate["pf"].dims or not (pf := float(estimate["pf"])) > 0:
        return
    if "probe_pf" in statistics:
        yield Measurement("probe_ratio", statistics["probe_pf"] / pf)
    if statistics.get("check_pf", 0) > 0:
        variance = np.log1p(np.square([statistics["check_cov"], float(estimate["cov"])])).sum()
        apart = np.log(statistics["check_pf"] / pf) / np.sqrt(variance + 1e-6)
        # Importance sampling is checked by a small subset run, now and then far too high.
        yield Measurement(
            "cross_check", apart, limit=DISAGREEMENT * (2 if "ess" in statistics else 1)
        )
    settings = json.loads(node.root.attrs.get("settings", "{}"))
    if "probe" in settings and "levels" in node.children and node["levels"].sizes["level"] > 1:
        yield Measurement("probed", "probe_pf" in statistics or "check_pf" in statistics)


def _weights(node: xr.DataTree) -> Iterator[Measurement]:
    statistics = _statistics(node)
    if "ess" in statistics:
        yield Measurement("weight_ess", statistics["ess"])
    if "largest_weight" in statistics:
        yield Measurement("largest_weight", statistics["largest_weight"])
    if "ess" in statistics and "pareto_k" not in statistics and "weighted" in node.children:
        statistics = statistics | {"pareto_k": pareto_k(node["weighted"]["weight"].values)}
    if "pareto_k" in statistics:
        largest = statistics.get("largest_weight", 1.0)
        excuse = f"Harmless: the largest weight is only {largest:.2g} of the sum."
        slight = largest < LARGEST_WEIGHT_LIMIT
        yield Measurement("pareto_k", statistics["pareto_k"], excuse=excuse if slight else "")

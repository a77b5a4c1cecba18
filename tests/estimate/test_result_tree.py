import json

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from models import oscillator, slab, sums
from tests.accuracy import assert_accurate

METHODS = ["auto", "subset", "importance", "line", "monte_carlo", "form", "sorm"]


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"storey": ["ground", "roof"]}) as model:
        load = pm.Gumbel("load", [1, 2], 0.5, dims="storey")
        total = pm.Deterministic("total", load.sum())
        pm.Deterministic("g", pm.LogNormal("capacity", 2, 0.1) - total)
    return model


def run(model, method="auto", **kwargs):
    return pmr.estimate(
        "g", method, model=model, **{"random_seed": 3, "progressbar": False} | kwargs
    )


@pytest.mark.parametrize("method", METHODS)
def test_tree_survives_saving(model, method, tmp_path):
    dt = run(model, method)
    dt.to_netcdf(tmp_path / "result.nc")
    assert pmr.load(tmp_path / "result.nc").identical(dt)
    assert (dt.attrs["status"], dt.attrs["method"], dt.attrs["seed"]) == ("ok", method, 3)
    assert dt.posterior.sizes["chain"] == 1
    assert dt.posterior["log10_pf"].values == pytest.approx(np.log10(dt.posterior["pf"].values))


@pytest.mark.parametrize("method", METHODS[:5])
def test_failure_draws_keep_dims_and_fail(model, method):
    failure = run(model, method, chains=3).failure
    assert failure["load"].dims == ("chain", "draw", "storey")
    assert list(failure["storey"].values) == ["ground", "roof"]
    assert failure.sizes["chain"] == 3
    assert failure["g"].values == pytest.approx((failure["capacity"] - failure["total"]).values)
    assert failure["g"].max() <= 0


def test_levels_multiply_to_each_runs_estimate(model):
    dt = run(model, pmr.Subset(draws=500, step=pmr.ModifiedMetropolis))
    assert dt.levels["probability"].prod("level").values == pytest.approx(dt.runs["pf"].values)
    assert float(dt.runs["pf"].mean()) == pytest.approx(float(dt.estimate["pf"]))
    assert json.loads(dt.attrs["settings"])["step"] == "modified_metropolis"


def test_recorded_seed_repeats_the_result(model):
    state = np.random.get_state()[1].copy()
    first = run(model, random_seed=None, target_cov=0.2)
    assert run(model, random_seed=first.attrs["seed"], target_cov=0.2).identical(first)
    assert (np.random.get_state()[1] == state).all()


def test_unmet_target_is_a_status_and_a_warning(model):
    with pytest.warns(pmr.ReliabilityWarning, match="Raise max_evals") as caught:
        dt = run(model, max_evals=2000, target_cov=0.005)
    assert (dt.attrs["status"], caught[0].filename) == ("max_evals", __file__)
    assert dt.estimate["n_evals"] <= 2000


@pytest.mark.parametrize("method", METHODS[:5])
def test_no_target_spends_the_cap(model, method):
    assert (
        17_000 < run(model, method, max_evals=20_000, target_cov=None).estimate["n_evals"] <= 20_000
    )


def test_subset_adds_runs_to_meet_a_target(model):
    assert 0.02 < run(model, "subset", target_cov=0.04).estimate["cov"] <= 0.04


def test_progress_bar_shows_the_evaluations(model, capsys):
    dt = run(model, progressbar=True)
    assert f"{int(dt.estimate['n_evals']):,}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("build", "pf"),
    [
        (oscillator.build_model, 3.784e-7),
        (slab.build_model, 9.321e-7),
        (lambda: sums.build_model("g2a"), 1e-6),
        (lambda: sums.build_model("g2b"), 1e-6),
    ],
)
def test_example_models(build, pf):
    assert_accurate(run(build()).estimate, pf)

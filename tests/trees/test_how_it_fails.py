"""Cut sets, importance and draws of the events, against enumeration."""

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from validation.random_trees import random_tree

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def pumps():
    with pm.Model(coords={"train": ["A", "B"]}) as model:
        pump = pm.Bernoulli("pump_fails", [0.01, 0.02], dims="train")
        power = pm.Bernoulli("power_is_on", 0.9999)
        valve = pm.Categorical("valve", [0.99, 0.007, 0.003])
        life = pm.Exponential("seal_life", 1e-6)
        top = pump.all() | (power < 1) | ((valve > 1) & (pump[0] > 0)) | (life <= 24)
        return model, pmr.estimate(pm.Deterministic("g", 0.5 - top), **QUIET)


def test_cut_sets_have_the_users_names(pumps):
    cut_sets = pumps[1]["cut_sets"]
    assert [set(each.split(" & ")) for each in cut_sets["events"].values] == [
        {"pump_fails[A]", "pump_fails[B]"},
        {"power_is_on = 0"},
        {"pump_fails[A]", "valve = 2"},
        {"seal_life ≤ 24"},
    ]
    np.testing.assert_allclose(cut_sets["probability"], [2e-4, 1e-4, 3e-5, 2.4e-5], rtol=1e-4)
    birnbaum = pumps[1]["events"]["birnbaum"].sel(event=["valve = 1", "valve = 2"])
    np.testing.assert_allclose(birnbaum, [0, 0.01 * 0.98], atol=2e-6)


def test_what_people_see(pumps, tmp_path):
    model, dt = pumps
    assert dt.attrs["answer"].endswith("exactly")
    assert set(pmr.diagnose(dt)["verdict"]) == {"ok"}
    dt.to_netcdf(tmp_path / "tree.nc")
    loaded = pmr.load(tmp_path / "tree.nc")
    assert "power_is_on = 0" in str(pmr.summary(loaded))
    page = pmr.report(loaded, tmp_path / "tree.html", target=1e-3).read_text()
    assert "minimal cut sets" in page and "fussell_vesely" in page
    pmr.plot_pf(dt)
    assert "importance" in pmr.sensitivity(dt, model=model).children


@pytest.mark.parametrize("seed", range(12))
def test_against_enumeration(seed):
    tree = random_tree(seed, events=(12, 15))
    dt, count = pmr.estimate("g", model=tree.model(), **QUIET), len(tree.chances)
    down = (np.arange(2**count)[:, None] >> np.arange(count)) & 1
    fails = tree.margin(down) <= 0
    chances = np.where(down, tree.chances, 1 - tree.chances).prod(axis=1) * fails
    pf, given = chances.sum(), chances @ down / tree.chances
    without = chances @ (1 - down) / (1 - tree.chances)

    listed = [f"down[{i}]" in dt["events"]["event"] for i in range(count)]
    events = dt["events"].to_dataset().sel(event=[f"down[{i}]" for i in np.flatnonzero(listed)])
    np.testing.assert_allclose(events["birnbaum"], (given - without)[listed], 1e-7, 1e-9 * pf)
    np.testing.assert_allclose(events["fussell_vesely"], 1 - without[listed] / pf, atol=1e-9)

    failing = np.flatnonzero(fails)
    least = [each for each in failing if np.count_nonzero(failing & each == failing) == 1]
    right = np.sort(np.where(down[least], tree.chances, 1).prod(axis=1))[::-1][:20]
    np.testing.assert_allclose(dt["cut_sets"]["probability"], right, rtol=1e-8)

    draws = dt["failure"]["down"].values.reshape(-1, count)
    assert np.all(tree.margin(draws) <= 0)
    np.testing.assert_allclose(draws.mean(axis=0), chances @ down / pf, atol=0.07)

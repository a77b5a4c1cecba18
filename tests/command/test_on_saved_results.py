"""The commands that work on a saved result."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from pymc_reliability.cli import main

MODEL = """
import pymc as pm
import pymc_reliability as pmr

def build_model(ranged=False):
    with pm.Model() as model:
        mean = pmr.Interval("mean", -0.2, 0.2) if ranged else 0.0
        pm.Deterministic("g", pm.Normal("capacity", 3.5, 0.6) - pm.Normal("load", mean, 0.8))
    return model
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved")
    (path / "model.py").write_text(MODEL)
    run = ["run", str(path / "model.py"), "--seed", "1", "--out"]
    main([*run, str(path / "curve.nc"), "--given", "load", "--span", "-2", "7"])
    main([*run, str(path / "function.nc"), "--verb", "pf_function", "--set", "ranged=True"])
    return path


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def command(*words):
        capsys.readouterr()
        return main([*words, "--json"]), json.loads(capsys.readouterr().out)

    return command


def test_integrate_takes_laws_by_parameters_or_moments_and_fixed_values(command):
    laws = "Normal(0, sigma=0.8)", "pm.Normal(mean=0.5, sd=0.8)", "1.7"
    code, found = command("integrate", "curve.nc", *laws)
    assert code == 0 and [row["law"] for row in found["rows"]] == list(laws)
    assert [row["pf"] for row in found["rows"]] == pytest.approx(norm.sf([3.5, 3, 3]), rel=0.15)


def test_mass_outside_the_span_is_a_shortfall(command):
    code, found = command("integrate", "curve.nc", "Normal(-4, 0.1)")
    assert (code, found["status"]) == (3, "outside_span") and found["warnings"]


def test_lifetime_gives_a_result_with_its_report_and_target(command):
    load = "--load", "Normal(0.5, 0.8)", "--load-growth", "1 + 0.1 * t"
    words = "lifetime", "curve.nc", "--years", "3", *load, "--report", "life.html"
    code, found = command(*words, "--target-beta", "2.55")
    growth = np.array([1.1, 1.2, 1.3])
    exact = norm.sf((3.5 - 0.5 * growth) / np.hypot(0.6, 0.8 * growth))
    assert code == 0 and found["pf"][0] == pytest.approx(exact, rel=0.15)
    assert np.round(found["target"]["probability_met"][0]).tolist() == [1, 1, 0]
    assert "Normal(mu=0.5, sigma=0.8)" in Path("life.html").read_text(encoding="utf-8")


def test_pf_at_evaluates_a_list_of_values(command, capsys):
    words = "pf_at", "function.nc", "--model", "model.py", "--set", "ranged=True", "--at"
    code, found = command(*words, "mean=[-0.1, 0.2]")
    assert code == 0 and [row["mean"] for row in found["rows"]] == [-0.1, 0.2]
    assert [row["pf"] for row in found["rows"]] == pytest.approx(norm.sf([3.6, 3.3]), rel=0.15)
    assert main([*words, "mean=0.2"]) == 0
    assert f"{found['rows'][1]['pf']:.4g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("Gumble(1, 2)", "no distribution"),
        ("Normal(mu=1, sd=2)", "no parameter sd"),
        ("Normal(mean=1, sigma=2)", "either sd or cov"),
        ("Normal(1, 2", "brackets"),
        ("1,5", "decimal point"),
        ("Normal(0, -1)", "invalid"),
        ("Normal(open('x'), 1)", "cannot be read"),
        ("1 / 0", "no value"),
    ],
)
def test_a_law_that_cannot_be_read_is_bad_input(command, law, message):
    code, found = command("integrate", "curve.nc", law)
    assert code == 2 and message in found["error"]


def test_the_abbreviation_of_target_cov_still_means_that(command):
    found = command("run", "model.py", "--target", "0.2", "--target-pf", "0.01")[1]
    assert found["settings"]["target_cov"] == 0.2
    assert found["target"] == {"pf": 0.01, "probability_met": 1.0}

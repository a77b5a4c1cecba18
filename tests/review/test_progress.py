"""What a run shows of itself while it goes."""

import sys
from types import SimpleNamespace

import pymc as pm
import pytest

import pymc_reliability as pmr
from pymc_reliability.analyses import progress_bar


@pytest.fixture
def in_notebook(monkeypatch):
    """Every line that Jupyter would be sent."""
    lines = []

    def display(content, **options):
        lines.append(content["text/plain"])
        return SimpleNamespace(update=display)

    monkeypatch.setattr(progress_bar, "_is_in_notebook", lambda: True)
    monkeypatch.setattr(progress_bar, "_INTERVAL", 0.0)
    monkeypatch.setattr(progress_bar, "_NOTEBOOK_DELAY", 0.0)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    return lines


def estimate(method, wrap=lambda f: f):
    with pm.Model():
        g = wrap(lambda x, y: 2.5 - 0.6 * x - 0.8 * y)(pm.Normal("x"), pm.Normal("y"))
        return pmr.estimate(g, method, random_seed=1, target_cov=0.1)["estimate"]


@pytest.mark.parametrize("method", ["auto", "subset", "monte_carlo", "line", "active"])
def test_the_stage_the_count_and_an_estimate_show_before_the_end(in_notebook, method):
    found = estimate(method)
    *during, last = in_notebook
    assert last.startswith(f"Stage: done, Evaluations: {int(found['n_evals']):,}, ")
    assert any("Latest pf: 0.00" in line for line in during)
    assert len({line.split(", Latest")[0] for line in during}) > 3


def test_solver_calls_are_counted_as_they_end(in_notebook):
    estimate(pmr.MonteCarlo(draws=8000), pmr.blackbox)
    assert any("Evaluations: 0 (" in line and "solver calls" in line for line in in_notebook)


def test_a_terminal_gets_the_same_columns(capsys):
    found = estimate("auto")
    shown = capsys.readouterr().out
    assert "Latest pf" in shown and f"{float(found['pf']):.2g} ±" in shown and "done" in shown

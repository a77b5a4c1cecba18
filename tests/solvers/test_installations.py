"""A checkpoint resumes wherever the libraries are installed."""

import importlib
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import pymc_reliability as pmr
from pymc_reliability.solvers.workers.libraries import is_users

RUN = """
import sys
import pymc as pm
import pymc_reliability as pmr

calls = []
def read(folder):
    calls.append(folder)
    return float((folder / "stdout.txt").read_text())

command = [sys.executable, "-S", "solve.py"]
stress = pmr.external(command, templates="solve.py", read=read, recheck=False)
with pm.Model():
    g = 25 - stress(load=pm.Gumbel("load", 10, 1.2), area=pm.LogNormal("area", 0, 0.1))
    dt = pmr.estimate(g, "form", checkpoint="run.ckpt", progressbar=False)
print(len(calls), float(dt.estimate["pf"]))
"""


def test_a_run_goes_on_with_the_libraries_on_pythonpath(tmp_path):
    (tmp_path / "solve.py").write_text("print({{ load }} / {{ area }})")
    (tmp_path / "modules").symlink_to(sysconfig.get_path("purelib"))
    (tmp_path / "python").symlink_to(Path(sys.executable).resolve())
    ours = Path(pmr.__file__).parents[1]

    def run(*python, folders):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
        command = [*python, "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    calls, pf = run(sys.executable, folders=[ours])
    assert int(calls) > 0
    assert run(tmp_path / "python", "-S", folders=[ours, tmp_path / "modules"]) == ["0", pf]


@pytest.mark.parametrize(
    ("folder", "metadata", "listed", "expected"),
    [
        ("target", "beams-1.dist-info/RECORD", "beams.py,,", False),
        ("target", "other-1.dist-info/RECORD", "other.py,,", True),
        ("src", "beams.egg-info/SOURCES.txt", "beams.py", True),
        ("apps/site-packages", "beams.egg-info/PKG-INFO", "", False),
    ],
)
def test_whose_module_it_is(tmp_path, monkeypatch, folder, metadata, listed, expected):
    (path := tmp_path / folder / metadata).parent.mkdir(parents=True)
    path.write_text(listed)
    (tmp_path / folder / "beams.py").touch()
    monkeypatch.syspath_prepend(tmp_path / folder)
    importlib.import_module("beams")
    try:
        assert is_users("beams") is expected
    finally:
        del sys.modules["beams"]

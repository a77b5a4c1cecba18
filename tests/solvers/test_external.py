"""Programs with an input deck. awk and sh stand in for a solver."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.errors import InputError

RATIO = ["awk", '{ printf "%.4e\\n", $1 / $2 }', "deck.txt"]
# load/stiffness is lognormal.
BETA = np.log(2) / np.hypot(0.2, 0.1)


def printed(folder):
    return float((folder / "stdout.txt").read_text())


@pytest.fixture
def deck(tmp_path):
    (path := tmp_path / "deck.txt").write_text("{{ load:10.4e }} {{ stiffness[1]:10.4e }}\n")
    return path


@pytest.fixture
def calls(tmp_path):
    return tmp_path / "calls"


@pytest.fixture
def beam(deck, calls):
    def build(command=RATIO, **options):
        options = {"templates": [deck], "read": printed, "workdir": calls} | options
        solver = pmr.external(command, **options)
        with pm.Model() as model:
            load, stiffness = pm.LogNormal("load", 0, 0.2), pm.LogNormal("stiffness", 0, 0.1)
            pm.Deterministic("g", 2 - solver(load=load, stiffness=stiffness * np.array([5, 1])))
        return model

    return build


@pytest.mark.parametrize("method", ["form", "sorm", "importance", "active"])
def test_five_digits_in_and_out_give_the_exact_pf(beam, run, calls, method):
    found = run(beam(), method, max_evals=100 if method == "active" else 1200).estimate
    assert float(found["pf"]) == pytest.approx(stats.norm.sf(BETA), rel=0.15)
    assert not list(calls.iterdir())


def test_workers_give_the_same_result(beam, run):
    call = {"model": beam(), "method": "monte_carlo", "max_evals": 40}
    alone = run(**call)
    with ThreadPoolExecutor(4) as threads:
        assert run(**call, executor=threads).identical(alone)
    assert run(**call, cores=2).identical(alone)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", "\n"])
def test_a_template_keeps_its_encoding_and_line_ends(deck, calls, encoding, line_end):
    text = "Träger {{ x:8.3f }}{{ n:3d }}|{{ m[1, 0] }}|{ a }\nEnde".replace("\n", line_end)
    deck.write_bytes(text.encode(encoding))
    solver = pmr.external(["true"], templates=deck, read=lambda _: 0, keep="all", workdir=calls)
    solver(x=-1.5, n=7.0, m=np.array([[0, 0], [0.1, 0]])).eval(mode="FAST_COMPILE")
    [written] = calls.glob("*/deck.txt")
    assert written.read_bytes() == f"Träger   -1.500  7|0.1|{{ a }}{line_end}Ende".encode(encoding)


def test_a_number_that_does_not_fit_its_field_is_an_error(beam, deck, run):
    deck.write_text("{{ load:4.3f }} {{ stiffness[1] }}")
    with pytest.raises(pmr.ReliabilityError, match=r"does not fit the 4 columns of .* line 1"):
        run(beam())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, {"command": ["no-such-solver"]}, "was not found"),
        (None, {"command": "awk -f x"}, "list of strings"),
        (None, {"files": ["absent.mesh"]}, "no file .*absent.mesh"),
        (None, {"templates": ["absent.inp"]}, "absent.inp cannot be read"),
        (None, {"keep": "some"}, "keep must be"),
        ("{{ load }} {{ stiffness[1] }} {{ span }}", {}, "No value is given for .*span"),
        ("{{ load }}", {}, "No template has a placeholder for stiffness"),
        ("{{ load }} {{ stiffness[2] }}", {}, "beyond the shape"),
        ("{{ load }} {{ stiffness }}", {}, "needs 1 ind"),
        ("\n{{ 2 * load }}", {}, "line 2 is no placeholder"),
        ("{{ load:10q }}", {}, "has a format"),
        ("load", {}, "hold no placeholder"),
    ],
)
def test_a_slip_is_refused_before_the_first_call(beam, deck, text, options, message):
    if text:
        deck.write_text(text)
    with pytest.raises(InputError, match=message):
        beam(**options)


def test_a_failed_call_tells_its_code_its_output_and_its_folder(beam, run, calls):
    with pytest.raises(pmr.ReliabilityError, match=r"(?s)exit code 7.*singular") as raised:
        run(beam(["sh", "-c", "echo singular >&2; exit 7"]))
    assert any(str(path.parent) in str(raised.value) for path in calls.glob("*/deck.txt"))


def test_keep_picks_folders_by_their_outputs(beam, run, calls):
    run(beam(keep=lambda ratio: ratio > 1), "monte_carlo", max_evals=40)
    kept = [printed(folder) for folder in calls.iterdir()]
    assert 5 < len(kept) < 35 and min(kept) > 1


@pytest.mark.parametrize("edited", ["its command", "the template deck.txt", "the file mesh/nodes"])
def test_a_checkpoint_knows_the_command_and_the_files(beam, run, deck, tmp_path, edited):
    (mesh := tmp_path / "mesh").mkdir()
    (mesh / "nodes").write_text("1")
    call = {"method": "monte_carlo", "max_evals": 20, "checkpoint": tmp_path / "run.ckpt"}
    first = run(beam(files=mesh), **call)
    assert run(beam(files=mesh), **call).identical(first)
    for path in (path for path in (deck, mesh / "nodes") if edited.endswith(path.name)):
        path.write_text(path.read_text() + " ")
    command = [*RATIO, "/dev/null"] if edited == "its command" else RATIO
    with pytest.raises(InputError, match=f"{edited} has changed"):
        run(beam(command, files=mesh), **call)


# It leaves behind a process in a session of its own, and then hangs.
HANGS = "(setsid sh -c 'echo $$ >> {0}; exec sleep 300' &); echo $$ >> {0}; sleep 300"
PARENT = """
import signal, sys
import pymc as pm
import pymc_reliability as pmr

signal.signal(signal.SIGINT, signal.default_int_handler)
solver = pmr.external(["sh", "-c", sys.argv[1]], templates="deck.txt", read=print, workdir="calls")
with pm.Model():
    g = solver(load=pm.LogNormal("load"), stiffness=pm.LogNormal("k", shape=2))
    pmr.estimate(g, "monte_carlo", cores=int(sys.argv[2]), progressbar=False)
"""


def assert_all_end(log):
    def is_alive(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    started, end = log.read_text().split(), time.monotonic() + 30
    while (alive := list(filter(is_alive, started))) and time.monotonic() < end:
        time.sleep(0.05)
    for pid in alive:
        os.kill(int(pid), signal.SIGKILL)
    assert len(started) >= 2 and not alive


def test_a_time_out_ends_all_that_the_call_started(beam, run, tmp_path):
    with pytest.raises(pmr.ReliabilityError, match="time limit of 1 s"):
        run(beam(["sh", "-c", HANGS.format(tmp_path / "pids")], timeout=1), "monte_carlo")
    assert_all_end(tmp_path / "pids")


@pytest.mark.parametrize(("sign", "cores"), [(signal.SIGINT, 1), (signal.SIGKILL, 2)])
def test_the_end_of_the_parent_ends_all_that_it_started(deck, tmp_path, sign, cores):
    (log := tmp_path / "pids").touch()
    command = [sys.executable, "-c", PARENT, HANGS.format(log), str(cores)]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as parent:
        while len(log.read_text().split()) < 2 * cores:
            assert parent.poll() is None
            time.sleep(0.05)
        parent.send_signal(sign)
    assert_all_end(log)

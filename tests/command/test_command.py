import json
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from scipy.stats import norm

import pymc_reliability as pmr
from pymc_reliability.cli import main
from tests.accuracy import assert_accurate

PLANE = 'pm.Deterministic("g", limit - pm.Normal("x") * 0.6 - pm.Normal("y") * 0.8)'


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(*lines, before=""):
    body = textwrap.indent("\n".join(lines), " " * 8)
    Path("model.py").write_text(
        f"import pymc as pm\nimport pymc_reliability as pmr\n{before}\n"
        f"def build_model(limit=3.0):\n    with pm.Model() as model:\n{body}\n    return model\n"
    )


@pytest.fixture
def command(capsys):
    """The exit code and the JSON output of a command line, which must be strict JSON."""

    def command(line):
        code = main([*line.split(), "--json"])
        return code, json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return command


def test_help_imports_nothing_heavy():
    call = [sys.executable, "-X", "importtime", "-m", "pymc_reliability", "run", "--help"]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    assert "exit codes" in done.stdout
    assert "numpy" not in done.stderr


def test_run_prints_and_saves_a_result_that_report_reads(capsys):
    write(PLANE)
    assert main(["run", "model.py", "--seed", "1", "--out", "r.nc", "--plot", "r.png"]) == 0
    printed, dt = capsys.readouterr().out, pmr.load("r.nc")
    assert float(dt["estimate"]["pf"]) == pytest.approx(norm.sf(3), rel=0.2)
    assert repr(pmr.summary(dt)) in printed
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert main(["report", "r.nc"]) == 0
    assert "Every check passed" in Path("r.html").read_text(encoding="utf-8")


def test_options_reach_the_verb(command):
    write('print("chatter")', PLANE)
    code, result = command(
        "run model.py --set limit=2 --method subset --setting p0=0.2 --seed 7 --chains 2 "
        "--max-evals 2e4 --target-cov none --backend numpy --sensitivity"
    )
    assert (code, result["seed"], result["method"]) == (0, 7, "subset")
    expected = {"p0": 0.2, "chains": 2, "max_evals": 20_000, "target_cov": None}
    assert result["settings"].items() >= expected.items()
    assert_accurate(result, norm.sf(2), 0.1)
    assert result["importance"]["input"] == ["y", "x"]


def test_the_recorded_seed_repeats_the_result(command):
    write(PLANE)
    _, first = command("run model.py")
    assert command(f"run model.py --seed {first['seed']}")[1] == first


INTERVAL = 'pm.Deterministic("g", limit - pm.Normal("x", pmr.Interval("m", -0.5, 0.5)))'
FUZZY = 'pm.Deterministic("g", limit - pm.Normal("x", pmr.Fuzzy("m", [-0.5, 0, 0.5])))'
PBOX = 'pm.Deterministic("g", limit - pmr.PBox("x", pm.Normal, mu=(-0.5, 0.5), sigma=1))'
SHIFTED = 'pm.Deterministic("g", limit - pm.Normal("x", pm.Normal("m")))'
SHIFTED_AND_LOADED = SHIFTED.replace("limit", 'limit - pm.Normal("y")')
SHIFTED_BY_INTERVAL = SHIFTED.replace("limit", 'limit - pmr.Interval("y", 0, 0.5)')
MEASURED = 'pm.Normal("seen", pm.modelcontext(None)["m"], 0.02, observed=0.0)'
SYSTEM = 'pmr.series("g", limit - pm.Normal("x"), 9 - pm.Normal("y"))'


@pytest.mark.parametrize(
    ("line", "options", "verb", "largest"),
    [
        (INTERVAL, "", "bounds", norm.sf(2.5)),
        (PBOX, "", "bounds", norm.sf(2.5)),
        (FUZZY, "", "membership", norm.sf(2.5)),
        (INTERVAL, "--verb pf-function", "pf_function", None),
        (PLANE, "--given y --span -1 1", "pf_curve", norm.sf(2.2 / 0.6)),
        (PLANE, "--p-min 1e-4", "tail_cdf", None),
        (SYSTEM, "", "estimate", norm.sf(3)),
        (SYSTEM, "--verb system_bounds", "system_bounds", norm.sf(3)),
        (SHIFTED, "--posterior draws.nc", "estimate", norm.sf(3)),
        (SHIFTED, "--posterior draws.nc --over m", "pf_posterior", norm.sf(3)),
        (SHIFTED_AND_LOADED, "--posterior draws.nc --given y --span -1 0", "pf_curve", norm.sf(3)),
        (SHIFTED, "--posterior draws.nc --p-min 1e-4", "tail_cdf", None),
        (SHIFTED_BY_INTERVAL, "--posterior draws.nc", "bounds", norm.sf(2.5)),
        (f"{SHIFTED_BY_INTERVAL}; {MEASURED}", "", "bounds", norm.sf(2.5)),
    ],
)
def test_each_verb_is_chosen_and_run(command, line, options, verb, largest):
    write(line)
    draws = np.random.default_rng(0).normal(0, 0.02, (4, 250))
    posterior = xr.Dataset({"m": (("chain", "draw"), draws)})
    xr.DataTree.from_dict({"posterior": posterior}).to_netcdf("draws.nc")
    code, result = command(f"run model.py --seed 1 {options}")
    assert (code, result["kind"], result["verdict"]) == (0, verb, "ok")
    assert len(result["summary"]) == np.size(result["pf"])
    if largest is not None:
        assert np.max(result["pf"]) == pytest.approx(largest, rel=0.2)


def test_a_result_that_fell_short_is_saved_and_exits_with_3(command):
    write(PLANE)
    code, result = command(
        "run model.py --seed 1 --set limit=7 --method monte_carlo --max-evals 100 --out r.nc"
    )
    assert (code, result["status"], result["verdict"]) == (3, "no_failures", "fail")
    assert result["cov"] is None
    assert result["summary"][0]["pf_is_upper_bound"]
    assert command("report r.nc --out page.html") == (3, result)
    assert Path("page.html").exists()


def test_a_limit_state_without_a_value_exits_with_4(command):
    write('pm.Deterministic("g", pm.math.log(pm.Normal("x")) + 9)')
    code, result = command("run model.py --seed 1")
    assert (code, result["status"]) == (4, "no_result")


def test_an_interruption_exits_with_130(command):
    write("raise KeyboardInterrupt")
    code, result = command("run model.py --checkpoint c")
    assert code == 130
    assert "checkpoint" in result["error"]


@pytest.mark.parametrize(
    ("line", "arguments", "message"),
    [
        (PLANE, "run absent.py", "no file absent.py"),
        (PLANE, "report absent.nc", "no file absent.nc"),
        (PLANE, "report model.py", "not a netCDF"),
        ("1 / 0", "run model.py", "model.py, line 6: ZeroDivisionError"),
        ("def (", "run model.py", "SyntaxError"),
        ("return 3", "run model.py", "must return a pm.Model"),
        ('pm.Normal("x")', "run model.py", "no variable 'g'"),
        (PLANE, "run model.py --set depth=2", "depth"),
        (PLANE, "run model.py --approach augmented", "estimate takes no approach"),
        (PLANE, "run model.py --verb pf_curve", "needs --given"),
        (PLANE, "run model.py --method subset --setting p=1", "no setting p"),
        (PLANE, "run model.py --seed -1", "random_seed"),
        (PLANE, "run model.py --scheduler=", "address is empty"),
        (INTERVAL, "run model.py --verb estimate", "bounds"),
        (INTERVAL, "run model.py --sensitivity", "follows estimate"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(command, line, arguments, message):
    write(line)
    code, result = command(arguments)
    assert (code, result["status"]) == (2, "bad_input")
    assert message in result["error"]


@pytest.mark.parametrize("option", ["--chains 0", "--max-evals 1.5", "--set x", "--method best"])
def test_bad_options_exit_with_2(option):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "model.py", *option.split()])


@pytest.mark.parametrize(
    "option",
    ["--out no/r.nc", "--out .", "--out model.py", "--plot r.doc", "--out r.nc --report r.nc"],
)
def test_an_unusable_output_is_refused_before_the_work(command, option):
    write(PLANE, before='open("started", "w").close()')
    assert command(f"run model.py {option}")[0] == 2
    assert [path.name for path in Path().iterdir()] == ["model.py"]


def test_a_model_file_imports_its_neighbours(command):
    Path("site_limits.py").write_text("LIMIT = 1.0\n")
    write("limit = LIMIT", PLANE, before="from site_limits import LIMIT")
    assert command("run model.py --seed 1")[1]["pf"] == pytest.approx(norm.sf(1), rel=0.2)


SOLVER = """
def solver(x):
    with open("calls", "a") as calls:
        calls.write("." * len(x))
    return 2 - x
"""
SOLVED = 'pm.Deterministic("g", pmr.blackbox(solver, vectorized=True)(pm.Normal("x")))'


def test_a_checkpoint_spares_the_solver(command):
    write(SOLVED, before=SOLVER)
    first = command("run model.py --seed 1 --checkpoint saved")
    calls = Path("calls").read_text()
    assert command("run model.py --seed 1 --checkpoint saved") == first
    assert len(calls) < len(Path("calls").read_text()) <= len(calls) + 6  # to test the solver


def test_a_dask_cluster_gives_the_same_result(command):
    write(SOLVED, before=SOLVER)
    line = "run model.py --seed 1 --method monte_carlo --target-cov 0.2"
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster:
        code, result = command(f"{line} --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert (code, result["pf"]) == (0, command(line)[1]["pf"])


def test_a_hand_off_has_its_own_exit_code(command):
    write('pm.Deterministic("g", limit - pmr.handoff("points.csv")(pm.Normal("x")))')
    code, output = command("run model.py")
    assert (code, output["status"]) == (5, "awaiting_outputs")
    assert Path("points.csv").read_text().startswith("id,x,output")


def test_a_write_that_fails_keeps_the_old_file_and_the_result(command, monkeypatch):
    def replace(path, target):
        if target.name == "result.nc":
            raise OSError(28, "No space left on device")
        path.rename(target)

    write(PLANE)
    Path("result.nc").write_text("old")
    monkeypatch.setattr(Path, "replace", replace)
    code, output = command("run model.py --method form --out result.nc")
    [rescued] = Path().glob("result-*.nc")
    assert code == 2 and Path("result.nc").read_text() == "old" and not list(Path().glob(".*"))
    assert output["method"] == "form"
    assert float(pmr.load(rescued).estimate["beta"]) == pytest.approx(3)


def test_a_solver_that_changes_folder_does_not_move_the_outputs(command, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    solver = f"pmr.blackbox(lambda x: os.chdir({str(tmp_path / 'elsewhere')!r}) or x)"
    write(f'pm.Deterministic("g", limit - {solver}(pm.Normal("x")))', before="import os")
    assert command("run model.py --method form --out result.nc --checkpoint run.ckpt")[0] == 0
    assert (tmp_path / "result.nc").exists() and not list((tmp_path / "elsewhere").iterdir())

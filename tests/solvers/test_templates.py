"""What a template may hold, and that the program meets it filled."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from pymc_reliability.errors import InputError, InputWarning

# Unfilled, it prints 0 and does not fail.
SCRIPT = """#!/bin/sh\nawk -v x="{{ x }}" 'BEGIN { print 2 * x }'\n"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (folder := tmp_path / "my work").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(folder))
    Path("case").mkdir()
    return folder


def write(name, text, mode=0o755):
    Path(name).write_text(text)
    Path(name).chmod(mode)


def printed(folder):
    return float((folder / "stdout.txt").read_text())


def doubled(command, templates, **options):
    solver = pmr.external(command, templates=templates, read=printed, **options)
    return float(solver(x=1.5).eval(mode="FAST_COMPILE"))


def filled(text, encoding="utf-8", **values):
    Path("deck").write_bytes(text.encode(encoding, "surrogateescape"))
    solver = pmr.external(["true"], templates="deck", read=lambda _: 0, keep="all", workdir="calls")
    solver(**values).eval(mode="FAST_COMPILE")
    [deck] = Path("calls").glob("*/deck")
    return deck.read_bytes().decode(encoding, "surrogateescape")


@pytest.mark.parametrize("files", [(), "case"])
@pytest.mark.parametrize(
    "command",
    [
        ["./run.sh"],
        ["run.sh"],
        ["case/run.sh"],
        ["HERE/case/run.sh"],
        ["~/case/run.sh"],
        ["HERE/link"],
        ["sh", "case/run.sh"],
        ["sh", "HERE/case/run.sh"],
        ["sh", "HERE/case/../link"],
        ["env", "HERE/case/run.sh"],
        ["sh", "-c", 'sh "$HOME/case/run.sh"'],
        ["sh", "-c", "sh < 'HERE/case/run.sh'"],
        ["sh", "-c", 'sh "${0#--input=}"', "--input=HERE/case/run.sh"],
        ["sh", "-c", 'sh "${0#-i}"', "-iHERE/case/run.sh"],
        ["sh", "-c", 'sh "${0#job=}.sh"', "job=HERE/case/run"],
    ],
    ids=" ".join,
)
def test_the_filled_template_runs_wherever_the_command_names_it(home, command, files):
    write("case/run.sh", SCRIPT)
    Path("link").symlink_to("case/run.sh")
    command = [word.replace("HERE", str(home)) for word in command]
    assert doubled(command, "case/run.sh", files=files) == 3


def test_a_template_on_the_path_runs_filled(home, monkeypatch):
    write("case/solve", SCRIPT)
    monkeypatch.setenv("PATH", f"{home / 'case'}{os.pathsep}{os.environ['PATH']}")
    assert doubled(["solve"], "case/solve") == 3


def test_a_template_need_not_be_executable_and_may_share_a_name_with_the_program():
    write("run.sh", SCRIPT, 0o444)
    write("sh", SCRIPT, 0o444)
    assert doubled(["./run.sh"], "run.sh") == doubled(["sh", "sh"], "sh") == 3


@pytest.mark.parametrize("command", [["case/all.sh"], ["sh", "HERE/case/all.sh"]])
def test_a_template_in_a_copied_folder_is_filled_there(home, command):
    write("case/run.sh", SCRIPT, 0o444)
    write("case/all.sh", '#!/bin/sh\ncd "$(dirname "$0")" && sh run.sh\n')
    command = [word.replace("HERE", str(home)) for word in command]
    assert doubled(command, "case/run.sh", files="case") == 3
    assert Path("case/run.sh").read_text() == SCRIPT


def test_a_script_that_holds_the_path_of_a_template_is_pointed_out(home):
    write("run.sh", SCRIPT)
    write("all.sh", f"#!/bin/sh\nsh '{home}/run.sh'\n")
    with pytest.warns(InputWarning, match=r"all\.sh holds the path .*run\.sh"):
        doubled(["./all.sh"], "run.sh")


def test_threads_run_scripts_that_were_just_written(run):
    write("run.sh", SCRIPT)
    solver = pmr.external(["./run.sh"], templates="run.sh", read=printed)
    with pm.Model() as model, ThreadPoolExecutor(8) as threads:
        pm.Deterministic("g", solver(x=pm.Normal("x")))
        failure = run(model, "monte_carlo", max_evals=200, executor=threads).failure
    np.testing.assert_allclose(failure["g"], 2 * failure["x"], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("σ", "utf-8"),
        ("Länge", "utf-8-sig"),
        ("भार", "utf-8"),
        ("Länge", "cp1252"),
        ("Частота", "cp1251"),
        ("siła", "cp1250"),
        ("荷重", "cp932"),
        ("σ", "utf-16"),
    ],
)
def test_a_name_is_any_identifier(name, encoding):
    assert filled(f"{name} = {{{{ {name}:.2f }}}}", encoding, **{name: 1.5}) == f"{name} = 1.50"


def test_a_name_is_read_as_python_reads_it():
    assert filled("{{ \N{MICRO SIGN} }}", μ=1.5) == "1.5"


def test_stray_bytes_beside_utf_8_are_kept():
    assert filled("\udce4 {{ σ }}", σ=1.5) == "\udce4 1.5"


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("set corners {{0 0} {1 0}}; {{ x }}", "set corners {{0 0} {1 0}}; 1.5"),
        ("{{a b} {c {{ x }}}}", "{{a b} {c 1.5}}"),
        ("{{{{ x }} 0} {$x 1e3}} {{1e3 $y}}", "{{1.5 0} {$x 1e3}} {{1e3 $y}}"),
        ("Point(1) = {{{ x }}, 0, 0};", "Point(1) = {1.5, 0, 0};"),
        ("{{\n fix 1\n}} {{x}}", "{{\n fix 1\n}} 1.5"),
        ("{{ '{{' }}x}} {{ \"{{ y }}\" }} {{x}}", "{{x}} {{ y }} 1.5"),
    ],
)
def test_braces_of_the_deck_stay(text, meant):
    assert filled(text, x=1.5) == meant


@pytest.mark.parametrize("slip", ["{{ x }", "{{ x", "{{ 2 * x }}", "{{ x[i] }}", "{{\nx\n}}"])
def test_a_slip_is_not_taken_for_braces_of_the_deck(slip):
    with pytest.raises(InputError, match="line 2 is no placeholder"):
        filled(f"{{{{ x }}}}\n{slip} {{{{ x }}}}", x=1.5)

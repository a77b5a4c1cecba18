"""Points that go out in a CSV file, and come back as spreadsheets save them."""

import csv
import io
import itertools
import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from models.calculix_truss.model import build_model
from pymc_reliability.cli import main
from pymc_reliability.errors import AwaitingOutputs, InputError, InputWarning
from validation.solver_problems import truss


def saved(rows, separator=",", encoding="utf-8", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **options).writerows(rows)
    return text.getvalue().encode(encoding)


def with_numbers(rows, inputs=str, output=str):
    return [rows[0], *([row[0], *map(inputs, row[1:-1]), output(row[-1])] for row in rows[1:])]


def comma(cell):
    return cell.replace(".", ",")


SAVES = {
    "plain": saved,
    "decimal commas": lambda rows: saved(with_numbers(rows, comma, comma), ";", "cp1252"),
    "UTF-16": lambda rows: saved(rows, "\t", "utf-16"),
    "sorted": lambda rows: saved([rows[0], *sorted(rows[1:])], encoding="utf-8-sig"),
    "rounded": lambda rows: saved(with_numbers(rows, lambda x: f"{float(x):.2E}")),
    "title": lambda rows: saved([["Prüfstand 3"], [], *rows, [""] * len(rows[0])]),
    "remarks": lambda rows: saved([["remark", *rows[0]], *(["a, b", *row] for row in rows[1:])]),
    "quoted commas": lambda rows: saved(with_numbers(rows, comma, comma), quoting=csv.QUOTE_ALL),
    "columns reversed": lambda rows: saved([row[::-1] for row in rows], lineterminator="\r"),
    "blank rows": lambda rows: saved([each for row in rows for each in (row, [])], ";"),
}


def filled(path, solver):
    """The rows of the file, up to the column of outputs, which is filled in."""
    header, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
    last = header.index("output")
    outputs = (row[last] or f"{solver(*map(float, row[1:last])):.6g}" for row in rows)
    return [header[: last + 1], *([*row[:last], x] for row, x in zip(rows, outputs, strict=True))]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "points.csv"


def test_the_truss_takes_a_dozen_rounds_however_the_file_is_saved(path):
    def deflection(*columns):
        return 0.12 - truss(*columns[:4], *np.negative(columns[4:]))

    for rounds, save in enumerate(itertools.cycle(SAVES.values())):
        assert rounds <= 12
        try:
            model = build_model(pmr.handoff(path))
            dt = pmr.estimate("g", model=model, random_seed=1, progressbar=False)
            break
        except AwaitingOutputs:
            path.write_bytes(save(filled(path, deflection)))
    assert float(dt.estimate["pf"]) == pytest.approx(1.521e-3, rel=0.1)
    assert len(list(path.with_name("points.csv.copies").iterdir())) == rounds - 1


def margin(x, y):
    return 0.5 - x / 2 + y


@pytest.fixture
def ask(path, run):
    def analyse(**options):
        with pm.Model() as model:
            pm.Deterministic("g", pmr.handoff(path)(pm.Normal("x"), pm.Normal("y")))
        return run(model, "monte_carlo", **{"max_evals": 12, "chains": 1} | options)

    return analyse


@pytest.fixture
def rows(ask, path):
    with pytest.raises(AwaitingOutputs, match=r"12 points are waiting in .*points\.csv"):
        ask()
    return filled(path, margin)


@pytest.mark.parametrize("way", SAVES)
def test_each_output_reaches_its_own_point(ask, rows, path, way):
    path.write_bytes(content := SAVES[way](rows))
    failure = ask().failure
    np.testing.assert_allclose(failure["g"], margin(failure["x"], failure["y"]), rtol=1e-5)
    assert failure["g"].size and path.read_bytes() == content


def edited(rows, row, column, text):
    rows[row][column] = text
    return rows


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: edited(rows, 3, -1, "12 mm"), "row 4: '12 mm' is not a number"),
        (lambda rows: edited(rows, 3, 0, "7"), "row 4: '7' is not an id"),
        (lambda rows: edited(rows, 3, 1, "99.5"), "row 4: its id stands for x = "),
        (lambda rows: edited(rows, 0, -1, "result"), "no column 'output'"),
        (lambda rows: [*rows, [*rows[1][:-1], "5"]], "row 14: it has the id of row 2"),
        (lambda rows: edited(rows, 2, slice(3, None), ["1", "25"]), "row 3: it has more cells"),
        (lambda rows: with_numbers(rows, output=lambda _: "1,234"), "may be 1.234 or 1234"),
        (lambda rows: rows[1:], "no row of column names"),
    ],
)
def test_an_ambiguous_file_is_refused_and_left_alone(ask, rows, path, edit, message):
    path.write_bytes(content := saved(edit(rows)))
    with pytest.raises(InputError, match=message):
        ask()
    assert path.read_bytes() == content


def test_a_half_filled_file_names_its_open_rows(ask, rows, path):
    path.write_bytes(content := saved(edited(edited(rows, 2, -1, ""), 5, -1, " ")))
    with pytest.raises(AwaitingOutputs, match="rows 3, 6"):
        ask()
    assert path.read_bytes() == content


def test_a_corrected_output_replaces_the_first(ask, rows, path):
    path.write_bytes(saved(rows))
    before = float(ask().estimate["pf"])
    safe = next(i for i, row in enumerate(rows) if i and float(row[-1]) > 0)
    path.write_bytes(saved(edited(rows, safe, -1, "-1")))
    assert float(ask().estimate["pf"]) == pytest.approx(before + 1 / 12)


def test_a_point_marked_as_failed_is_a_failed_evaluation(ask, rows, path):
    path.write_bytes(saved(edited(rows, 1, -1, "Failed")))
    with pytest.raises(pmr.ReliabilityError, match="marked as failed"):
        ask()


def test_names_cannot_become_formulas(path, run):
    with pm.Model() as model:
        rig = pmr.handoff(path, outputs=["@SUM(A1)"])
        pm.Deterministic("g", rig(pm.Normal("=1+1"), pm.Normal("-x;=2")))
    with pytest.raises(AwaitingOutputs):
        run(model, "monte_carlo", max_evals=12)
    assert path.read_text().splitlines()[0] == "id,_=1+1,_-x_=2,_@SUM(A1)"


def test_a_slip_of_the_unit_is_pointed_out_by_the_verb(rows, path):
    path.write_bytes(saved(edited(rows, 3, -1, "2500")))
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
        g = pm.Deterministic("g", pmr.handoff(path)(pm.Normal("x"), pm.Normal("y")))
        pmr.estimate(g, "monte_carlo", max_evals=12, chains=1, progressbar=False)
    [doubt] = [each for each in caught if each.category is InputWarning]
    assert "In row 4, output lies orders of magnitude" in str(doubt.message)
    assert "pymc_reliability" not in doubt.filename


def test_the_command_shows_a_doubt_that_no_summary_repeats(path):
    (model := path.with_name("model.py")).write_text(
        "import pymc as pm, pymc_reliability as pmr\n"
        f"rig = pmr.handoff({str(path)!r})\n"
        "def build_model():\n"
        "    with pm.Model() as model:\n"
        "        pm.Deterministic('g', rig(pm.Normal('x'), pm.Normal('y')))\n"
        "    return model\n"
    )
    line = ["run", str(model), "--seed", "1", "--method", "monte_carlo", "--max-evals", "48"]
    with warnings.catch_warnings(record=True) as caught:
        while main(line) == 5:
            path.write_bytes(saved(edited(filled(path, margin), 3, -1, "2500")))
        caught.clear()
        main(line)
    assert [each for each in caught if "In row 4" in str(each.message)]


def test_errors_is_there_after_the_import():
    code = "import pymc_reliability as pmr; print(pmr.errors.AwaitingOutputs.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "AwaitingOutputs\n"

"""Save a hand-off in mid-study and a program's checkpoint, which later releases must resume.

Run it with the release on the path. Only missing files are written.
"""

import csv
import io
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import pymc as pm

import pymc_reliability as pmr
from pymc_reliability.errors import AwaitingOutputs

FOLDER = Path(__file__).parents[1] / "tests" / "fixtures" / "checkpoint-1"
HANDOFF_FILES = ("points.csv", "points.csv.ckpt")
# The margin is normal, with mean 12 and standard deviation 4.
HANDOFF_BETA = 3.0


def ask_by_hand(folder):
    rig = pmr.handoff(folder / "points.csv", outputs=["capacity"])
    with pm.Model():
        capacity = rig(steel=pm.Normal("steel", 20, 2.4), concrete=pm.Normal("concrete", 10, 3.2))
        return pmr.estimate(capacity - 18, random_seed=1, progressbar=False)


def rows_of(folder):
    text = (folder / "points.csv").read_text()
    return list(csv.reader(io.StringIO(text), delimiter=";" if ";" in text else ","))


def fill_in(folder):
    """With semicolons, decimal commas and three decimals, but for four in the first row."""
    rows = rows_of(folder)
    for i, row in enumerate(row for row in rows if not row[3]):
        capacity = f"{float(row[1]) + float(row[2]):.3f}".replace(".", ",")
        row[3] = capacity + "0" * (i == 0)
    with (folder / "points.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=";", lineterminator="\n").writerows(rows)


def run_program(folder, read):
    """Its copied folder holds a link to another."""
    for name in ("case", "meshes"):
        (folder / name).mkdir(exist_ok=True)
    with suppress(FileExistsError):
        (folder / "case" / "mesh").symlink_to(folder / "meshes")
        (folder / "meshes" / "nodes").write_text("1")
    (folder / "case" / "solve.awk").write_text("{ print $2 - $1 }")
    (folder / "deck").write_text("{{ load }} {{ Strength:.6e }} Träger\n", encoding="utf-8")
    command = ["awk", "-f", "case/solve.awk", "deck"]
    solver = pmr.external(command, templates=folder / "deck", files=folder / "case", read=read)
    with pm.Model(), warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        g = solver(load=pm.Normal("load"), Strength=pm.Normal("strength", 0.5))
        call = {"max_evals": 20, "chains": 1, "random_seed": 1, "progressbar": False}
        return pmr.estimate(g, "monte_carlo", checkpoint=folder / "program.ckpt", **call)


def printed(folder):
    return float((folder / "stdout.txt").read_text())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run_program(folder, printed)
        for _ in range(2):
            with suppress(AwaitingOutputs):
                ask_by_hand(folder)
            fill_in(folder)
        for name in (*HANDOFF_FILES, "program.ckpt"):
            if not (FOLDER / name).exists():
                print(shutil.copy(folder / name, FOLDER))

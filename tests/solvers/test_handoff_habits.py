"""Whole hand-off studies by users who keep one way of typing and saving throughout."""

import csv
import io
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_reliability.errors import AwaitingOutputs, InputError, InputWarning
from pymc_reliability.solvers.handoff.sheet import Handoff, Sheet
from tests.properties import examples

NAMES = {
    "utf-8": ("σ", "Δ"),
    "utf-8-sig": ("load", "sag"),
    "utf-16": ("荷重", "прогиб"),
    "cp1252": ("Länge", "flèche"),
    "cp1250": ("siła", "ugięcie"),
    "cp1251": ("сила", "прогиб"),
    "cp932": ("荷重", "変位"),
}


@dataclass(frozen=True)
class Habit:
    separator: str = ","
    mark: str = "."
    form: str = ".3f"
    encoding: str = "utf-8"
    unit: str = ""
    # Whether the cells that were already there are saved in the user's form too.
    reformats: bool = False

    def typed(self, value):
        marks = {ord("."): self.mark, ord(","): "," if self.mark == "." else "."}
        return format(value, self.form).translate(marks)

    def meant(self, value):
        return float(format(value, self.form.removeprefix(",")))

    def save(self, path, rows):
        text = io.StringIO()
        csv.writer(text, delimiter=self.separator).writerows(rows)
        path.write_bytes(text.getvalue().encode(self.encoding))


def study(habit, scale, seed, rounds=4, batch=5):
    """The values as meant, as each round returned them and as stored, and the refusals."""
    rng = np.random.default_rng(seed)
    points = rng.lognormal(0, 0.4, (rounds * batch, 1))
    meant = np.array([habit.meant(scale * x) for x in points[:, 0]])
    returned, refusals, (load, sag) = [], 0, NAMES[habit.encoding]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.csv")
        while len(returned) < rounds:
            wanted = batch * (len(returned) + 1)
            try:
                sheet = Sheet(Handoff(path, [sag], [load]))
                returned.append(sheet.answers(points[:wanted], {})[:, 0])
                continue
            except AwaitingOutputs:
                header, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
                stored = [float(row[2]) for row in rows if row[2]]
                header = [header[0], *(name + habit.unit for name in header[1:])]
                for row, point, value in zip(rows, points[:, 0], meant, strict=False):
                    if habit.reformats:
                        row[1] = f"{point:.3f}".replace(".", habit.mark)
                    if habit.reformats or not row[2]:
                        row[2] = habit.typed(value)
            except InputError as refusal:
                i = int(re.search(r"row (\d+): .* may be", str(refusal))[1]) - 2
                is_whole = habit.form.endswith(".0f")
                rows[i][2] = re.sub("[.,]", "", rows[i][2]) if is_whole else rows[i][2] + "0"
                refusals += 1
                assert refusals <= 2 * rounds * len(points)
            habit.save(path, [header, *rows])
    return meant, returned, stored, refusals


def assert_as_meant(meant, *found):
    for values in found:
        np.testing.assert_array_equal(values, meant[: len(values)])


HABITS = st.builds(
    Habit,
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    form=st.sampled_from([".3f", ",.3f", ",.0f", ",.1f", ".0f", ".2f", ".5f", ".4g", ".6g", ".3E"]),
    encoding=st.sampled_from(list(NAMES)),
    unit=st.sampled_from(["", " [kN]", " (mm)", " kN"]),
    reformats=st.booleans(),
)


@examples(150)
@given(HABITS, st.sampled_from([0.03, 1, 22, -22, 700, 22_000, 9e5]), st.integers(0, 1000))
def test_every_value_is_stored_as_meant(habit, scale, seed):
    with warnings.catch_warnings(record=True, action="always") as caught:
        meant, returned, stored, refusals = study(habit, scale, seed)
    presumed = any("read as a decimal point" in str(each.message) for each in caught)
    # Such a file is the very one that a user of decimal points saves, so a warning must do.
    if (habit.separator, habit.mark, habit.form) == (",", ",", ",.0f") and presumed:
        return
    assert_as_meant(meant, *returned, stored)
    if not habit.form.startswith(","):
        assert refusals <= 1


@pytest.mark.parametrize("separator", ",;")
def test_one_decimal_comma_speaks_for_every_later_round(separator):
    meant, returned, stored, refusals = study(Habit(separator, ","), 22, seed=1, rounds=8)
    assert_as_meant(meant, *returned, stored)
    assert refusals == 1 and len(stored) == 35


def test_our_decimal_points_do_not_make_a_fraction_of_thousands():
    meant, returned, stored, refusals = study(Habit(";", ",", ",.0f"), 22_000, seed=1)
    assert_as_meant(meant, *returned, stored)
    assert refusals


def test_a_program_that_writes_three_decimals_goes_on_with_a_warning():
    with pytest.warns(InputWarning, match="add a 0 to one such cell"):
        meant, returned, stored, refusals = study(Habit(), 22, seed=1)
    assert_as_meant(meant, *returned, stored)
    assert not refusals

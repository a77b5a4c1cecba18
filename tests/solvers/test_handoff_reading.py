"""Single hand-off files, with the values that their authors meant."""

import numpy as np
import pytest

from pymc_reliability.errors import AwaitingOutputs, InputError, InputWarning
from pymc_reliability.solvers.handoff.outliers import far_from_the_rest
from pymc_reliability.solvers.handoff.sheet import Handoff, Sheet, _id_of

POINTS = np.array([[1.25], [3.75], [5.5], [7.25], [9.5]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "points.csv"


@pytest.fixture
def read(path):
    """Save these rows behind their ids, and ask for ``more`` points than they answer."""

    def answers(
        header, *rows, encoding="utf-8", load="load", outputs=("sag",), more=0, points=POINTS
    ):
        lines = [
            f"{_id_of(point)}{header[2]}{row}" for point, row in zip(points, rows, strict=False)
        ]
        path.write_bytes("\r\n".join([header, *lines]).encode(encoding, "replace"))
        sheet = Sheet(Handoff(path, list(outputs), [load]))
        return sheet.answers(points[: len(rows) + more], {}).ravel().tolist()

    return answers


@pytest.mark.parametrize(
    ("encoding", "load", "sag"),
    [
        ("cp1250", "siła", "ugięcie"),
        ("cp1251", "сила", "прогиб"),
        ("cp1253", "σ", "βέλος"),
        ("cp866", "сила", "прогиб"),
        ("cp932", "荷重", "表面"),
        ("cp936", "荷载", "挠度"),
        ("mac-roman", "Länge", "flèche"),
        ("cp1252", "σ", "Δ_max"),
    ],
)
def test_columns_are_found_in_any_code_page(read, encoding, load, sag):
    options = {"encoding": encoding, "load": load, "outputs": [sag]}
    assert read(f"id;{sag};{load}", "10,5;1,25", "20,5;3,75", **options) == [10.5, 20.5]
    with pytest.raises(InputError, match="its id stands for"):
        read(f"id;{sag};{load}", "20,5;3,75", "10,5;1,25", **options)


def test_remarks_keep_the_code_page_that_the_names_show(read, path):
    with pytest.raises(AwaitingOutputs):
        read("id;сила;sag;кто", "1,25;10,5;Ольга", encoding="cp1251", load="сила", more=1)
    assert "10.5,Ольга" in path.read_text("utf-8-sig")


def test_outputs_whose_names_were_lost_go_by_their_order(read):
    with pytest.warns(InputWarning, match="names of σ, τ were lost"):
        assert read("id;load;σ;τ", "1,25;3;4", encoding="cp1252", outputs=["σ", "τ"]) == [3, 4]


@pytest.mark.parametrize(
    "header", ["id;load [kN];sag (mm)", "id;LOAD/kN;sag in mm", "id;load_kN;sag mm", "id;F;sag"]
)
def test_a_changed_heading_is_still_read_and_checked(read, header):
    assert read(header, "1,25;10,5", "3,75;20,5") == [10.5, 20.5]
    with pytest.raises(InputError, match=r"its id stands for load = 1\.25"):
        read(header, "3,75;20,5", "1,25;10,5")


@pytest.mark.parametrize(
    ("header", "row"),
    [("id;sag", "10,5"), *(("id;load;sag", f"{load};10,5") for load in ("", "Jan 25", "0"))],
)
def test_a_check_that_cannot_be_made_is_pointed_out(read, header, row):
    with pytest.warns(InputWarning, match="In row 2, load cannot be read"):
        assert read(header, row, points=POINTS / 10) == [10.5]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("id,load,sag,remark", "1.25,0,0105,", "more cells"),
        ("id,load,sag,remark", "1.25,22,5,checked", "more cells"),
        ("id,load,sag", "1.25,1,234.5", "more cells"),
        ("id,load,sag", "1.25,22,5 mm", "more cells"),
        ("id,load,sag", "1.25,,5", "more cells"),
        ("id;load;runs;sag", "1,25;3;4;10,5", "more cells"),
        ("id,load,sag,remark", "1.25,22,5", "'22,5' may be one number"),
        ("id,load,sag,", "1.25,0,0105", "may be one number"),
        ("id,load,sag,a,b", "1.25,-1,5e-3,ok", "may be one number"),
        ("id;load;sag [mm];sag [m]", "1,25;10;0,01", "2 columns named 'sag'"),
        ("id;load;sag", "1,25;1e999", "not a number"),
        ("id;load;sag", "1,25;10\r\nid;sag;load", "in another order"),
        ("id;load;sag;remark", f'1,25;10;"a\r\n{_id_of(POINTS[1])};3,75;20;', "quotation mark"),
    ],
)
def test_a_row_that_can_be_read_in_two_ways_is_refused(read, header, row, message):
    with pytest.raises(InputError, match=message):
        read(header, row)


@pytest.mark.parametrize(
    ("header", "rows", "meant"),
    [
        ("id,load,sag", ["1.25,10.5,", "3.75,20,checked"], [10.5, 20]),
        ("id,load,sag,run", ["1.25,10.50,1", "3.75,20,2"], [10.5, 20]),
        ("id;load;sag", ["1.25;1.234E-05", "3.75;2,345e-5"], [1.234e-5, 2.345e-5]),
        ("id;load;sag", ["1.25;1 234,567"], [1234.567]),
        ("id;load;sag", ["1,25;1.234,5", "3,75;2.345"], [1234.5, 2345]),
        ("id;load;sag", ["1.25;1,234.5", "3.75;2,345"], [1234.5, 2345]),
        ("id;load;sag", ["1,25;22,037"], [22.037]),
    ],
)
def test_a_row_with_one_meaning_is_read(read, header, rows, meant):
    assert read(header, *rows) == meant


@pytest.mark.parametrize("note", ["kept", "missing", "damaged"])
@pytest.mark.parametrize(("first", "second"), [("21.5", "22,037"), ("21345.5", "22.037")])
def test_a_change_of_habit_is_not_read_by_the_old_one(read, path, note, first, second):
    with pytest.raises(AwaitingOutputs):
        read("id;load;sag", f"1.25;{first}0", more=1)
    if note == "missing":
        path.with_name("points.csv.written").unlink()
    elif note == "damaged":
        path.with_name("points.csv.written").write_text('{"cells": [')
    with pytest.raises(InputError, match=r"may be 22\.037 or 22037"):
        read("id;load;sag", f"1.25;{first}", f"3.75;{second}")


def test_a_point_that_a_spreadsheet_dropped_is_no_correction(read):
    with pytest.raises(AwaitingOutputs):
        read("id;load;sag", "1,25;22,5", more=1)
    with pytest.raises(InputError, match=r"written as 22\.5 and came back as 225"):
        read("id;load;sag", "1,25;225")
    assert read("id;load;sag", "1,25;225.0") == [225]


def test_an_output_far_from_the_rest_is_pointed_out(read):
    rows = ["1,25;21,5", "3,75;22037", "5,5;25,1", "7,25;19,8"]
    message = "In row 3, sag lies orders of magnitude from the rest, at 22037 beside 21.5"
    with pytest.warns(InputWarning, match=message), pytest.raises(AwaitingOutputs, match=message):
        read("id;load;sag", *rows, more=1)


@pytest.mark.parametrize(
    ("values", "far"),
    [
        ([21, 25, 0.022, 19, np.nan], [2]),
        ([21, 25, 0, 19], [2]),
        ([21, 25, 19, 30, 22e3, 24e3, 18e3], [4, 5, 6]),
        ([-1, 2, 0.5, -0.7, 1500], [4]),
        ([-1, 2, 0.5, -0.7, 1e-6, 0], []),
        ([1e2, 1e4, 1e6, 1e8, 1e10], []),
    ],
)
def test_which_outputs_are_far_from_the_rest(values, far):
    assert np.flatnonzero(far_from_the_rest(np.array(values, float))).tolist() == far

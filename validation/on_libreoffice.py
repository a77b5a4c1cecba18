"""A hand-off study whose file LibreOffice opens and saves in every round.

Each output is a formula in its cell, so LibreOffice itself chooses the decimal mark.
"""

import csv
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.errors import AwaitingOutputs, InputError
from validation.tools import Targets

EXACT = stats.norm.sf(3)
MOST_ROUNDS = 14
UTF_8, WINDOWS_1252, WINDOWS_1251 = 76, 1, 34  # LibreOffice's own numbers for them
PROFILE = """<?xml version="1.0" encoding="UTF-8"?>
<oor:items xmlns:oor="http://openoffice.org/2001/registry">
<item oor:path="/org.openoffice.Setup/L10N">
<prop oor:name="ooSetupSystemLocale" oor:op="fuse"><value>{locale}</value></prop>
</item>
</oor:items>
"""


class Office(NamedTuple):
    locale: str
    separator: str
    code_page: int
    names: tuple[str, str, str]


OFFICES = [
    Office("de-DE", ";", WINDOWS_1252, ("Stahl", "Füllung", "Tragfähigkeit")),
    Office("de-DE", ",", UTF_8, ("Stahl", "Füllung", "Tragfähigkeit")),
    Office("ru-RU", ";", WINDOWS_1251, ("сталь", "бетон", "прочность")),
]


def estimate(office, path):
    steel, concrete, capacity = office.names
    rig = pmr.handoff(path, outputs=[capacity])
    with pm.Model():
        inputs = {steel: pm.Normal("steel", 20, 2.4), concrete: pm.Normal("concrete", 10, 3.2)}
        return pmr.estimate(rig(**inputs) - 18, random_seed=1, progressbar=False)


def fill_in_and_save(office, path, add_a_digit):
    """With three decimals. ``add_a_digit`` follows the advice of a refusal, in the first row."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    for row in rows[1:]:
        row[3] = row[3] or f"=FIXED({round(1000 * (float(row[1]) + float(row[2])))}/1000;3)"
    if add_a_digit:
        rows[1][3] = rows[1][3].replace(";3)", ";4)")
    (opened := path.parent / "opened" / path.name).parent.mkdir(exist_ok=True)
    with opened.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)

    (profile := path.parent / "profile" / "user").mkdir(parents=True, exist_ok=True)
    (profile / "registrymodifications.xcu").write_text(PROFILE.format(locale=office.locale))
    saving = (
        f"csv:Text - txt - csv (StarCalc):{ord(office.separator)},34,{office.code_page},1,,0,false"
    )
    command = ["soffice", f"-env:UserInstallation={profile.parent.as_uri()}", "--headless"]
    command += [f"--infilter=CSV:44,34,{UTF_8}", "--convert-to", saving, "--outdir", path.parent]
    subprocess.run([*command, opened], check=True, capture_output=True)


def study(office, path):
    """The result, and the refusals on the way."""
    refusals, as_written = 0, b""
    for _ in range(MOST_ROUNDS):
        try:
            return estimate(office, path), refusals
        except AwaitingOutputs:
            as_written = path.read_bytes()
            fill_in_and_save(office, path, add_a_digit=False)
        except InputError as refusal:
            print(refusal)
            refusals += 1
            path.write_bytes(as_written)
            fill_in_and_save(office, path, add_a_digit=True)
    raise SystemExit(f"The study under {office.locale} did not end.")


if __name__ == "__main__":
    targets = Targets()
    for office in OFFICES:
        with tempfile.TemporaryDirectory() as folder:
            dt, refusals = study(office, path := Path(folder, "points.csv"))
            last_row = path.read_bytes().splitlines()[-1].decode()
        [calls] = dt["calls"].children.values()
        errors = np.abs(calls["output"].values[:, 0] - calls["point"].values.sum(axis=1))
        ratio = float(dt.estimate["pf"]) / EXACT
        print(f"{office.locale}, whose last row is {last_row}")
        has_comma = "," in next(csv.reader([last_row], delimiter=office.separator))[3]
        targets.check("LibreOffice wrote a decimal comma", has_comma)
        targets.check(f"{len(errors)} outputs are as meant", errors.max() <= 1e-3)
        targets.check(f"{ratio:.3f} of the exact pf", abs(ratio - 1) <= 0.1)
        targets.check(f"{refusals} refusals, of the one that may be needed", refusals <= 1)
    targets.finish()

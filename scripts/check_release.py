"""Try the last commit as a new user would, outside the checkout.

Builds the wheel from a fresh clone. On each Python, installs the wheel in one clean environment
and the clone's git URL in another, then runs the README's first example and the command. On the
first Python, does so once more with the oldest versions that pyproject.toml allows.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
OSCILLATOR_PF = 3.784e-7
USERS_EXTRAS = ("dask", "queues", "examples")
TESTS_WITH_OLDEST = (
    "tests/command",
    "tests/review/test_summary_and_load.py",
    "tests/solvers/test_executors.py",
)
ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
ENVIRONMENT |= {"MPLBACKEND": "agg", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}


def call(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def find_python(version):
    """Look where scripts/find-python does, for this version alone."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [
        shutil.which(f"python{version}"),
        *pyenv.glob(f"versions/{version}*/bin/python"),
        *Path.home().glob(f".local/share/uv/python/cpython-{version}*/bin/python3"),
        *(Path(prefix, "bin", f"python{version}") for prefix in ("/usr/local", "/opt/homebrew")),
    ]
    for python in candidates:
        # A pyenv shim is found even where its version is not active, and then fails.
        probe = [python, "-c", "import venv, ensurepip"]
        if (
            python
            and Path(python).exists()
            and not subprocess.run(probe, capture_output=True).returncode
        ):
            return python
    sys.exit(f"No Python {version} was found on PATH or under pyenv, uv or Homebrew.")


def oldest_versions(project_folder):
    """Constraints that hold each dependency of a user's installation at its lower bound."""
    text = (project_folder / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = (line for extra in USERS_EXTRAS for line in project["optional-dependencies"][extra])
    pins = []
    for requirement in map(Requirement, [*project["dependencies"], *extras]):
        bounds = [each.version for each in requirement.specifier if each.operator == ">="]
        if not bounds and requirement.name != project["name"]:
            sys.exit(f"{requirement.name} has no lower bound in pyproject.toml.")
        pins += [f"{requirement.name}=={version}\n" for version in bounds]
    return "".join(pins)


def try_install(python, requirement, constraints, clone, folder):
    """Install in a new environment under ``folder``, and use the package from there."""
    call(python, "-m", "venv", folder / "env")
    tools = folder / "env" / "bin"
    pip = tools / "python", "-m", "pip"
    call(*pip, "install", "--no-compile", "--constraint", constraints, requirement)
    call(*pip, "check")

    readme = (clone / "README.md").read_text(encoding="utf-8")
    example = re.search(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)
    if example is None:
        sys.exit("The README has no Python example.")
    (folder / "example.py").write_text(example[1], encoding="utf-8")
    call(tools / "python", "example.py", cwd=folder)
    # Every public name must import without the optional extras.
    call(tools / "python", "-c", "from pymc_reliability import *", cwd=folder)

    shutil.copy(clone / "models" / "oscillator.py", folder)
    command = tools / "pymc-reliability"
    run = "run", "oscillator.py", "--seed", "1", "--out", "result.nc", "--json"
    result = json.loads(call(command, *run, cwd=folder))
    if abs(result["pf"] / OSCILLATOR_PF - 1) > 4 * result["cov"]:
        sys.exit(f"The oscillator gave pf = {result['pf']:.3g}, not {OSCILLATOR_PF}.")
    call(command, "report", "result.nc", cwd=folder)
    if "data:image/png" not in (folder / "result.html").read_text(encoding="utf-8"):
        sys.exit("The report has no plot.")
    return result["pf"]


def try_oldest(python, wheel, clone, folder):
    """With the extras, and with the tests that reach the libraries which the main job does not."""
    (constraints := folder / "oldest.txt").write_text(oldest_versions(clone), encoding="utf-8")
    pf = try_install(python, f"{wheel}[{','.join(USERS_EXTRAS)}]", constraints, clone, folder)
    installed = folder / "env" / "bin" / "python"
    call(installed, "-m", "pip", "install", "--constraint", constraints, "pytest")
    call(
        installed,
        "-c",
        "import dask_jobqueue, statsmodels.api, models.shallow_foundation",
        cwd=clone,
    )
    call(installed, "-m", "pytest", *TESTS_WITH_OLDEST, cwd=clone)
    return pf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("versions", nargs="*", default=["3.12", "3.13"], metavar="VERSION")
    pythons = {version: find_python(version) for version in parser.parse_args().versions}
    with tempfile.TemporaryDirectory() as scratch:
        clone, dist = Path(scratch, "clone"), Path(scratch, "dist")
        call("git", "clone", ROOT, clone)
        call(sys.executable, "-m", "build", "--outdir", dist, clone)  # the wheel, from the sdist
        [wheel] = dist.glob("*.whl")
        print(f"built {wheel.name}", flush=True)
        pinned = clone / "constraints.txt"
        for version, python in pythons.items():
            for source, requirement in (("wheel", wheel), ("git URL", f"git+{clone.as_uri()}")):
                with tempfile.TemporaryDirectory() as folder:
                    pf = try_install(python, requirement, pinned, clone, Path(folder))
                print(f"ok  Python {version}, from the {source}: pf = {pf:.4g}", flush=True)
        version, python = next(iter(pythons.items()))
        with tempfile.TemporaryDirectory() as folder:
            pf = try_oldest(python, wheel, clone, Path(folder))
        print(f"ok  Python {version}, with the oldest versions: pf = {pf:.4g}", flush=True)


if __name__ == "__main__":
    main()

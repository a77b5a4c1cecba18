"""The truss in CalculiX: accuracy from 150 runs, and a resume after kill -9."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import pymc_reliability as pmr
from validation.tools import Targets

EXACT = 1.521e-3


def command(folder, name):
    options = ["--seed", "1", "--cores", "2", "--max-evals", "150"]
    files = ["--checkpoint", f"{folder}/{name}.ckpt", "--out", f"{folder}/{name}.nc"]
    program = Path(sys.executable).with_name("pymc-reliability")
    return [program, "run", "models/calculix_truss/model.py", *options, *files]


def kill_in_mid_run(folder):
    """The processes that outlive it."""
    checkpoint = Path(folder, "broken.ckpt")
    with psutil.Popen(command(folder, "broken"), stderr=subprocess.DEVNULL) as run:
        while not checkpoint.exists() or checkpoint.read_bytes().count(b'"keys"') < 25:
            assert run.poll() is None, "The run ended before it could be killed."
            time.sleep(0.01)
        children = run.children(recursive=True)
        run.kill()
    return [each for each in psutil.wait_procs(children, timeout=5)[1] if is_alive(each)]


def is_alive(process):
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command(folder, "whole"), check=True)
        survivors = kill_in_mid_run(folder)
        subprocess.run(command(folder, "broken"), check=True, capture_output=True)
        whole, resumed = (pmr.load(f"{folder}/{name}.nc") for name in ("whole", "broken"))
    ratio, runs = float(whole.estimate["pf"]) / EXACT, int(whole.estimate["n_evals"])
    targets.check(f"{ratio:.3f} of the exact pf from {runs} runs", abs(ratio - 1) <= 0.1)
    targets.check("the same result after kill -9 and a resume", resumed.equals(whole))
    targets.check(f"{len(survivors)} processes outlived the kill", not survivors)
    targets.finish()

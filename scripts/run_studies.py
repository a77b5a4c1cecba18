"""Run every ``study_*.py`` of a folder, or the named ones, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

folder, *names = sys.argv[1:]
studies = [f"study_{name}" for name in names] or sorted(
    path.stem for path in Path(folder).glob("study_*.py")
)
missed = []
for study in studies:
    print(f"\n== {study}", flush=True)
    if subprocess.run([sys.executable, "-m", f"{folder}.{study}"]).returncode:
        missed.append(study)
sys.exit(f"Missed a target or failed: {', '.join(missed)}" if missed else 0)

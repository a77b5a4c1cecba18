"""Execute the notebooks, or the named ones. With ``--save``, store their fresh outputs."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="*", type=Path)
parser.add_argument("--save", action="store_true")
arguments = parser.parse_args()

for path in arguments.paths or sorted(Path("notebooks").glob("*.ipynb")):
    print(path, flush=True)
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(path.parent)}}
    NotebookClient(notebook, timeout=900, resources=resources, record_timing=False).execute()
    if arguments.save:
        for cell in notebook.cells:
            # Warnings on stderr quote paths of the machine that ran the notebook.
            if "outputs" in cell:
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)

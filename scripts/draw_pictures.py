"""Draw the pictures of the manual and the README. The truss in CalculiX needs ``ccx``."""

import base64
import io
import re
import runpy
import shutil
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from PIL import Image

import pymc_reliability as pmr

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "images"
THUMBNAIL = 640


def failures(dt):
    return pmr.plot_failures(dt, pairs=True)


# The verb and the plot of each model that is not simply estimated, with any further arguments.
SHOWN = {
    "calculix_truss": (pmr.estimate, pmr.plot_learning, {"max_evals": 100}),
    "cantilever_tube": (pmr.bounds, pmr.plot_exceedance, {}),
    "composite_beam": (pmr.bounds, pmr.plot_pf, {}),
    "front_axle": (pmr.pf_function, pmr.plot_pf_function, {}),
    "linear_gaussian": (pmr.membership, pmr.plot_membership, {}),
    "network": (pmr.estimate, pmr.plot_levels, {"method": pmr.Subset(draws=300)}),
    "oscillator": (pmr.estimate, pmr.plot_failures, {}),
    "parabola": (pmr.bounds, pmr.plot_exceedance, {}),
    "piecewise_trap": (pmr.estimate, failures, {}),
    "portal_frame": (pmr.system_bounds, pmr.plot_modes, {}),
    "quarter_car": (pmr.bounds, pmr.plot_failures, {"max_evals": 20_000}),
    "shallow_foundation": (pmr.membership, pmr.plot_membership, {"approach": "intervening"}),
    "shear_frame": (pmr.membership, pmr.plot_membership, {}),
    "truss": (pmr.bounds, pmr.plot_exceedance, {}),
}


def save(png, name, width):
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((width, width), Image.Resampling.LANCZOS)
    image.quantize(128).save(FOLDER / f"{name}.png", optimize=True)
    print(name, flush=True)


def as_png(figure):
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    plt.close("all")
    return buffer.getvalue()


def from_page(page, name):
    """The plot that the page's own examples draw."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), {})
    save(as_png(plt.gcf()), name, 1100)


def from_notebook(path):
    """The saved picture of the cell that is tagged as the thumbnail."""
    [cell] = (x for x in nbformat.read(path, 4).cells if "thumbnail" in x.metadata.get("tags", ()))
    image = next(
        out.data["image/png"] for out in cell.outputs if "image/png" in out.get("data", ())
    )
    save(base64.b64decode(image), f"notebook-{path.stem}", THUMBNAIL)


def from_model(path):
    name = path.stem if path.parent.name == "models" else path.parent.name
    if name == "calculix_truss" and not shutil.which("ccx"):
        print(f"{name} is left as it is, since ccx is not installed")
        return
    verb, plot, options = SHOWN.get(name, (pmr.estimate, pmr.plot_failures, {}))
    model = runpy.run_path(str(path))["build_model"]()
    dt = verb("g", model=model, random_seed=1, progressbar=False, **options)
    save(as_png(plot(dt).viz["figure"].item()), f"model-{name}", THUMBNAIL)


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("ignore", pmr.ReliabilityWarning)
    FOLDER.mkdir(exist_ok=True)
    from_page("index.md", "failures")
    from_page("tutorial.md", "tutorial")
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        from_notebook(notebook)
    for file in sorted(ROOT.glob("models/**/*.py")):
        from_model(file)

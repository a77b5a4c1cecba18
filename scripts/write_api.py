"""Write docs/api.md from the docstrings. With ``--pin``, also accept the present signatures."""

import argparse
import inspect
import re
from pathlib import Path

import pymc_reliability as pmr

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "api.md"
PINS = ROOT / "tests" / "fixtures" / "public-api.txt"

# Headings in order, by the modules that define their names. The first that fits is taken.
SECTIONS = {
    "Model nodes": ("inputs", "solvers", "imprecise", "nodes", "observations", "reference_period"),
    "Analyses": ("analyses",),
    "Method settings": ("estimators",),
    "Step methods": ("step_methods",),
    "Reading a result": ("results", "reporting"),
    "Plots": ("plots",),
    "Errors": ("errors",),
}
LISTS = ("Parameters", "Other Parameters", "Returns", "Raises", "Warns", "Attributes")


def signature(name):
    """The call as users write it, without annotations."""
    item = getattr(pmr, name)
    if inspect.isclass(item) and issubclass(item, Exception):
        return f"{name}({', '.join(base.__name__ for base in item.__bases__)})"
    if inspect.isclass(item) and hasattr(item, "dist"):  # PyMC hands the arguments on to dist
        own = inspect.signature(item.dist).parameters.values()
        first = next(iter(own)).kind is inspect.Parameter.POSITIONAL_ONLY
        kind = (
            inspect.Parameter.POSITIONAL_ONLY if first else inspect.Parameter.POSITIONAL_OR_KEYWORD
        )
        parameters = [inspect.Parameter("name", kind), *own]
    elif inspect.isclass(item):
        parameters = list(inspect.signature(item.__init__).parameters.values())[1:]
    else:
        parameters = inspect.signature(item).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters]
    return f"{name}{inspect.Signature(bare)}"


def pins():
    return "".join(f"{signature(name)}\n" for name in sorted(pmr.__all__))


def markdown(docstring):
    """A numpydoc docstring as Markdown."""
    docstring = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", docstring).replace("``", "`")
    lead, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    blocks = [lead.strip()]
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        if heading in LISTS:
            body = "\n".join(_entry(entry) for entry in re.split(r"\n+(?=\S)", body.strip()))
        elif heading == "References":
            entries = re.split(r"^\.\. \[\d+\] ", body, flags=re.MULTILINE)[1:]
            body = "\n".join(f"- {' '.join(entry.split())}" for entry in entries)
        elif heading == "Examples":
            body = f"```text\n{body.strip()}\n```"
        blocks += [f"**{heading}**", body.strip()]
    return "\n\n".join(blocks)


def _entry(entry):
    head, _, text = entry.partition("\n")
    name, _, kind = head.partition(" : ")
    label = f"`{name}`" + (f" ({kind})" if kind else "")
    return f"- {label}: {' '.join(text.split())}" if text else f"- {label}"


def _wrapped(call):
    lines = [""]
    for word in re.split(r"(?<=, )", call):
        if len(lines[-1] + word) > 96:
            lines.append("    ")
        lines[-1] += word
    return "\n".join(line.rstrip() for line in lines)


def section_of(name):
    parts = set(getattr(pmr, name).__module__.split("."))
    for heading, modules in SECTIONS.items():
        if not parts.isdisjoint(modules):
            return heading
    raise SystemExit(f"Add a section for {name}.")


def page():
    contents, blocks = [], []
    for heading in SECTIONS:
        names = [name for name in sorted(pmr.__all__) if section_of(name) == heading]
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in names)
        contents.append(f"| {heading} | {links} |")
        blocks.append(f"## {heading}")
        for name in names:
            call = f"```text\n{_wrapped(signature(name))}\n```"
            blocks += [f"### {name}", call, markdown(inspect.getdoc(getattr(pmr, name)))]
    head = [
        "# API reference",
        "Every public name of `import pymc_reliability as pmr`. The subpackages are internal.\n"
        "`python scripts/write_api.py` writes this page from the docstrings.",
        "\n".join(["| Group | Names |", "|---|---|", *contents]),
    ]
    return "\n\n".join(head + blocks) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pin", action="store_true")
    if parser.parse_args().pin:
        PINS.write_text(pins(), encoding="utf-8")
    PAGE.write_text(page(), encoding="utf-8")

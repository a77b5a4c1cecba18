"""Make a site of pages that hold no Sphinx directive, so that they also read well as files."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

from docutils import nodes
from latex2mathml.converter import convert

# The first link in each row of their tables is a page below them.
CONTENTS = ("index", "guides", "gallery", "methods/index", "reference")
ROW = re.compile(r"^\| \[([^]]+)\]\(([^)]+)\.(?:md|ipynb)\)", re.MULTILINE)
NAMES = re.compile(r"^- (`.*`)$", re.MULTILINE)
PACKAGE = "pymc_reliability"


def contents(text):
    """A hidden table of contents for each section that lists pages."""
    trees = []
    for section in re.split(r"^(?=## )", text, flags=re.MULTILINE):
        caption = re.match(r"## (.*)", section)
        if entries := "".join(f"{title} <{page}>\n" for title, page in ROW.findall(section)):
            options = ":hidden:\n" + (f":caption: {caption[1]}\n" if caption else "")
            trees.append(f"```{{toctree}}\n{options}\n{entries}```\n")
    return trees


def documented(match):
    """A list of names as a table of their summaries, and then their docstrings."""
    names = re.findall(r"`([\w.]+)`", match[1])
    lines = [f".. currentmodule:: {PACKAGE}", "", ".. autosummary::", "   :nosignatures:", ""]
    lines += [f"   {name}" for name in names]
    for name in names:
        item = resolve_name(f"{PACKAGE}.{name}")
        kind = "function" if not inspect.isclass(item) else "class"
        lines += ["", f".. auto{kind}:: {PACKAGE}.{name}{as_called(item)}"]
    return "```{eval-rst}\n" + "\n".join(lines) + "\n```"


def as_called(item):
    """PyMC hands a distribution's arguments on to ``dist``, where autodoc does not look."""
    if not hasattr(item, "dist"):
        return ""
    own = inspect.signature(item.dist).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in own])
    return f"(name, {str(bare)[1:]}"


def with_directives(app, page, source):
    if page.removeprefix("docs/") in CONTENTS:
        title, rest = source[0].split("\n", 1)
        source[0] = "\n".join([title, "", *contents(rest), rest])
    elif page == "docs/api":
        source[0] = NAMES.sub(documented, source[0])


def without_footnotes(app, kind, name, item, options, lines):
    """Every docstring numbers its references from 1, and they all share one page."""
    lines[:] = [re.sub(r"^\.\. \[\d+\] ", "*  ", line) for line in lines]


def as_mathml(display):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        translator.body.append(
            f'<div class="formula">{markup}</div>' if display == "block" else markup
        )
        raise nodes.SkipNode

    return visit, None


def write_front_page(app, error):
    link = f"{app.config.root_doc}.html"
    page = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={link}">'
    Path(app.outdir, "index.html").write_text(page, encoding="utf-8")


def setup(app):
    app.connect("source-read", with_directives)
    app.connect("autodoc-process-docstring", without_footnotes)
    app.connect("build-finished", write_front_page)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    return {"parallel_read_safe": True}

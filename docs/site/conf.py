"""The manual's site. Its source is the repository itself, so links work there as they do here."""

import sys
from pathlib import Path

import pymc_reliability

sys.path.insert(0, str(Path(__file__).parent))

project, release = "pymc-reliability", pymc_reliability.__version__
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "out", "src", "tests"]

extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "plain_markdown"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# `make notebooks` runs them, and the site shows their saved outputs.
nb_execution_mode = "off"
autosummary_generate = False
autodoc_typehints = "none"
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["static"], ["manual.css"]
html_theme_options = {"navbar_align": "left", "show_toc_level": 2}
html_sidebars = {"docs/index": [], "docs/tutorial": []}

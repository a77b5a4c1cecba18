"""pf and its interval in one line, and that line at the head of a tree in a notebook."""

import sys
from html import escape

import numpy as np
import xarray as xr

from pymc_reliability.core.estimate import EXACT

LIBRARY = "pymc_reliability"


def answer(estimate: xr.Dataset | xr.DataTree, posterior: xr.Dataset | xr.DataTree) -> str:
    pf, draws = estimate.variables["pf"].values, posterior.variables["pf"].values
    if pf.size > 1:
        return f"pf ranges from {np.nanmin(pf):.3g} to {np.nanmax(pf):.3g}"
    if estimate.attrs.get("method") == EXACT:
        return f"pf = {pf.item():.6g}, exactly"
    if estimate.attrs.get("pf_is_upper_bound"):
        return f"pf < {pf.item():.3g}, since no failure was found"
    if np.isnan(estimate.variables["cov"].values).all():
        return f"pf ≈ {pf.item():.3g}, with an error that is not known"
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"pf = {pf.item():.3g}, 95% interval {low:.3g} to {high:.3g}"


def announce_in_notebooks() -> None:
    """Jupyter folds a tree's attributes away, so have IPython put the answer above a result."""
    if shell := sys.modules.get("IPython") and sys.modules["IPython"].get_ipython():
        shell.display_formatter.formatters["text/html"].for_type(xr.DataTree, tree_as_html)


def tree_as_html(dt: xr.DataTree) -> str:
    html = str(dt._repr_html_())
    if dt.attrs.get("inference_library") != LIBRARY or not {"estimate", "posterior"} <= set(dt):
        return html
    status = dt.attrs["status"]
    lines = (
        f"<b>{escape(answer(dt['estimate'], dt['posterior']))}</b>, status <b>{escape(status)}</b>",
        escape(dt.attrs["question"]),
    )
    style = f"border-left: .3em solid {'#1a7f37' if status == 'ok' else '#cf222e'}; padding: 0 .6em"
    return f'<p style="{style}">{"<br>".join(lines)}</p>{html}'

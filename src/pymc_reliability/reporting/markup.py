"""HTML in which every string is text unless it was built here."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import pandas as pd

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 64rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; margin: 0 0 .3rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d0d7de; }
h3 { font-size: 1rem; margin-bottom: .3rem; }
header { padding: 1rem 1.2rem; border-left: .5rem solid; }
header p, header ul { margin: .3rem 0; }
.ok { border-color: #1a7f37; }
header.ok { background: #e9f7ee; }
.warn { border-color: #9a6700; background: #fff6d6; }
.fail { border-color: #cf222e; background: #ffebe9; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e3e7eb; }
td { white-space: nowrap; }
td:last-child, .wraps td { white-space: normal; }
tbody th { overflow-wrap: anywhere; min-width: 5rem; }
code { color: #4b5560; font-size: .8rem; }
pre { background: #f4f6f8; padding: .7rem; white-space: pre-wrap; break-inside: avoid; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; }
figcaption, .note { color: #4b5560; font-size: .9rem; margin: .3rem 0; }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; print-color-adjust: exact; }
  table, figcaption, .note { font-size: 8.5pt; }
  h2, h3 { break-after: avoid; }
  tr { break-inside: avoid; }
  td { white-space: normal; }
  img { max-height: 9cm; }
  .scroll { overflow: visible; }
}
"""


class Html(str):
    """Markup that needs no escaping."""


def tag(name: str, *children: object, **attributes: str) -> Html:
    """An element. A trailing underscore is dropped from an attribute's name, as in ``class_``."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
    )
    if name in ("img", "meta"):
        return Html(f"<{name}{listed}>")
    inside = "".join(each if isinstance(each, Html) else escape(str(each)) for each in children)
    return Html(f"<{name}{listed}>{inside}</{name}>\n")


def table(
    cells: pd.DataFrame, classes: Sequence[str] = (), index: bool = True, wraps: bool = False
) -> Html:
    """``cells`` with its index as the first columns, and a class for each row.

    Only the last column breaks its lines, unless the table ``wraps``.
    """
    names = [name or "" for name in cells.index.names] if index else []
    head = tag("tr", *(tag("th", name) for name in (*names, *cells.columns)))
    rows = []
    for k, (label, *values) in enumerate(cells.itertuples(name=None)):
        labels = label if isinstance(label, tuple) else (label,)
        row = [tag("th", each) for each in labels if index] + [tag("td", each) for each in values]
        rows.append(tag("tr", *row, **({"class_": classes[k]} if len(classes) else {})))
    return tag(
        "div",
        tag("table", tag("thead", head), tag("tbody", *rows)),
        class_="wraps" if wraps else "scroll",
    )


def pairs(items: Mapping[str, object]) -> Html:
    rows = (tag("tr", tag("th", key), tag("td", value)) for key, value in items.items())
    return tag("table", *rows)


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def bullets(lines: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


def page(title: str, *body: Html) -> str:
    # The policy bars scripts and any request, whatever a saved result may hold.
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name_="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", *body), lang="en")

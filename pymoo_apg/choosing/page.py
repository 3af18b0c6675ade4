"""The interactive page: one file that holds its data, its script and plotly."""

from __future__ import annotations

import base64
import html
import json
import re
import zlib
from importlib.resources import files
from importlib.util import find_spec

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg import formats
from pymoo_apg.choosing.picking import BLEND
from pymoo_apg.choosing.table import Table, as_numbers
from pymoo_apg.choosing.variation import is_flat
from pymoo_apg.csv_text import csv_line
from pymoo_apg.descent.space import Array

NEEDS_PLOTLY = "The interactive page needs plotly: pip install plotly"
# The files in browser/. Each uses only those before it.
SCRIPTS = (
    *("dom", "busy", "numbers", "names", "front", "choice"),  # the data and the state
    *("limits", "rates", "panel", "table"),  # the parts made of text
    *("marks", "pointer", "figure", "views", "cube", "trade-off", "variables"),  # the plots
    *("stepping", "address", "main"),
)
TOP_SHADE = 254  # a shade of the heat map is a byte, and the one above this stands for "steady"
# In a notebook the page runs apart from the notebook's own scripts and styles.
FRAME = (
    '<iframe title="Pareto front" sandbox="allow-scripts allow-downloads" '
    'style="width: 100%; height: 860px; border: 0" srcdoc="{}"></iframe>'
)


def available() -> bool:
    return find_spec("plotly") is not None


def with_chosen(members: Population, chosen: Individual) -> tuple[Population, int]:
    """The members with `chosen` among them, in place of one with its objectives; and its row."""
    F = members.get("F")
    if not isinstance(chosen, Individual) or np.shape(chosen.F) != F.shape[1:]:
        raise ValueError("chosen must be a design of this problem, as pick returns it.")
    same = (F == chosen.F).all(axis=1)
    row = int(same.argmax()) if same.any() else len(F)
    return Population([*members[:row], chosen, *members[row + 1 :]]), row


def for_notebook(table: Table, caption: str, message: str, findings: dict[str, str]) -> str:
    """The page in a frame or, without plotly, the range of each objective."""
    if available():
        return FRAME.format(html.escape(render(table, message, findings)))
    ranges = zip(table.objectives, table.F.min(axis=0), table.F.max(axis=0), strict=True)
    rows = [[name, *_told_apart(low, high)] for name, low, high in ranges]
    summary = formats.Table([["Objective", "Least", "Most"], *rows])
    return formats.as_html([f"{caption}. {message}", summary, NEEDS_PLOTLY])


def render(
    table: Table,
    message: str,
    findings: dict[str, str],
    title: str | None = None,
    chosen: int | None = None,
) -> str:
    """The page. `chosen` is the row to mark. Names reach it only as data, never as markup."""
    if not available():
        raise ImportError(NEEDS_PLOTLY)
    from plotly.offline import get_plotlyjs

    if title is None:
        title = "Pareto front" if table.problem is None else type(table.problem).__name__
    X, options = zip(*map(as_numbers, table.X), strict=True)
    others = table.columns[len(X) :]
    cells = np.array([*X, *others], dtype="<f8")
    shades = np.nan_to_num(np.round(TOP_SHADE * table.variation.shades), nan=TOP_SHADE + 1)
    data = {
        "message": message,
        "findings": findings,
        "chosen": chosen,
        "count": len(table.F),
        "variables": table.variables,
        "objectives": table.objectives,
        "constraints": table.constraints,
        "nInequalities": table.G.shape[1],
        "columns": _packed(cells),
        # An address with another one is of another front, whose designs have other numbers.
        "fingerprint": f"{zlib.crc32(cells.tobytes()):08x}",
        "blend": BLEND,
        "isChoice": table.is_choice,
        "shades": _packed(shades.astype(np.uint8)),
        "topShade": TOP_SHADE,
        "flat": [*table.variation.steady.tolist(), *map(is_flat, others)],
        "binding": _packed(table.binding.T.astype(np.uint8)),
        "options": {j: list(map(str, own)) for j, own in enumerate(options) if own},
        # Escaped here and not in the script, so that a download matches `Front.to_csv`.
        "csvHeader": csv_line(table.header),
        "csvOptions": {j: [csv_line([one]) for one in own] for j, own in enumerate(options) if own},
    }
    parts = {
        "title": html.escape(str(title)),
        "style": _resource("page.css"),
        # Without a "<", no name can close the element.
        "data": json.dumps(data).replace("<", "\\u003c"),
        "plotly": get_plotlyjs(),
        "script": "\n".join(_resource(f"{name}.js") for name in SCRIPTS),
    }
    return re.sub(r"\{\{ (\w+) \}\}", lambda slot: parts[slot[1]], _resource("page.html"))


def _told_apart(low: float, high: float) -> list[str]:
    """Both as text, with the fewest digits, from six on, at which they differ."""
    pairs = ([f"{low:.{digits}g}", f"{high:.{digits}g}"] for digits in range(6, 18))
    return next(pair for pair in pairs if pair[0] != pair[1] or low == high)


def _packed(values: Array) -> str:
    """The bytes in base64, which is exact, half the size of decimals and far quicker to parse."""
    return base64.b64encode(values.tobytes()).decode()


def _resource(name: str) -> str:
    return (files("pymoo_apg.choosing") / "browser" / name).read_text(encoding="utf-8")

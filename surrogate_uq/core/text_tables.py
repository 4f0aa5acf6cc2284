"""Rows of figures as a table, for a terminal or a page.

``rows`` maps each row's label to its cells, by the titles of their columns. A row may lack some columns.
"""

import math
from collections.abc import Mapping
from html import escape
from typing import Any


def _cell_text(value: Any) -> str:
    """Return a cell as text: a dash if it has no value, and a float to four digits with a short exponent."""
    if value is None:
        return "–"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "–"
    return f"{value:.4g}".replace("e+0", "e").replace("e-0", "e-")


def _text_grid(rows: Mapping[str, Mapping[str, Any]], corner: str = "") -> list[list[str]]:
    """Return the text of every cell, line by line. The first line has the titles, and each line starts with a label."""
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    titles = [column.replace("_", " ") for column in columns]
    grid = [[corner, *titles]]
    for label, row in rows.items():
        cells = [_cell_text(row.get(column)) for column in columns]
        grid.append([label, *cells])
    return grid


def text_table(rows: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the rows as lines of plain text, with their columns aligned."""
    grid = _text_grid(rows)
    widths = [max(map(len, column)) for column in zip(*grid)]
    lines = []
    for cells in grid:
        padded = [cell.ljust(width) for cell, width in zip(cells, widths)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def html_table(rows: Mapping[str, Mapping[str, Any]], corner: str = "") -> str:
    """Return the rows as a table in HTML, with every cell escaped. ``corner`` is the title above the rows' labels."""
    titles, *lines = _text_grid(rows, corner)
    head = "".join(f"<th>{escape(title)}</th>" for title in titles)
    body = []
    for label, *cells in lines:
        data = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        body.append(f"<tr><th>{escape(label)}</th>{data}</tr>")
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody></table>"

"""Rows of figures as a table, for a terminal or a page."""

import math
from collections.abc import Mapping
from html import escape
from typing import Any


def _cell_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return f"{value:.4g}".replace("e+0", "e").replace("e-0", "e-") if isinstance(value, float) else str(value)


def _text_grid(rows: Mapping[str, Mapping[str, Any]], corner: str = "") -> list[list[str]]:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    body = [[label, *(_cell_text(row.get(column)) for column in columns)] for label, row in rows.items()]
    return [[corner, *(column.replace("_", " ") for column in columns)], *body]


def text_table(rows: Mapping[str, Mapping[str, Any]]) -> str:
    grid = _text_grid(rows)
    widths = [max(map(len, column)) for column in zip(*grid)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip() for line in grid)


def html_table(rows: Mapping[str, Mapping[str, Any]], corner: str = "") -> str:
    head, *body = [[escape(cell) for cell in line] for line in _text_grid(rows, corner)]
    lines = "".join(f"<tr><th>{label}</th>{''.join(f'<td>{c}</td>' for c in cells)}</tr>" for label, *cells in body)
    return (
        f"<table><thead><tr>{''.join(f'<th>{cell}</th>' for cell in head)}</tr></thead><tbody>{lines}</tbody></table>"
    )

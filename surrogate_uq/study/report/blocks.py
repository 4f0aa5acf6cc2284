"""The blocks of text, tables and images of which the report's sections are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from markupsafe import Markup

from ...core.text_tables import html_table
from .figures import Image

MOST_SMALL_PLOTS = 12  # in a block that has one for each input or figure
_MOST_OPEN_ROWS = 25


@dataclass
class Block:
    """A heading with what goes under it. An empty title gives no heading."""

    title: str
    text: list[str] = field(default_factory=list)  # its paragraphs
    tables: list[Markup] = field(default_factory=list)
    images: list[Image] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def table(rows: Mapping[str, Mapping[str, Any]], corner: str = "") -> Markup:
    """Return rows as a table in HTML, folded away if it is long. ``corner`` is the heading of the rows' labels."""
    html = Markup(html_table(rows, corner))  # which escapes every cell
    if len(rows) <= _MOST_OPEN_ROWS:
        return html
    return Markup("<details><summary>All {} rows</summary>{}</details>").format(len(rows), html)

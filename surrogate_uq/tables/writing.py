"""Writing tables that read back exactly, and that no spreadsheet will run."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def guarded(text: str) -> str:
    """The text, with an apostrophe before anything that a spreadsheet would take for a formula.

    That is also after a semicolon, where a spreadsheet set to French splits the line.
    """
    return re.sub(r"(^|[;\t\r\n])(?=\s*\"?[=+\-@])", r"\1'", text)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers at full precision, NaN as an empty cell, and text that no spreadsheet will take for a formula."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return guarded(value)
        if isinstance(value, int | np.integer):
            return str(value)
        if value is None or np.isnan(value):
            return ""
        return repr(float(value))

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return buffer.getvalue()

"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from ...core.errors import InputError, require, unknown
from ..cells import Row, Uncomputed, looks_numeric, row_width
from ..in_text.lines import is_comment
from ..units import count_named
from .delimited import filled, header_place

_LARGEST_WORKBOOK = 1_000_000_000  # unpacked


def _is_remark(cells: list[Any], wanted: Sequence[str]) -> bool:
    """A workbook's comment row. One with numbers or column names is part of the table, whatever its first cell."""
    titles = count_named(cells[1:], wanted) or (cells[0] == "#" and row_width(cells) > 1)
    return is_comment(str(cells[0])) and not titles and not any(map(looks_numeric, cells))


def _sheet_rows(saved: Any, typed: Any, placeholders: bool) -> list[Row]:
    """From a sheet's saved values, and the same sheet with its formulas.

    A library that cannot compute formulas saves none of their values, or else saves 0 for each and asks whoever opens
    the workbook to compute them: those are ``placeholders``.
    """
    saved.reset_dimensions()
    typed.reset_dimensions()
    rows: list[list[Any]] = []
    formulas: dict[int, list[list[Any]]] = {}  # for each column, the rows that have one there
    for saved_cells, typed_cells in zip(saved.iter_rows(), typed.iter_rows()):
        row: list[Any] = []
        for column, (cell, source) in enumerate(zip(saved_cells, typed_cells)):
            if source.data_type == "f":
                formulas.setdefault(column, []).append(row)
            if cell.value is None:
                unsaved = source.data_type == "f" and cell.data_type == "n"  # an empty result is typed as text
                row.append(Uncomputed("=") if unsaved else "")
            else:
                row.append(cell.value if isinstance(cell.value, int | float) else str(cell.value).strip())
        rows.append(row)
    for column, holders in formulas.items():
        if placeholders and all(row[column] == 0 for row in holders):
            for row in holders:
                row[column] = Uncomputed("=")
    return filled(enumerate(rows, 1))


def workbook_rows(data: bytes, source: str, wanted: Sequence[str], sheet: str | None) -> tuple[list[Row], list[int]]:
    """The rows of the sheet that holds the table, and the numbers of its comment rows."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            require(
                size <= _LARGEST_WORKBOOK, f"{source} unpacks to {size / 1e6:.0f} MB, beyond the limit. Save it as CSV."
            )
            settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        placeholders = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets, comments = {}, {}
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            for page, typed in zip(book.worksheets, formulas.worksheets):
                rows = _sheet_rows(page, typed, placeholders)
                skipped = {number for number, cells in rows if _is_remark(cells, wanted)}
                sheets[page.title], comments[page.title] = [r for r in rows if r[0] not in skipped], sorted(skipped)
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(f"{source} is not a readable xlsx workbook. Save it again as xlsx or CSV.") from None
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{source}: {unknown('sheet', sheet, sheets)}")
        return sheets[sheet], comments[sheet]
    tables = {title: rows for title, rows in sheets.items() if header_place(rows, wanted) is not None}
    tables = tables or {
        title: rows for title, rows in sheets.items() if any(map(looks_numeric, rows[-1][1] if rows else []))
    }
    named = {title: max(count_named(cells, wanted) for _, cells in rows[:200]) for title, rows in tables.items()}
    best = [title for title in tables if named[title] == max(named.values())]
    require(
        len(best) < 2,
        f"{source}: the sheets {best} could each be the table. Name one, as in '{source}#{''.join(best[:1])}'.",
    )
    return (tables[best[0]], comments[best[0]]) if best else ([], [])

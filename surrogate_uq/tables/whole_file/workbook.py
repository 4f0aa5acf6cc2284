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
from .delimited import SEARCHED_ROWS, filled, header_place

_LARGEST_WORKBOOK = 1_000_000_000  # unpacked


def _is_remark(cells: list[Any], wanted: Sequence[str]) -> bool:
    """Whether a row is a comment. One with numbers or column names is part of the table, whatever its first cell."""
    titles = count_named(cells[1:], wanted) or (cells[0] == "#" and row_width(cells) > 1)
    return is_comment(str(cells[0])) and not titles and not any(map(looks_numeric, cells))


def _sheet_rows(saved: Any, typed: Any, placeholders: bool) -> list[Row]:
    """The rows that are not empty, from a sheet's ``saved`` values and the same sheet as ``typed``, with formulas.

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
            row.append(_cell(cell, source))
        rows.append(row)
    for column, holders in formulas.items():
        if placeholders and all(row[column] == 0 for row in holders):
            for row in holders:
                row[column] = Uncomputed("=")
    return filled(enumerate(rows, 1))


def _cell(saved: Any, typed: Any) -> Any:
    """A number, text, or the mark of a formula whose value was not saved."""
    if isinstance(saved.value, int | float):
        return saved.value
    if saved.value is not None:
        return str(saved.value).strip()
    if typed.data_type == "f" and saved.data_type == "n":  # an empty result would be typed as text
        return Uncomputed("=")
    return ""


def workbook_rows(data: bytes, source: str, wanted: Sequence[str], sheet: str | None) -> tuple[list[Row], list[int]]:
    """The rows of the sheet that holds the table, and the numbers of its comment rows, which are left out."""
    try:
        sheets = _sheets(data, source)
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(f"{source} is not a readable xlsx workbook. Save it again as xlsx or CSV.") from None
    comments = {}
    for title, rows in sheets.items():
        comments[title] = {number for number, cells in rows if _is_remark(cells, wanted)}
        sheets[title] = [row for row in rows if row[0] not in comments[title]]
    if sheet is None:
        sheet = _sheet_with_the_table(sheets, wanted, source)
    elif sheet not in sheets:
        raise InputError(f"{source}: {unknown('sheet', sheet, sheets)}")
    if sheet is None:
        return [], []
    return sheets[sheet], sorted(comments[sheet])


def _sheets(data: bytes, source: str) -> dict[str, list[Row]]:
    """Every sheet's rows, by its title."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        require(
            size <= _LARGEST_WORKBOOK, f"{source} unpacks to {size / 1e6:.0f} MB, beyond the limit. Save it as CSV."
        )
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    placeholders = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        pairs = zip(values.worksheets, formulas.worksheets)
        return {saved.title: _sheet_rows(saved, typed, placeholders) for saved, typed in pairs}


def _sheet_with_the_table(sheets: dict[str, list[Row]], wanted: Sequence[str], source: str) -> str | None:
    """The title of the sheet that names the most wanted columns; None if none holds a table. A tie is refused."""
    titles = [title for title, rows in sheets.items() if header_place(rows, wanted) is not None]
    if not titles:  # then a table without a header
        titles = [title for title, rows in sheets.items() if rows and any(map(looks_numeric, rows[-1][1]))]
    if not titles:
        return None
    named = {}
    for title in titles:
        named[title] = max(count_named(cells, wanted) for _, cells in sheets[title][:SEARCHED_ROWS])
    best = [title for title in titles if named[title] == max(named.values())]
    require(
        len(best) < 2, f"{source}: the sheets {best} could each be the table. Name one, as in '{source}#{best[0]}'."
    )
    return best[0]

"""Finding the rows and the header in a text file or a workbook, whatever stands around them."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError, require, unknown
from ..core.numbers import parse_number

_LARGEST_WORKBOOK = 1_000_000_000  # unpacked
_SPACES = re.compile(r"(?<=[0-9])[ \u00a0\u202f\u2009'’](?=[0-9]{3}(?![0-9]))")
COMMENT_MARKS = ("#", "//", "%", "!")
UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?:[ \t]+[(\[][^()\[\]]*[)\]])?)')  # a unit in brackets stays with its name
_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}")
# What stands in place of a number that could not be computed.
_MISSING = re.compile(
    r"[+-]?(nan(\(.*\))?|inf(inity)?|1\.#[a-z]+\d*)|n/?a|null|none|#[a-z/0 ]+[!?]?|\*{3,}", re.IGNORECASE
)
FAILED = {"failed", "fail", "failure", "crash", "crashed", "error", "timeout", "diverged", "échec", "echec"}
_METRIC = "[pnuµμmcdhkMG]?(m|g|s|A|K|N|Pa|J|W|V|Hz|T|F|H|C|S|L|l|Ω|ohm|mol|rad|bar|eV|Wh|t)"
_SYMBOL = f"({_METRIC}|h|min|deg|°[CF]?|rpm|psi|ksi|in|ft|lbf?|ppm|dB|%|-|1)"
_KNOWN_UNIT = re.compile(rf"[(\[].*[)\]]|{_SYMBOL}(\^?-?\d|[²³⁴])?([/.·* ]?{_SYMBOL}(\^?-?\d|[²³⁴])?){{0,3}}")
Row = tuple[int, list[Any]]  # its number in the file, and its cells


class Uncomputed(str):
    """A workbook's formula whose value was not saved."""


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and not isinstance(cell, Uncomputed) and (not cell or bool(_MISSING.fullmatch(cell)))


def is_known_unit(cell: Any) -> bool:
    return cell == "" or bool(_KNOWN_UNIT.fullmatch(str(cell)))


def is_units_row(cells: list[Any], below: list[Row]) -> bool:
    """Whether the row under the header has words over the columns of numbers, and none that marks a bad run."""
    numeric = [
        cell for k, cell in enumerate(cells) if any(looks_numeric(row[k]) for _, row in below[:20] if k < len(row))
    ]
    words = [cell for cell in numeric if cell != "" and not looks_numeric(cell)]
    plain = sum(str(cell) in ("", "1") for cell in numeric)
    return (
        len(words) + plain == len(numeric)
        and len(words) > sum(str(cell) == "1" for cell in numeric) - all(map(is_known_unit, words))
        and bool(words)
        and not any(is_missing(w) or isinstance(w, Uncomputed) or w.lower() in FAILED or w[0] in "<>≤≥" for w in words)
    )


def name_key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def unit_in(title: str) -> str:
    found = UNIT.search(title)
    return found[0].strip()[1:-1] if found else ""


def plain_number(text: str) -> str:
    """Without the spaces, typographic minus and text guard that spreadsheets put in numbers."""
    text = unicodedata.normalize("NFKC", _SPACES.sub("", text.strip().removeprefix("'")))
    return text.replace("\u2212", "-").replace("\u2013", "-")


def looks_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    if parse_number(cell) is not None:
        return True
    return not _DATE.fullmatch(cell) and parse_number(plain_number(cell).replace(",", "").replace(".", "")) is not None


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        cells = ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
        return list(enumerate(cells, 1))
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=False)
    rows, last = [], 0
    for cells_read in reader:
        rows.append((last + 1, [cell.strip() for cell in cells_read]))
        last = reader.line_num
    return rows


def _is_comment(line: str) -> bool:
    text = line.lstrip().lstrip('"')
    return text.startswith(COMMENT_MARKS) and not re.match(r"#(N/A|DIV/0|VAL|REF|NUM|NOM|NAME|###|[A-Z]+[!?])", text)


def row_width(cells: list[Any]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell != ""), default=0)


def _named(cells: list[Any], wanted: Sequence[str]) -> int:
    """How many of the wanted columns a row names."""
    titles = {name_key(UNIT.sub("", str(cell))) for cell in cells}
    return sum(name_key(UNIT.sub("", name)) in titles for name in wanted)


def _is_numbering(cells: list[Any]) -> bool:
    """0, 1, 2...: the titles that pandas gives. Elsewhere a wanted number is a position, not a title."""
    return len(cells) > 1 and list(map(str, cells)) == list(map(str, range(len(cells))))


def header_place(rows: list[Row], wanted: Sequence[str]) -> int | None:
    """The first row that names the most wanted columns, else the last row of text above the bulk of the numbers."""
    names = [name for name in wanted if not name.isdecimal()]
    hits = [_named(cells, wanted if _is_numbering(cells) else names) for _, cells in rows[:200]]
    counts = [sum(map(looks_numeric, cells)) for _, cells in rows[:200]]
    if any(hits):
        best = [k for k, count in enumerate(hits) if count == max(hits)]
        return max(best, key=lambda k: (row_width(rows[k][1]) == row_width(rows[min(k + 1, len(rows) - 1)][1]), -k))
    usual = Counter(row_width(cells) for (_, cells), count in zip(rows, counts) if count).most_common(1)
    for k in range(len(counts) - 1):
        if usual and not counts[k] and counts[k + 1] and row_width(rows[k][1]) >= usual[0][0]:
            # Of several full rows of text, the first has the names: the others are units, or bad data.
            while k and not counts[k - 1] and row_width(rows[k - 1][1]) == row_width(rows[k][1]):
                if row_width(rows[k][1]) <= 2 and not _names_over_units(rows[k - 1][1], rows[k][1]):
                    break  # so narrow a row above may well be a title
                k -= 1
            return k
    return next((k for k in range(len(counts) - 1) if not counts[k] and counts[k + 1]), None)


def _names_over_units(upper: list[Any], lower: list[Any]) -> bool:
    return all(map(is_known_unit, lower)) and not any(" " in str(cell) for cell in upper)


def _filled(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row_width(row[1])]


def text_rows(text: str, wanted: Sequence[str]) -> tuple[list[Row], str, list[int]]:
    """The rows under the separator that best explains the file, and the numbers of the comment lines."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    comments = [k for k, line in enumerate(lines) if _is_comment(line)]
    # numpy.savetxt and gnuplot put the header in the last comment above the data.
    first = next((k for k, line in enumerate(lines) if line.strip() and not _is_comment(line)), 0)
    words = [re.split(r"[\s,;|#%!\"]+", line) for line in (lines[first - 1], lines[first])]
    headless = not re.search(r"[^\W\dEeDd_]", lines[first]) and any(map(str.isdigit, lines[first]))
    headless = headless or (any(map(looks_numeric, words[1])) and _named(words[0], wanted) == len(wanted) > 0)
    header_line = max((k for k in comments if k < first), default=None) if headless else None
    for k in comments:
        lines[k] = lines[k].lstrip(" #%!/") if k == header_line else ""
    lines[0] = "" if declared else lines[0]

    def merit(separator: str) -> tuple[float, ...]:
        rows = _filled(_split(lines[:300], separator))
        place = header_place(rows, wanted)
        if place is None:  # no header: the more numbers on every row, the better
            return -1, min((sum(map(looks_numeric, cells)) for _, cells in rows), default=0)
        header, body = rows[place][1], rows[place + 1 :]
        named = _named(header, wanted)
        fitting = np.mean([row_width(cells) <= len(header) <= len(cells) + 1 for _, cells in body] or [False])
        numeric = np.mean([sum(map(looks_numeric, cells[: row_width(header)])) for _, cells in body] or [0])
        return named, round(numeric * fitting), float(fitting), -place

    separator = declared[1] if declared else max(["\t", ";", ",", "|", " "], key=merit)
    return _filled(_split(lines, separator)), separator, [k + 1 for k in comments if k != header_line]


def _is_remark(cells: list[Any], wanted: Sequence[str]) -> bool:
    """A workbook's comment row. One with numbers or column names is part of the table, whatever its first cell."""
    titles = _named(cells[1:], wanted) or (cells[0] == "#" and row_width(cells) > 1)
    return _is_comment(str(cells[0])) and not titles and not any(map(looks_numeric, cells))


def workbook_rows(data: bytes, source: str, wanted: Sequence[str], sheet: str | None) -> tuple[list[Row], list[int]]:
    """The rows of the sheet that holds the table, and the numbers of its comment rows."""
    import openpyxl

    def cell(saved: Any, typed: Any) -> Any:
        value = saved.value
        if value is None and typed.data_type == "f" and saved.data_type == "n":  # an empty result is typed as text
            return Uncomputed("=")
        return "" if value is None else value if isinstance(value, int | float) else str(value).strip()

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        require(
            size <= _LARGEST_WORKBOOK, f"{source} unpacks to {size / 1e6:.0f} MB, beyond the limit. Save it as CSV."
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets, comments = {}, {}
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            for page, typed in zip(book.worksheets, formulas.worksheets):
                page.reset_dimensions()
                typed.reset_dimensions()
                pairs = zip(page.iter_rows(), typed.iter_rows())
                rows = _filled(enumerate((list(map(cell, *pair)) for pair in pairs), 1))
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
    named = {title: max(_named(cells, wanted) for _, cells in rows[:200]) for title, rows in tables.items()}
    best = [title for title in tables if named[title] == max(named.values())]
    require(
        len(best) < 2,
        f"{source}: the sheets {best} could each be the table. Name one, as in '{source}#{''.join(best[:1])}'.",
    )
    return (tables[best[0]], comments[best[0]]) if best else ([], [])

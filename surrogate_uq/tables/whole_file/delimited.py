"""Finding the header in a file that is one table throughout: a workbook's sheet, or text that is separated alike."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..cells import FAILED, Row, Uncomputed, is_missing, looks_numeric, row_width
from ..dates import has_day
from ..in_text.lines import WORD, is_comment
from ..units import count_named, is_known_unit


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
        and not any(map(has_day, cells))
        and not any(is_missing(w) or isinstance(w, Uncomputed) or w.lower() in FAILED or w[0] in "<>≤≥" for w in words)
    )


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        cells = ([quoted or bare for quoted, bare in WORD.findall(line)] for line in lines)
        return list(enumerate(cells, 1))
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=False)
    rows, last = [], 0
    for cells_read in reader:
        rows.append((last + 1, [cell.strip() for cell in cells_read]))
        last = reader.line_num
    return rows


def _is_numbering(cells: list[Any]) -> bool:
    """0, 1, 2...: the titles that pandas gives. Elsewhere a wanted number is a position, not a title."""
    return len(cells) > 1 and list(map(str, cells)) == list(map(str, range(len(cells))))


def header_place(rows: list[Row], wanted: Sequence[str]) -> int | None:
    """The first row that names the most wanted columns, else the last row of text above the bulk of the numbers."""
    names = [name for name in wanted if not name.isdecimal()]
    hits = [count_named(cells, wanted if _is_numbering(cells) else names) for _, cells in rows[:200]]
    counts = [sum(map(looks_numeric, cells)) for _, cells in rows[:200]]
    if any(hits):
        best = [k for k, count in enumerate(hits) if count == max(hits)]
        return max(best, key=lambda k: (row_width(rows[k][1]) == row_width(rows[min(k + 1, len(rows) - 1)][1]), -k))
    numeric = {k for _, cells in rows[:200] for k, cell in enumerate(cells) if looks_numeric(cell)}
    for k, (_, cells) in enumerate(rows[1:200], 1):
        # A row that lacks only its numbers is data, if there is a row of titles for it.
        is_blank = all(is_missing(cells[j]) for j in numeric if j < len(cells)) and len(cells) == len(rows[k - 1][1])
        if numeric and is_blank and (counts[k - 1] or all(rows[k - 1][1])):
            counts[k] = 1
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


def filled(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row_width(row[1])]


def text_rows(text: str, wanted: Sequence[str]) -> tuple[list[Row], str, list[int]]:
    """The rows under the separator that best explains the file, and the numbers of the comment lines."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    comments = [k for k, line in enumerate(lines) if is_comment(line)]
    # numpy.savetxt and gnuplot put the header in the last comment above the data.
    first = next((k for k, line in enumerate(lines) if line.strip() and not is_comment(line)), 0)
    words = [re.split(r"[\s,;|#%!\"]+", line) for line in (lines[first - 1], lines[first])]
    headless = not re.search(r"[^\W\dEeDd_]", lines[first]) and any(map(str.isdigit, lines[first]))
    headless = headless or (any(map(looks_numeric, words[1])) and count_named(words[0], wanted) == len(wanted) > 0)
    header_line = max((k for k in comments if k < first), default=None) if headless else None
    for k in comments:
        lines[k] = lines[k].lstrip(" #%!/") if k == header_line else ""
    lines[0] = "" if declared else lines[0]

    def merit(separator: str) -> tuple[float, ...]:
        rows = filled(_split(lines[:300], separator))
        place = header_place(rows, wanted)
        if place is None:  # no header: the more numbers on every row, the better
            return -1, min((sum(map(looks_numeric, cells)) for _, cells in rows), default=0)
        header, body = rows[place][1], rows[place + 1 :]
        named = count_named(header, wanted)
        fitting = np.mean([row_width(cells) <= len(header) <= len(cells) + 1 for _, cells in body] or [False])
        numeric = np.mean([sum(map(looks_numeric, cells[: row_width(header)])) for _, cells in body] or [0])
        return named, round(numeric * fitting), float(fitting), -place, float(numeric)

    separator = declared[1] if declared else max(["\t", ";", ",", "|", " "], key=merit)
    return filled(_split(lines, separator)), separator, [k + 1 for k in comments if k != header_line]

"""Finding the header in a file that is one table throughout: a workbook's sheet, or text that is separated alike."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np

from ..cells import FAILED, Row, Uncomputed, is_missing, looks_numeric, row_width
from ..dates import has_day
from ..in_text.lines import WORD, is_comment
from ..units import count_named, is_known_unit

SEARCHED_ROWS = 200  # among which the header is looked for
_TRIED_LINES = 300  # on which the separators are compared
_ROWS_UNDER_UNITS = 20  # that show which columns hold numbers
_SEPARATORS = ("\t", ";", ",", "|", " ")  # in a tie, the earlier is taken


def is_units_row(cells: list[Any], below: list[Row]) -> bool:
    """Whether the row under the header has words over the columns of numbers, and none that marks a bad run."""
    over_numbers = []
    for k, cell in enumerate(cells):
        if any(looks_numeric(row[k]) for _, row in below[:_ROWS_UNDER_UNITS] if k < len(row)):
            over_numbers.append(cell)
    words = [cell for cell in over_numbers if cell != "" and not looks_numeric(cell)]
    ones = sum(str(cell) == "1" for cell in over_numbers)  # the unit of a pure number, or else a value
    if not words or len(words) + ones + over_numbers.count("") < len(over_numbers):
        return False
    if any(map(has_day, cells)) or any(map(_marks_a_bad_value, words)):
        return False
    if all(map(is_known_unit, words)):
        return len(words) >= ones
    return len(words) > ones


def _marks_a_bad_value(word: str) -> bool:
    """Whether it stands for a value that is missing, uncomputed or censored, or for a failed run."""
    return is_missing(word) or isinstance(word, Uncomputed) or word.lower() in FAILED or word[0] in "<>≤≥"


def _split(lines: list[str], separator: str) -> list[Row]:
    """The lines cut into cells. A quoted cell may span lines, and its row then has the first one's number."""
    if separator == " ":
        cells = ([quoted or bare for quoted, bare in WORD.findall(line)] for line in lines)
        return list(enumerate(cells, 1))
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=False)
    rows = []
    lines_read = 0
    for cells_read in reader:
        rows.append((lines_read + 1, [cell.strip() for cell in cells_read]))
        lines_read = reader.line_num
    return rows


def _is_numbering(cells: list[Any]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, which are the titles that pandas gives."""
    return len(cells) > 1 and list(map(str, cells)) == list(map(str, range(len(cells))))


def header_place(rows: list[Row], wanted: Sequence[str]) -> int | None:
    """The header's place among the rows, or None if there is none.

    It is the first row that names the most wanted columns; or else the last row of text above the bulk of the numbers.
    """
    place = _place_by_names(rows, wanted)
    if place is None:
        place = _place_by_layout([cells for _, cells in rows[:SEARCHED_ROWS]])
    return place


def _place_by_names(rows: list[Row], wanted: Sequence[str]) -> int | None:
    """Among the rows that name the most wanted columns, the first that is as wide as the row under it, if any is."""
    names = [name for name in wanted if not name.isdecimal()]  # a wanted number is a position, except under pandas
    hits = []
    for _, cells in rows[:SEARCHED_ROWS]:
        hits.append(count_named(cells, wanted if _is_numbering(cells) else names))
    if not any(hits):
        return None
    best = [k for k, count in enumerate(hits) if count == max(hits)]
    for k in best:
        below = rows[min(k + 1, len(rows) - 1)]
        if row_width(rows[k][1]) == row_width(below[1]):
            return k
    return best[0]


def _place_by_layout(rows: list[list[Any]]) -> int | None:
    """The first row of text that has data under it, preferring one that is as wide as the data."""
    is_data = _rows_of_data(rows)
    above_data = [k for k in range(len(rows) - 1) if not is_data[k] and is_data[k + 1]]
    if not above_data:
        return None
    widths = [row_width(cells) for cells in rows]
    usual_width = Counter(compress(widths, is_data)).most_common(1)[0][0]
    full = [k for k in above_data if widths[k] >= usual_width]
    if not full:
        return above_data[0]
    # Of several full rows of text, the first has the names: the others are units, or bad data.
    k = full[0]
    while k and not is_data[k - 1] and widths[k - 1] == widths[k]:
        if widths[k] <= 2 and not _names_over_units(rows[k - 1], rows[k]):
            break  # so narrow a row above may well be a title
        k -= 1
    return k


def _rows_of_data(rows: list[list[Any]]) -> list[bool]:
    """Whether each row is data: it has a number, or lacks only its numbers and stands under data or under titles."""
    is_data = [any(map(looks_numeric, cells)) for cells in rows]
    numeric_columns = {k for cells in rows for k, cell in enumerate(cells) if looks_numeric(cell)}
    if not numeric_columns:
        return is_data
    for k, (above, cells) in enumerate(pairwise(rows), 1):
        lacks_numbers = all(is_missing(cells[column]) for column in numeric_columns if column < len(cells))
        if lacks_numbers and len(cells) == len(above) and (is_data[k - 1] or all(above)):
            is_data[k] = True
    return is_data


def _names_over_units(upper: list[Any], lower: list[Any]) -> bool:
    return all(map(is_known_unit, lower)) and not any(" " in str(cell) for cell in upper)


def filled(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not empty."""
    return [row for row in rows if row_width(row[1])]


def text_rows(text: str, wanted: Sequence[str]) -> tuple[list[Row], str, list[int]]:
    """The rows under the separator that best explains the file, that separator, and the comment lines' numbers."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)  # Excel's way to state it
    comments = [k for k, line in enumerate(lines) if is_comment(line)]
    header = _header_in_a_comment(lines, comments, wanted)
    if header is not None:
        lines[header] = lines[header].lstrip(" #%!/")
        comments.remove(header)
    for k in comments:
        lines[k] = ""
    if declared:
        lines[0] = ""
        separator = declared[1]
    else:
        separator = max(_SEPARATORS, key=lambda one: _merit(filled(_split(lines[:_TRIED_LINES], one)), wanted))
    return filled(_split(lines, separator)), separator, [k + 1 for k in comments]


def _header_in_a_comment(lines: list[str], comments: list[int], wanted: Sequence[str]) -> int | None:
    """The last comment above the data, if the data have no other header. numpy.savetxt and gnuplot write it there."""
    first = next((k for k, line in enumerate(lines) if line.strip() and not is_comment(line)), 0)
    words_above, words = (re.split(r"[\s,;|#%!\"]+", line) for line in (lines[first - 1], lines[first]))
    has_letters = re.search(r"[^\W\dEeDd_]", lines[first])  # other than those of exponents
    is_all_numbers = not has_letters and any(map(str.isdigit, lines[first]))
    is_under_the_names = any(map(looks_numeric, words)) and count_named(words_above, wanted) == len(wanted) > 0
    if not (is_all_numbers or is_under_the_names):
        return None
    return max((k for k in comments if k < first), default=None)


def _merit(rows: list[Row], wanted: Sequence[str]) -> tuple[float, ...]:
    """How well a separator that gives these rows explains the file, as a tuple to be compared in order."""
    place = header_place(rows, wanted)
    if place is None:  # the more numbers on every row, the better; but any header is better still
        return -1, min((sum(map(looks_numeric, cells)) for _, cells in rows), default=0)
    header = rows[place][1]
    body = [cells for _, cells in rows[place + 1 :]]
    share_that_fit = np.mean([row_width(cells) <= len(header) <= len(cells) + 1 for cells in body] or [False])
    numbers_per_row = np.mean([sum(map(looks_numeric, cells[: row_width(header)])) for cells in body] or [0])
    named = count_named(header, wanted)
    return named, round(numbers_per_row * share_that_fit), float(share_that_fit), -place, float(numbers_per_row)

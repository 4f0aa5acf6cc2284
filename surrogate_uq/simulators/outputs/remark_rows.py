"""Leaving a solver's remarks out of its table: lines such as "Elapsed 12.5" or "page 2", which look like rows.

A remark has a word in the first column, where the rows have a number.
"""

from typing import Any

from ...core import catalogue
from ...core.notes import has_code
from ...tables.cells import is_value, looks_numeric
from ...tables.in_text.restarts import is_clock_title
from ...tables.table import Table


def leave_out_remarks(table: Table, first_is_axis: bool) -> None:
    """Remove the remarks from a table, and add a warning to its notes about them, or about a row that may be one.

    ``first_is_axis`` says that the first column holds the wanted curve's positions.
    """
    worded = [k for k, (_, cells) in enumerate(table.rows) if _is_word(cells[0])]
    if not worded:
        return
    numbered = [k for k, (_, cells) in enumerate(table.rows) if looks_numeric(cells[0])]
    if not numbered:
        return
    n_words_inside = sum(k < numbered[-1] for k in worded)
    if n_words_inside >= len(numbered):  # the first column holds names
        return

    remarks = [table.rows[k] for k in _remarks_among(table, worded, numbered, first_is_axis)]
    if remarks:
        first_number, cells = remarks[0]
        table.notes.append(
            catalogue.ROWS_THAT_START_WITH_A_WORD(
                source=table.source, count=len(remarks), number=first_number, label=cells[0]
            )
        )
        table.leave_out({number for number, _ in remarks})
        # An earlier warning that this row is odd no longer applies.
        table.notes = [
            note for note in table.notes if not (note.code == "odd_rows" and f"row {first_number} (" in note)
        ]
    elif table.separator == " " and not has_code(table.notes, "odd_rows"):
        number, cells = table.rows[worded[0]]
        table.notes.append(catalogue.ROW_READ_AS_DATA(source=table.source, number=number, label=cells[0]))


def _is_word(cell: Any) -> bool:
    """Return whether a cell starts with a letter, and is no value such as NaN."""
    return str(cell)[:1].isalpha() and not is_value(cell)


def _remarks_among(table: Table, worded: list[int], numbered: list[int], first_is_axis: bool) -> list[int]:
    """Return those of the ``worded`` rows that are remarks, given the ``numbered`` ones. All are indices of rows.

    A line of prose passes for a row most easily where spaces separate the cells, so words are suspected most there.
    """
    is_spaced = table.separator == " "
    is_timed = first_is_axis or is_clock_title(table.header[0])
    if is_spaced and is_timed:  # no time is a word
        return [k for k in worded if k > numbered[0]]

    line_numbers = [number for number, _ in table.rows]
    inside = [k for k in worded if k < numbered[-1]]
    trailing = [k for k in worded if k > numbered[-1]]
    remarks = []
    if is_spaced:  # a word inside the table is a remark if other text follows it, as at the foot of a page
        remarks = [k for k in inside if line_numbers[k + 1] in table.breaks]

    if first_is_axis:
        remarks += trailing
    elif trailing and not inside:
        stand_apart = line_numbers[trailing[0]] > line_numbers[numbered[-1]] + 1
        # Among whole numbers, which may be the names of nodes, a word may be a name too.
        may_be_names = all(str(table.rows[k][1][0]).isdecimal() for k in numbered)
        if stand_apart or (is_spaced and not may_be_names):
            remarks += trailing
    return remarks

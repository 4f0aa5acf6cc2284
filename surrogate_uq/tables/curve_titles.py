"""A curve that a table holds in one column for each position, under titles such as v@0.5, v_0.5 or v1."""

import re
from collections.abc import Sequence

import numpy as np

from ..core.errors import InputError
from ..core.numbers import parse_number
from ..core.numeric import Array
from .cells import name_key
from .units import is_title_of, split_title

_POSITION = r"[-+]?[0-9]*[.,]?[0-9]+\.?(?:[eE][-+]?[0-9]+)?"


def columns_of_curve(name: str, header: Sequence[str], wanted: Sequence[str], source: str) -> tuple[list[int], Array]:
    """The curve's columns and their rising positions. Both are empty if ``name`` is one column, or is not there.

    The other ``wanted`` names keep their own columns: v1 is no part of a curve v if it is wanted itself.
    """
    written = _written_positions(name, header, wanted)
    positions = {column: parse_number(text.replace(",", ".")) for column, text in written.items()}
    other_titles = [title for column, title in enumerate(header) if column not in written]
    free_titles = [title for title in other_titles if title == name or title not in wanted]
    has_one_column = name in header or any(is_title_of(title, name) for title in free_titles)
    if has_one_column or len(set(positions.values()) - {None}) < 2:
        return [], np.empty(0)
    column_at: dict[float, int] = {}
    for column, position in positions.items():
        if position is None or position in column_at:
            fault = "is not followed by a position" if position is None else "repeats a position"
            raise InputError(f"{source}: in the title '{header[column]}', {name} {fault}. Write it like {name}@0.5.")
        column_at[position] = column
    rising = sorted(column_at)
    return [column_at[position] for position in rising], np.array(rising)


def _written_positions(name: str, header: Sequence[str], wanted: Sequence[str]) -> dict[int, str]:
    """For each column whose title is the name followed by something, the text that should be its position."""
    numbered = re.compile(rf"{re.escape(name)}[@_ \[(]?({_POSITION})[\])]?")
    others = {name_key(other) for other in wanted if other != name}
    written = {}
    for column, title in enumerate(header):
        stem, at_sign, rest = title.rpartition("@")
        is_ours = name_key(stem) == name_key(name) and (stem == name or stem not in wanted)
        match = numbered.fullmatch(title)
        if at_sign and is_ours:
            written[column] = split_title(rest)[0].strip()
        elif match and name_key(title) not in others:
            written[column] = match[1]
    return written

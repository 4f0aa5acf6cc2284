"""Finding a table among other text, as in a solver's log or report.

The lines that are mostly values form blocks. Each block takes its titles from the lines above it. Blocks with the same
titles, or with none and the same columns as the one before, are parts of one table.

A block is ``spaced`` if spaces separate its columns. Its ``label_words`` count the words before a typical row's first
value, and its ``usual`` lines are those with that many. Its ``shape.width`` counts the columns of values, and its
``width`` the titles, if it has any.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...core.errors import InputError
from ..cells import Row, name_key
from ..units import count_named, same_unit, split_title
from .blocks import Block, UnclearText, blocks_in, first_numbers
from .headings import Context, contexts, listed, places_under
from .lines import Line
from .restarts import is_clock_title
from .titles import Titles

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBERS_ONLY = re.compile(r"[-+\d\s.,;:|eEdD()]+")
_MESSAGE = re.compile(r"[:=!*]|[.,](\s|$)|\s\d|warning|error", re.IGNORECASE)  # seldom among titles
_ALARM = re.compile(r"\*\*|\.\.\.|\w!|\b(warning|error|note|info) ?:", re.IGNORECASE)  # never among titles
_SAMPLED = 30  # lines in a row of numbers alone, for choosing the separator
_MOST_SAMPLED = 5000
_LONGEST_STEP = 10  # times the longest so far: an axis that leaps further is another table's

Blocks = list[Block]  # the parts of one table


@dataclass
class Found:
    """A table that was found among other text."""

    titles: Titles
    separator: str
    rows: list[Row] = field(default_factory=list)
    # The numbers of the rows that follow other text, each with whether it surely starts another table.
    breaks: dict[int, bool] = field(default_factory=dict)
    skipped: list[Line] = field(default_factory=list)  # inside the table and after it, but for repeated titles
    unclear: list[UnclearText] = field(default_factory=list)
    has_remarks: bool = False
    contexts: dict[int, Context] = field(default_factory=dict)  # by the row at which each part starts


def find_table(text: str, source: str, wanted: Sequence[str], under: str | None = None) -> Found | None:
    """The table whose titles name the most ``wanted`` columns; or, by position, every table that is wide enough.

    With ``under``, only its parts that have this heading are taken.
    """
    names = _titles_among(wanted)
    texts = text.split("\n")
    sample = _sample(list(enumerate(texts, 1)), names)
    separator = max(_SEPARATORS, key=lambda one: _merit(sample, one, wanted))
    lines = [Line.of(number, line, separator) for number, line in enumerate(texts, 1)]
    tables = _likeliest_tables(lines, wanted)
    if not tables:
        return None
    tables = _with_headings(tables, texts, under, source)
    found = _joined(tables, source, names)
    used = {number for number, _ in found.rows}
    for table in tables:
        for block in table:
            if block.titles.lines and block.titles.header == table[0].titles.header:
                used.update(block.titles.numbers)
    first = found.rows[0][0]
    found.skipped = [line for line in lines if line.number > first and line.number not in used and not line.is_empty]
    return found


def _titles_among(wanted: Sequence[str]) -> list[str]:
    """The wanted columns that are named by title, and not by position."""
    return [name for name in wanted if not name.isdecimal()]


def _likeliest_tables(lines: list[Line], wanted: Sequence[str]) -> list[Blocks]:
    """The tables that name the most wanted columns. By position, all that are wide enough; otherwise the largest."""
    names = _titles_among(wanted)
    least_width = max((int(name) for name in wanted if name.isdecimal()), default=1)
    tables = [table for table in _tables(blocks_in(lines), names) if table[0].width >= least_width]
    hits = [_hits(table[0], names) for table in tables]
    if any(hits):
        return [table for table, count in zip(tables, hits) if count == max(hits)]
    # With no name to go by, a stray line with a number in it must not count as a table.
    tables = [table for table in tables if _is_substantial(table)] or tables
    if wanted and not names:
        return tables
    return sorted(tables, key=_size)[-1:]


def _merit(sample: list[tuple[int, str]], separator: str, wanted: Sequence[str]) -> tuple[int, int]:
    """How many wanted names, and then how many values, a separator finds in these numbered lines."""
    tables = _likeliest_tables([Line.of(number, line, separator) for number, line in sample], wanted)
    if not tables:
        return 0, 0
    return _hits(tables[0][0], _titles_among(wanted)), sum(map(_size, tables))


def _with_headings(tables: list[Blocks], texts: list[str], under: str | None, source: str) -> list[Blocks]:
    """Give each block its context. Return the tables, with only their parts ``under`` a heading."""
    blocks = sorted((block for table in tables for block in table), key=lambda block: block.lines[0].number)
    gaps = []
    start = 0
    for block in blocks:
        gaps.append(texts[start : _first_own_line(block) - 1])
        start = block.usual[-1].number
    found = contexts(gaps)
    for block, context in zip(blocks, found):
        block.context = context
    if under is None:
        return tables
    kept = {id(blocks[k]) for k in places_under(found, under)}
    if not kept:
        raise InputError(f"{source} has no such column under '{under}'. Its headings there are: {listed(found)}.")
    tables = [[block for block in table if id(block) in kept] for table in tables]
    return [table for table in tables if table]


def _first_own_line(block: Block) -> int:
    """The number of the line at which a block's titles, or else its rows, begin.

    A lone phrase above the other titles does not count, since it is more likely a heading.
    """
    titles = [line for line in block.above if line.number in block.titles.numbers]
    for line in titles:
        if len(line.phrases) > 1 or line is titles[-1] or not block.spaced:
            return line.number
    return block.lines[0].number


def _sample(texts: list[tuple[int, str]], names: Sequence[str]) -> list[tuple[int, str]]:
    """Enough of the numbered lines to choose the separator by.

    The bulk of the numbers is left out. If much remains, only its start and the lines around the wanted names are kept.
    """
    kept = []
    in_a_row = 0
    for number, line in texts:
        if _NUMBERS_ONLY.fullmatch(line):
            in_a_row += 1
        else:
            in_a_row = 0
        if in_a_row <= _SAMPLED:
            kept.append((number, line))
    if len(kept) <= _MOST_SAMPLED:
        return kept
    last_words = [split_title(name)[0].casefold().rpartition(" ")[2] for name in names]
    telling = [k for k, (_, line) in enumerate(kept) if any(word in line.casefold() for word in last_words)]
    if not telling:
        telling = [k for k, (_, line) in enumerate(kept) if _NUMBERS_ONLY.fullmatch(line) and line.strip()]
    stride = len(telling) * 2 * _SAMPLED // _MOST_SAMPLED + 1
    near: set[int] = set()
    for centre in [0, *telling[::stride]]:
        near.update(range(max(centre - _SAMPLED, 0), min(centre + _SAMPLED, len(kept))))
    return [kept[k] for k in sorted(near)]


def _tables(blocks: list[Block], names: Sequence[str]) -> list[Blocks]:
    """The blocks grouped into tables. A block continues the latest table, joins one with its titles, or starts one."""
    tables: list[Blocks] = []
    by_header: dict[tuple[str, ...], Blocks] = {}
    latest: Blocks = []
    for block in blocks:
        if latest and _continues(latest, block, names):
            latest.append(block)
            continue
        header = tuple(block.titles.header)
        if header in by_header:
            table = by_header[header]
            table.append(block)
        else:
            table = [block]
            tables.append(table)
            if header:
                by_header[header] = table
        is_remark = len(block.lines) == 1 and block.label_words and not block.titles.certain
        if not is_remark:
            latest = table
    return tables


def _continues(table: Blocks, block: Block, names: Sequence[str]) -> bool:
    """Whether a block goes on with the table, across the text between them. The table records any doubt.

    Text that may be either a message or new titles is recorded as unclear. It ``is_read`` if it is taken for a message,
    so that the rows below it join the table.
    """
    if not _could_go_on(table[0], block, names):
        return False
    if _follows_a_message(table, block):
        return True
    if not _axis_goes_on(table[-1], block, strictly=True):
        return False
    unclear = UnclearText(block.lines[0].number, is_read=_interrupts_a_history(table[0], block))
    table[-1].unclear = unclear
    return unclear.is_read


def _could_go_on(first: Block, block: Block, names: Sequence[str]) -> bool:
    """Whether a block has the columns of the table that ``first`` begins, and no titles that are surely its own."""
    if block.spaced:
        fits = block.shape.width == first.shape.width
    else:
        fits = 1 < block.shape.width <= first.width
    if not fits or block.label_words != first.label_words:
        return False
    # A line that repeats one of the table's titles is a real header, and no message.
    shares_a_title = bool({*map(name_key, block.titles.header)} & {*map(name_key, first.titles.header)})
    return not shares_a_title and _hits(block, names) <= _hits(first, names)


def _follows_a_message(table: Blocks, block: Block) -> bool:
    """Whether the text above a block is a message, even if it has a word for each column."""
    titles = block.titles
    if not titles.lines:
        return True
    texts = [line.text for line in block.above if line.number in titles.numbers]
    if all(map(_ALARM.search, texts)):
        return True
    return any(map(_MESSAGE.search, texts)) and not titles.certain and _axis_goes_on(table[-1], block)


def _interrupts_a_history(first: Block, block: Block) -> bool:
    """Whether the text above a block stands directly between the rows of a table over time, and names no time."""
    header = first.titles.header
    is_timed = bool(header) and is_clock_title(header[0]) and not is_clock_title(block.titles.header[0])
    return is_timed and not any(line.is_empty for line in block.above)


def _axis_goes_on(before: Block, after: Block, strictly: bool = False) -> bool:
    """Whether the first column of ``after`` takes up where that of ``before`` stopped: rising, and with no leap.

    Unless ``strictly``, it may repeat the last value, if ``before`` has more than one row.
    """
    if before.shape.dated[0] and after.shape.dated[0]:
        return True  # the dates' own order is checked when they are read
    *earlier_steps, step = np.diff(first_numbers([*before.usual, after.usual[0]]))
    if not earlier_steps or (strictly and not step):
        return bool(step > 0)
    return bool(np.min(earlier_steps) >= 0 and 0 <= step <= _LONGEST_STEP * np.max(earlier_steps))


def _hits(block: Block, names: Sequence[str]) -> int:
    """How many of the names are among a block's titles."""
    return count_named([alias for aliases in block.titles.aliases for alias in aliases], names)


def _size(table: Blocks) -> int:
    """How many values a table holds."""
    return sum(line.pattern.count(True) for block in table for line in block.usual)


def _is_substantial(table: Blocks) -> bool:
    """Whether it is a table of values, and not a line of prose that has a number in it."""
    rows = [line for block in table for line in block.usual]
    mostly_values = 2 * _size(table) > sum(len(line.cells) for line in rows)
    if table[0].titles.certain:
        return mostly_values
    return all(rows[0].pattern) or (mostly_values and len(table[0].usual) > 1)


def _joined(tables: list[Blocks], source: str, names: Sequence[str]) -> Found:
    """All the tables' rows in the file's order, under the first table's titles."""
    head = tables[0][0]
    width = head.width
    if not names:
        width = max(table[0].width for table in tables)
    titles = head.titles if width == head.width else Titles()
    found = Found(titles, head.lines[0].separator)
    parts = sorted(((block, table) for table in tables for block in table), key=lambda part: part[0].lines[0].number)
    for k, (block, table) in enumerate(parts):
        rows = list(block.rows(source, table[0].width))
        _require_same_units(titles, block, names, source)
        is_retitled = False
        if names and table is not tables[0]:
            rows, is_retitled = _under_our_titles(rows, titles, table[0].titles, names)
        else:
            rows = [(number, [*cells, *[""] * (width - len(cells))]) for number, cells in rows]
        if k:
            previous, previous_table = parts[k - 1]
            own = table[0].titles.header
            # Solvers add a column now and then, which leaves the table the same if its first title is.
            starts_alike = bool(names) and own[:1] == titles.header[:1] and not is_retitled
            is_another_table = table is not previous_table and not starts_alike
            is_untitled = not own or block.titles.header != own
            restarts = is_untitled and not _axis_goes_on(previous, block)
            found.breaks[rows[0][0]] = is_another_table or restarts or _has_another_heading(previous, block)
        found.contexts[block.lines[0].number] = block.context
        found.rows += rows
    blocks = [block for block, _ in parts]
    found.has_remarks = any(block.has_remarks for block in blocks)
    starts = {block.lines[0].number for block in blocks}
    unclear = [block.unclear for block in blocks if block.unclear]
    # Unclear text that ended a table is no cause for a warning if the rows below it were joined after all.
    found.unclear = [text for text in unclear if text.is_read or text.row not in starts]
    return found


def _under_our_titles(rows: list[Row], ours: Titles, theirs: Titles, names: Sequence[str]) -> tuple[list[Row], bool]:
    """Another table's rows, rearranged into our columns; and whether it gives a wanted column another title."""
    places = _same_columns(ours, theirs)
    is_retitled = False
    for name in names:
        column = ours.column_of(name)
        if column is not None and places[column] is None:
            places[column] = theirs.column_of(name)
            is_retitled = True
    rearranged = [(number, ["" if k is None else cells[k] for k in places]) for number, cells in rows]
    return rearranged, is_retitled


def _has_another_heading(before: Block, block: Block) -> bool:
    """Whether the two stand under different headings. A history over time is one table, whatever is printed in it."""
    kinds = {before.context.kind, block.context.kind} - {""}
    is_timed = any(map(is_clock_title, block.titles.header[:1]))
    return len(kinds) > 1 and bool(block.titles.lines) and not is_timed


def _require_same_units(titles: Titles, block: Block, names: Sequence[str], source: str) -> None:
    """Refuse a block in which a wanted column has another unit than under ``titles``."""
    if (block.titles.lines, block.titles.units) == (titles.lines, titles.units):
        return
    for name in names:
        ours = titles.unit_of(name)
        theirs = block.titles.unit_of(name)
        if ours and theirs and not same_unit(ours, theirs):
            raise InputError(
                f"{source}: column '{name}' is in {ours}, but in {theirs} from row {block.lines[0].number}. "
                "Nothing is converted; have it written in one unit."
            )


def _same_columns(ours: Titles, theirs: Titles) -> list[int | None]:
    """For each of our columns, their only one with the same title or the same top line of it; or else None."""
    places: list[int | None] = []
    for title, stack in zip(ours.header, ours.stacks):
        same = [k for k, other in enumerate(theirs.header) if other == title]
        same = same or [k for k, other in enumerate(theirs.stacks) if other[:1] == stack[:1]]
        places.append(same[0] if len(same) == 1 else None)
    return places

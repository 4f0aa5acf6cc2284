"""Telling rows of totals, means and the like from the data above or below them.

Three signs count: a label unlike those of the other rows, a label that is a known word for a statistic, and numbers
that are a statistic of the other rows. Any two are enough, so the label's language does not matter. Numbers count only
as far as they would seldom match by chance, and a very unlikely match counts as two signs. A row of numbers alone is
always data, unless its first cell is blank, which counts as a label.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.numeric import Array
from .cells import FAILED, Row, is_missing, is_value, looks_numeric, name_key, row_width

_WORD = re.compile(
    r"((grand|sub|sous)[- ]?)?(tot(al[ei]?s?|aux|aal)|sum(a|ma|me)?|somm[ea]|soma|som|gesamt|mean|average|avg|"
    r"moy(enne)?|mittel(wert)?|m[eé]dia(n[ae]?)?|promedio|gemiddelde?|(min|max)(im(um|o|a))?|count|variance|"
    r"s(td?)?\.? ?d(ev)?|std|standard deviation|[eé]cart[- ]type|standardabweichung|cv|cov|"
    r"итого|всего|сумма|среднее|合计|合計|总计|平均[值値]?|합계|평균)[.:]?( ?\([^()]*\))?"
)
# A sum, a mean or a scatter hardly equals a row by chance. The others often do: they are values of the column.
_COMPUTED: tuple[Callable[[Array], Any], ...] = (
    np.sum,
    np.mean,
    np.std,
    np.var,
    lambda x: np.std(x, ddof=1),
    lambda x: np.var(x, ddof=1),
    lambda x: np.std(x, ddof=1) / np.sqrt(len(x)),
)
_PICKED: tuple[Callable[[Array], Any], ...] = (np.min, np.max, np.median)
# How often a row of data may match a statistic by chance, for the match to count as so many signs. These were chosen
# by trial, on the tables in tests/tables.
_TWO_SIGNS = 1e-3
_ONE_SIGN = 0.02
_ONE_SIGN_AT_AN_END = 0.125  # for a row with a label, where summaries usually stand
_WORTH_A_WARNING = 0.05
_AT_AN_END = 12  # rows; more than any list of statistics takes
_MOST_TRIED = 300  # rows with odd labels; a table with more simply has labels of many forms
_MOST_COLUMNS = 50

CellValue = Callable[[Row, int], float]  # of a row, and the number of a column


@dataclass(frozen=True)
class Summaries:
    """Places among a table's rows, from 0."""

    left_out: list[int]
    doubtful: list[int]  # rows with one sign, which are kept


class _Label(NamedTuple):
    """The words before a row's first number."""

    column: int
    text: str  # empty if the row only starts with an empty cell


@dataclass(frozen=True)
class _Labels:
    """What the rows' labels say. Each set holds places among the rows."""

    of_row: dict[int, _Label]
    named: set[int]  # the label is a word for a statistic
    known: set[int]  # the same, or such a word stands to the right of the numbers
    odd: set[int]  # the label has another form than most in its column
    unique_at_end: set[int]  # among the last rows, with a label that no other row shares

    @classmethod
    def of(cls, rows: list[Row], is_category: Callable[[Row], bool]) -> "_Labels":
        of_row = {}
        for k, row in enumerate(rows):
            label = _label(row[1])
            if label and not is_category(row):
                of_row[k] = label
        last_rows = range(max(len(rows) - _AT_AN_END, 0), len(rows))
        # No known word ends in a digit, so numbered labels are spared the slower test.
        named = {k for k, label in of_row.items() if not label.text[-1:].isdecimal() and _is_known(label.text)}
        remarked = {k for k in last_rows if k not in of_row and _has_known_remark(rows[k][1])}
        stems = {k: label.text.rstrip("0123456789") for k, label in of_row.items()}
        repeats = Counter(stems.values())
        unique_at_end = {k for k in last_rows if k in stems and repeats[stems[k]] == 1}
        return cls(of_row, named, named | remarked, _odd_labels(rows, of_row, named), unique_at_end)

    @property
    def candidates(self) -> set[int]:
        """The rows whose numbers are worth testing."""
        candidates = self.odd | self.known | self.unique_at_end
        if len(candidates) > _MOST_TRIED:
            return self.unique_at_end
        return candidates


def find_summaries(
    rows: list[Row], value: CellValue, rounding: CellValue, is_category: Callable[[Row], bool]
) -> Summaries:
    """The rows that summarise the others, and those that may.

    ``value`` gives a cell's number or NaN, and ``rounding`` half a unit of its last digit. ``is_category`` tells
    whether a row starts with a level that the study knows, which makes it data.
    """
    labels = _Labels.of(rows, is_category)
    if not labels.candidates or len(rows) < 2:
        return Summaries([], [])
    columns = range(min(len(rows[0][1]), _MOST_COLUMNS))
    values = np.array([[value(row, column) for column in columns] for row in rows])
    judge = _Judge(labels, values)
    for k in sorted(labels.candidates):
        judge.consider(k, np.array([rounding(rows[k], column) for column in columns]))
    found = judge.summaries
    captions = [k - 1 for k in found if k and k - 1 not in found and _is_caption(rows[k - 1][1])]
    return Summaries(sorted({*found, *captions}), judge.doubtful)


class _Judge:
    """Counts each candidate row's signs, from the top down, since a row may sum those since the last summary."""

    def __init__(self, labels: _Labels, values: Array) -> None:
        self.labels = labels
        self.values = values  # shape (rows, columns), NaN where there is no number
        self.is_plain = np.ones(len(values), bool)  # whether a row's label gives no sign
        self.is_plain[list(labels.odd | labels.known)] = False
        # Several statistics in a list are more likely than a person called Max.
        self.has_a_list = len(labels.named) > 1 and self.is_plain.sum() > 2
        self.summaries: list[int] = []
        self.doubtful: list[int] = []

    def consider(self, k: int, roundings: Array) -> None:
        """Add row ``k`` to the summaries, to the doubtful rows, or to neither."""
        is_odd = k in self.labels.odd
        is_named = k in self.labels.named
        is_known = k in self.labels.known
        has_words = is_known or self.labels.of_row[k].text != ""
        is_first = not self.is_plain[:k].any()
        is_last = not self.is_plain[k + 1 :].any()
        is_at_an_end = has_words and (is_last or is_first)
        may_be_picked = is_at_an_end and (is_odd or (is_named and self.has_a_list))
        chance = min(
            _chance(self.values[k], roundings, self.values[group], may_be_picked, is_known)
            for group in self._groups(k, is_first)
        )
        one_sign = _ONE_SIGN_AT_AN_END if is_at_an_end else _ONE_SIGN
        signs = sum([is_odd, is_known, chance < one_sign, chance < _TWO_SIGNS])
        is_odd_footer = is_last and has_words and (is_odd or is_named)
        if signs >= 2 or (is_odd_footer and k - 1 in self.summaries):
            self.summaries.append(k)
        elif is_odd_footer or (chance < _WORTH_A_WARNING and (is_last or is_odd)):
            self.doubtful.append(k)

    def _groups(self, k: int, is_first: bool) -> list[Array]:
        """The sets of rows of which row ``k`` could be a statistic."""
        data = np.delete(np.arange(len(self.values)), [*self.summaries, k])
        if is_first:
            return [data[self.is_plain[data]]]
        above = data[data < k]
        since_last_summary = above[above > max(self.summaries, default=-1)]  # which a subtotal would sum
        return [since_last_summary, above, above[self.is_plain[above]]]


def _is_known(label: str) -> bool:
    return bool(_WORD.fullmatch(name_key(label)))


def _has_known_remark(cells: list[Any]) -> bool:
    """Whether a word such as "Total" stands to the right of the row's numbers."""
    return is_value(cells[0]) and any(isinstance(cell, str) and _is_known(cell) for cell in cells)


def _is_caption(cells: list[Any]) -> bool:
    """Whether the row holds nothing but a word, such as "Statistics"."""
    return row_width(cells) == 1 < len(cells) and not is_value(cells[0]) and name_key(str(cells[0])) not in FAILED


def _label(cells: list[Any]) -> _Label | None:
    """A row's label. None if it starts with a value, has no number, or marks a censored or a failed run."""
    for column, cell in enumerate(cells):
        if cell == "":
            continue
        if is_value(cell):
            return _Label(0, "") if column else None
        is_data = cell[0] in "<>≤≥" or name_key(cell) in FAILED
        if is_data or not any(map(looks_numeric, cells)):
            return None
        return _Label(column, cell)
    return None


def _form(cell: Any) -> str:
    """The kind of label that a cell is: S1, S12 and T3b have one form, 1 and 2.5 another, A and B a third."""
    if cell == "":
        return "empty"
    if is_missing(cell):  # "None" may be a label
        return "word"
    if is_value(cell):
        return "number"
    if re.search(r"\d", cell.partition("(")[0] or cell):
        return "numbered"
    if len(cell) == 1 and cell.isascii():
        return "letter"
    return "word"


def _odd_labels(rows: list[Row], labels: dict[int, _Label], named: set[int]) -> set[int]:
    """The rows whose label has another form than most in its column, not counting the ``named`` rows.

    A numbered label, such as "S12", names a specimen or a run, and so is never odd.
    """
    odd = set()
    for column in {label.column for label in labels.values()}:
        forms = [_form(cells[column]) for _, cells in rows]
        voters = [form for k, form in enumerate(forms) if k not in named] or forms
        usual, count = Counter(voters).most_common(1)[0]
        if len(rows) <= 2 * _AT_AN_END and voters[0] == "number":  # a short table may have more statistics than data
            usual = "number"
            count = len(voters)
        if 2 * count > len(voters):
            odd |= {k for k, label in labels.items() if label.column == column and forms[k] not in (usual, "numbered")}
    return odd


def _chance(row: Array, rounding: Array, others: Array, may_be_picked: bool, may_differ: bool) -> float:
    """How often a row of data would be as near to statistics of the other rows; 1 if it is not near them.

    ``may_be_picked`` allows for the extremes and the median. With ``may_differ``, some columns may hold other things.
    """
    chance = 1.0
    is_telling = False
    for value, half_digit, column in zip(row, rounding, others.T):
        column = column[np.isfinite(column)]
        if not np.isfinite(value) or len(column) < 2:
            continue
        tolerance = 1.01 * half_digit + 1e-5 * abs(value)  # the rows above were rounded too
        computed = any(abs(statistic(column) - value) <= tolerance for statistic in _COMPUTED)
        picked = any(abs(statistic(column) - value) <= tolerance for statistic in _PICKED)
        if not computed and not (picked and may_be_picked):
            if may_differ:
                continue
            return 1.0
        spread = max(np.ptp(column), abs(value - column.mean()))
        if spread:  # as if the row's value were uniform over that spread
            chance *= min(2 * tolerance / spread, 1)
        if not column.min() <= value <= column.max():  # by chance, 1 row in n + 1 lies beyond a given end
            chance /= len(column) + 1
        # Planned values are no chance: the centre of a symmetric design is its mean, and 30 follows 10 and 20.
        is_next = len(column) == 2 and abs(2 * column[1] - column[0] - value) <= tolerance
        is_telling |= not picked and not is_next
    return chance if is_telling else max(chance, _TWO_SIGNS)

"""Telling rows of totals, means and the like from the data above or below them.

Three signs count: a label unlike those of the other rows, a label that is a known word for a statistic, and numbers
that are a statistic of the other rows. Any two are enough, so the label's language does not matter. Numbers count only
as far as they would seldom match by chance. A row of numbers alone is always data.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
# How often a row of data may match a statistic by chance, for the match to count...
_TWO_SIGNS = 1e-3
_ONE_SIGN = 0.02
_ONE_SIGN_AT_AN_END = 0.125  # ...for a row with a label, where summaries usually stand
_WORTH_A_DOUBT = 0.05
_AT_AN_END = 12  # rows; more than any list of statistics takes
_MOST_TRIED = 300  # rows with odd labels; a table with more simply has labels of many forms
_MOST_COLUMNS = 50

Reading = Callable[[Row, int], float]


@dataclass(frozen=True)
class Summaries:
    left_out: list[int]  # places among the rows
    doubtful: list[int]  # rows with one sign, which are kept


def find_summaries(rows: list[Row], value: Reading, rounding: Reading, categories: Callable[[Row], bool]) -> Summaries:
    """``value`` is a cell's number or NaN, and ``rounding`` half a unit of its last digit.

    ``categories`` tells whether a row starts with a level that the study knows, which makes it data.
    """
    labels = {k: label for k, row in enumerate(rows) if (label := _label(row[1])) and not categories(row)}
    last_rows = range(max(len(rows) - _AT_AN_END, 0), len(rows))
    named = {k for k, (_, text) in labels.items() if not text[-1:].isdecimal() and _is_known(text)}
    known = named | {k for k in last_rows if k not in labels and _has_known_remark(rows[k][1])}
    odd = _odd_labels(rows, labels, named)
    stems = {k: text.rstrip("0123456789") for k, (_, text) in labels.items()}
    repeats = Counter(stems.values())
    at_an_end = {k for k in last_rows if k in stems and repeats[stems[k]] == 1}
    tried = odd | known | at_an_end
    if len(tried) > _MOST_TRIED:
        tried = at_an_end
    if not tried or len(rows) < 2:
        return Summaries([], [])
    columns = range(min(len(rows[0][1]), _MOST_COLUMNS))
    values = np.array([[value(row, column) for column in columns] for row in rows])
    plain = np.ones(len(rows), bool)
    plain[list(odd | known)] = False
    has_a_list = len(named) > 1 and plain.sum() > 2  # of statistics, rather than a person called Max
    found: list[int] = []
    doubtful: list[int] = []
    for k in sorted(tried):
        data = np.delete(np.arange(len(rows)), [*found, k])
        above = data[data < k]
        section = above[above > max(found, default=-1)]  # which a subtotal would sum
        groups = [section, above, above[plain[above]]] if plain[:k].any() else [data[plain[data]]]
        has_words = k in known or labels[k][1] != ""
        is_last = not plain[k + 1 :].any()
        is_outside = has_words and (is_last or not plain[:k].any())
        may_be_picked = is_outside and (k in odd or (k in named and has_a_list))
        roundings = np.array([rounding(rows[k], column) for column in columns])
        chance = min(_chance(values[k], roundings, values[group], may_be_picked, k in known) for group in groups)
        signs = (k in odd) + (k in known)
        signs += chance < (_ONE_SIGN_AT_AN_END if is_outside else _ONE_SIGN)
        signs += chance < _TWO_SIGNS
        follows_one = k - 1 in found and (k in odd or k in named) and has_words and is_last
        if signs >= 2 or follows_one:
            found.append(k)
        elif (is_last and has_words and (k in odd or k in named)) or (
            chance < _WORTH_A_DOUBT and (is_last or k in odd)
        ):
            doubtful.append(k)
    captions = [k - 1 for k in found if k and k - 1 not in found and _is_caption(rows[k - 1][1])]
    return Summaries(sorted({*found, *captions}), doubtful)


def _is_known(label: str) -> bool:
    return bool(_WORD.fullmatch(name_key(label)))


def _has_known_remark(cells: list[Any]) -> bool:
    """Such as "Total", to the right of the numbers."""
    return is_value(cells[0]) and any(isinstance(cell, str) and _is_known(cell) for cell in cells)


def _is_caption(cells: list[Any]) -> bool:
    """Such as "Statistics", alone on its row."""
    return row_width(cells) == 1 < len(cells) and not is_value(cells[0]) and name_key(str(cells[0])) not in FAILED


def _label(cells: list[Any]) -> tuple[int, str] | None:
    """The column and the words before a row's first number; "" if it only starts with an empty cell."""
    for column, cell in enumerate(cells):
        if is_value(cell):
            return (0, "") if column else None
        if cell != "":
            is_data = cell[0] in "<>≤≥" or name_key(cell) in FAILED
            return None if is_data or not any(map(looks_numeric, cells)) else (column, cell)
    return None


def _form(cell: Any) -> str:
    """S1, S12 and T3b have one form, 1 and 2.5 another, A and B a third."""
    if cell == "":
        return "empty"
    if is_value(cell):
        return "word" if is_missing(cell) else "number"  # "None" may be a label
    if re.search(r"\d", cell.partition("(")[0] or cell):
        return "numbered"
    return "letter" if len(cell) == 1 and cell.isascii() else "word"


def _odd_labels(rows: list[Row], labels: dict[int, tuple[int, str]], known: set[int]) -> set[int]:
    """The rows whose label has another form than most in its column."""
    odd = set()
    for column in {column for column, _ in labels.values()}:
        forms = [_form(cells[column]) for _, cells in rows]
        others = [form for k, form in enumerate(forms) if k not in known] or forms
        usual, count = Counter(others).most_common(1)[0]
        if len(rows) <= 2 * _AT_AN_END and others[0] == "number":  # a short table may have more statistics than data
            usual, count = "number", len(others)
        if 2 * count > len(others):
            odd |= {k for k, label in labels.items() if label[0] == column and forms[k] not in (usual, "numbered")}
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
        if spread:
            chance *= min(2 * tolerance / spread, 1)
        if not column.min() <= value <= column.max():  # one row in n + 1 is the highest by chance
            chance /= len(column) + 1
        # Planned values are no chance: the centre of a symmetric design is its mean, and 30 follows 10 and 20.
        is_next = len(column) == 2 and abs(2 * column[1] - column[0] - value) <= tolerance
        is_telling |= not picked and not is_next
    return chance if is_telling else max(chance, _TWO_SIGNS)

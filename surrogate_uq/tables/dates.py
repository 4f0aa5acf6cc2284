"""Dates and clock times, as the axis of a curve. An instant is in seconds since 1970, and in UTC if it has a zone."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from ..core.errors import InputError
from ..core.numeric import Array

# How each month's name may begin, without accents: in English, French, German, Spanish and Italian.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz",
    "apr|avr|abr",
    "may|mai|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|dic",
)
_NAME = rf"(?:{'|'.join(_MONTHS)}|fév|mär|aoû|déc)[^\W\d_]*\.?"
_PART = rf"(?:\d{{1,4}}(?:st|nd|rd|th|er)?|{_NAME})"
_BETWEEN = r"(?:[-/]|[.,]? |\.)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = rf"{_PART}{_BETWEEN}{_PART}{_BETWEEN}\d{{1,4}}|\d\d?/\d\d?|[12]\d{{3}}-[01]\d"
_CLOCK = r"(?P<hours>\d{1,6}):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap]m))?"
_ZONE = r"(?: ?(?:z|utc|gmt))?(?: ?(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
_STAMP = re.compile(rf"{_WEEKDAY}(?P<day>{_DAY})?(?:(?(day),?[t_ ]+){_CLOCK}{_ZONE})?", re.IGNORECASE)
_ORDERS = {3: ("ymd", "dmy", "mdy"), 2: ("md", "dm", "ym")}
_EPOCH = datetime(1970, 1, 1)
_FIRST_OF_LAST_CENTURY = 69  # of the years with two digits, as in POSIX
SECONDS_A_DAY = 86400
_UNITS = {"second": 1, "sec": 1, "s": 1, "minute": 60, "min": 60, "hour": 3600, "hr": 3600, "h": 3600}
_UNITS |= {"day": SECONDS_A_DAY, "d": SECONDS_A_DAY}


@dataclass(frozen=True)
class Calendar:
    """What a curve's positions mean as dates: so many ``unit`` seconds after the instant ``origin``."""

    origin: float
    unit: float = 1.0

    @classmethod
    def parse(cls, text: str) -> "Calendar":
        """Read the form of the CF conventions, such as "days since 2024-01-31"."""
        unit, _, stamp = text.strip().partition(" since ")
        seconds = _UNITS.get(unit.lower()) or _UNITS.get(unit.lower().removesuffix("s"))
        stamp = re.sub(r"\b(\d{1,2}):(\d)(?::(\d)\b)?", _padded_clock, stamp.strip(), count=1)
        origin = None
        if has_day(stamp):
            origin = read_dates([stamp]).origin
        if seconds is None or origin is None:
            raise InputError(f'write it like "days since 2024-01-31", or with hours, minutes or seconds; got "{text}".')
        return cls(origin, seconds)

    def positions(self, instants: Array) -> Array:
        return (instants - self.origin) / self.unit

    def written(self, position: float) -> str:
        """The date of a position in ISO 8601, to the second, and without the time at midnight."""
        moment = _EPOCH + timedelta(seconds=round(self.origin + position * self.unit))
        return moment.isoformat(" ").removesuffix(":00").removesuffix(" 00:00")


def _padded_clock(clock: re.Match[str]) -> str:
    """A clock time with two digits in each part. NetCDF files often write 0:0:0."""
    if clock.string[clock.end() : clock.end() + 1].isdecimal():
        return clock[0]
    return ":".join(part.zfill(2) for part in clock.groups() if part)


@dataclass(frozen=True)
class Positions:
    """A column of positions. Those that were dates are seconds since the first of them."""

    values: Array
    dated: bool = False
    origin: float | None = None  # that first instant; None if its day and its month could be swapped


def looks_like_date(cell: object) -> bool:
    """Whether a cell is a day, a clock time, or both."""
    stamp = _stamp_in(cell)
    return stamp is not None and bool(stamp["day"] or stamp["hours"])


def is_clock(cell: object) -> bool:
    """Whether a cell is a clock time with no day."""
    return looks_like_date(cell) and not has_day(cell)


def has_day(cell: object) -> bool:
    """Whether a cell is a day, with or without a clock time."""
    stamp = _stamp_in(cell)
    return stamp is not None and stamp["day"] is not None


def _stamp_in(cell: object) -> re.Match[str] | None:
    if not isinstance(cell, str):
        return None
    return _STAMP.fullmatch(cell)


def read_dates(cells: Sequence[str]) -> Positions:
    """A column of dates as seconds since the first. Clock times with no day are taken as they are: 1:30 is 5400.

    Whether the day or the month comes first is settled by the column as a whole, or else refused.
    """
    stamps = []
    for cell in cells:
        stamp = _STAMP.fullmatch(cell)
        if stamp is None or not cell or has_day(cell) != has_day(cells[0]):
            raise InputError(f"'{cell[:40]}' is not a date like '{cells[0][:40]}'. Write them all alike.")
        stamps.append(stamp)
    clock = np.array([_seconds_of_day(stamp) for stamp in stamps])
    if not has_day(cells[0]):
        return Positions(clock)
    days = [re.findall(r"\d+|(?<!\d)[^\W\d_]+", stamp["day"]) for stamp in stamps]
    is_dotted = re.fullmatch(r"[\d. ]+", stamps[0]["day"]) and "." in stamps[0]["day"]  # which never puts months first
    readings: list[Array] = []
    for order in _ORDERS[len(days[0])]:
        numbers = _day_numbers(days, order)
        if numbers is not None and not (is_dotted and order == "mdy" and readings):
            readings.append(SECONDS_A_DAY * numbers + clock)
    if not readings:
        raise InputError(f"the dates from '{cells[0]}' are not in the calendar. Write them like 2024-01-31.")
    return _only_plausible(readings, cells)


def _only_plausible(readings: list[Array], cells: Sequence[str]) -> Positions:
    """The positions on which the plausible ``readings`` agree, each being the instants under one order of the parts.

    Time runs forward, and a step of an hour or a day is not followed by one of a month.
    """
    readings = [instants for instants in readings if np.all(np.diff(instants) >= 0)] or readings
    steps = [np.diff(np.unique(instants)) for instants in readings]
    if len(steps[0]) > 1:
        readings = [instants for instants, own in zip(readings, steps) if np.ptp(own) == 0] or readings
    first = readings[0]
    elapsed = first - first[0]
    if not all(np.array_equal(instants - instants[0], elapsed) for instants in readings):
        raise ambiguous_dates(cells[0], cells[-1])
    if any(instants[0] != first[0] for instants in readings):
        return Positions(elapsed, dated=True)
    return Positions(elapsed, dated=True, origin=float(first[0]))


def ambiguous_dates(first: object, last: object) -> InputError:
    return InputError(
        f"in the dates from '{first}' to '{last}', either the day or the month could come first. "
        "Have them written like 2024-01-31."
    )


def _seconds_of_day(stamp: re.Match[str]) -> float:
    """The clock time in seconds since midnight, less its zone's offset from UTC."""
    if stamp["hours"] is None:
        return 0.0
    hours = int(stamp["hours"])
    if stamp["half"]:
        hours %= 12
        if stamp["half"].lower() == "pm":
            hours += 12
    seconds = 3600 * hours + 60 * int(stamp["minutes"]) + float((stamp["seconds"] or "0").replace(",", "."))
    if stamp["sign"]:
        offset = 3600 * int(stamp["zone_hours"]) + 60 * int(stamp["zone_minutes"] or 0)
        seconds -= int(stamp["sign"] + "1") * offset
    return seconds


def _month(text: str) -> int:
    """A month's number from 1, given as a number or by name."""
    if text.isdecimal():
        return int(text)
    plain = unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()
    return [bool(re.match(beginnings, plain)) for beginnings in _MONTHS].index(True) + 1


def _day_numbers(days: list[list[str]], order: str) -> Array | None:
    """Days since 1970, when each day's parts are in this ``order``, such as "dmy". None if one does not then exist."""
    fields = [dict(zip(order, parts)) for parts in days]
    has_leap_day = any((day.get("m", "").lstrip("0"), day.get("d")) == ("2", "29") for day in fields)
    year = 2000 if has_leap_day else 2001  # for dates that give none
    numbers = []
    month = 0
    try:
        for day in fields:
            previous_month = month
            month = _month(day["m"])
            if "y" not in day:
                if previous_month == 12 and month == 1:
                    year += 1
            elif len(day["y"]) == 4:
                year = int(day["y"])
            elif order.startswith("y"):
                return None  # a year comes first only in full
            elif int(day["y"]) >= _FIRST_OF_LAST_CENTURY:
                year = 1900 + int(day["y"])
            else:
                year = 2000 + int(day["y"])
            numbers.append((date(year, month, int(day.get("d", 1))) - _EPOCH.date()).days)
    except (ValueError, KeyError):
        return None
    return np.array(numbers, float)


def compact_dates(numbers: Array) -> Positions | None:
    """The dates that numbers such as 20240131 stand for. None unless every one is such a date."""
    try:
        if np.all(numbers % 1 == 0) and np.all((numbers > 1e7) & (numbers < 3e7)):
            return read_dates([datetime.strptime(f"{x:.0f}", "%Y%m%d").date().isoformat() for x in numbers])
    except ValueError:
        pass
    return None

"""What every result shares: figures with intervals, conversion, display and plotting."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from html import escape
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from .codec import stored_as
from .errors import require, require_choice
from .notes import Note, as_note
from .numeric import Array
from .text_tables import html_table, text_table

_LOPSIDED = 0.1  # an interval is lopsided if its shorter side is less than this share of its half-width
_SHORTEST_SIDE = 0.02  # of the estimate; a shorter side earns it no further digits
_SMALLEST_PLAIN = 1e-3  # an exponent is used if the larger end of a figure's interval is outside these two
_LARGEST_PLAIN = 1e7
UNLISTED = {"listed": False}  # marks a field that serves the plots or the report, and is not in ``to_dict``


@stored_as("estimate")
@dataclass(frozen=True)
class Estimate:
    """A figure and its 95 % interval. NaN stands for a figure that is undefined.

    Parameters
    ----------
    estimate : float
    interval : (float, float)

    Examples
    --------
    >>> uq.Estimate(12.3456, (12.1, 12.6))
    12.35 [12.10, 12.60]
    """

    estimate: float
    interval: tuple[float, float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimate", float(self.estimate))
        object.__setattr__(self, "interval", (float(self.interval[0]), float(self.interval[1])))

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        if math.isnan(self.estimate):
            return "undefined"
        value, low, high = justified_digits(self)
        return f"{value} [{low}, {high}]"

    def to_dict(self) -> dict[str, Any]:
        return {"estimate": jsonable(self.estimate), "interval": jsonable(self.interval)}


UNDEFINED = Estimate(math.nan, (math.nan, math.nan))


def around(value: float, half_width: float, low: float = -math.inf, high: float = math.inf) -> Estimate:
    """Return a value with a symmetric interval, all clipped to the range from ``low`` to ``high``."""
    middle, lower, upper = np.clip([value, value - half_width, value + half_width], low, high)
    return Estimate(middle, (lower, upper))


def justified_digits(figure: Estimate) -> tuple[str, str, str]:
    """Return the estimate and its two bounds as text, with only the digits that the interval's width justifies.

    The bounds are rounded outward, so the interval is never narrowed. A *place* is a digit's power of ten.
    """
    low, high = figure.interval
    half_width = (high - low) / 2
    if half_width == 0:
        exact = f"{low:.12g}"
        return exact, exact, exact
    if not 0 < half_width < math.inf:  # the interval is open, or undefined
        return f"{figure.estimate:.6g}", f"{low:.6g}", f"{high:.6g}"

    size = max(abs(low), abs(high))
    usual_place = _last_place(half_width, size)
    # Where the interval is far longer on one side, its other side says how well the estimate is placed.
    short_side = min(figure.estimate - low, high - figure.estimate)
    short_side = max(short_side, _SHORTEST_SIDE * abs(figure.estimate))
    place_near_estimate = usual_place
    if 0 < short_side < _LOPSIDED * half_width:
        place_near_estimate = _last_place(short_side, size)

    def written(value: float, rounding: Callable[[float], int]) -> str:
        if value == 0:
            return "0"
        place = usual_place
        if abs(value - figure.estimate) < _LOPSIDED * half_width:
            place = place_near_estimate
        # A positive figure keeps its first digit, unless it is negligible in an interval that starts at 0.
        if low > 0 or (low == 0 and value > 1e-3 * high):
            place = min(place, math.floor(math.log10(abs(value))))
        units = round(value / 10.0**place, 6)  # or 0.3 / 0.1 would be rounded down to 2
        rounded = rounding(units) * 10.0**place
        if rounded == 0:
            return "0"
        if _SMALLEST_PLAIN <= size < _LARGEST_PLAIN and (abs(rounded) >= _SMALLEST_PLAIN or place == usual_place):
            return f"{rounded:.{max(-place, 0)}f}"
        return _with_exponent(rounded, place)

    return written(figure.estimate, round), written(low, math.floor), written(high, math.ceil)


def _last_place(half_width: float, size: float) -> int:
    """Return the power of ten of the last digit to show of a figure of this size.

    It is that of the half-width's first digit, or of its second if the first is 1 or 2.
    """
    place = math.floor(math.log10(max(half_width, size * 1e-12)))
    if half_width < 3 * 10.0**place:
        place -= 1
    # Five significant digits are plenty. But a large offset must not hide the signal, so four decimals may stay.
    fifth_digit = math.floor(math.log10(size)) - 4
    return max(place, min(fifth_digit, -4))


def _with_exponent(value: float, place: int) -> str:
    """Return a value as text such as "1.25e-5", with its last digit at the power of ten ``place``."""
    first_place = math.floor(math.log10(abs(value)) + 1e-12)  # rounding may leave a power of ten just short
    decimals = max(first_place - place, 0)
    mantissa, exponent = f"{value:.{decimals}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def in_words(figure: Estimate, unit: str = "") -> str:
    """Return a figure for a sentence, as in "12.3 kN (95 % interval 12.1 to 12.6)"."""
    if math.isnan(figure.estimate):
        return "undefined"
    value, low, high = justified_digits(figure)
    if unit:
        value = f"{value} {unit}"
    return f"{value} (95 % interval {low} to {high})"


def percent(fraction: float) -> str:
    """Return 0.975 as "97.5 %"."""
    return f"{100 * fraction:.10g} %"


def quantile_label(p: float) -> str:
    """Return the label of a quantile in tables and files, such as "quantile 0.975"."""
    return f"quantile {p:.10g}"


@runtime_checkable
class Convertible(Protocol):
    """Anything that can give itself in JSON's types."""

    def to_dict(self) -> dict[str, Any]: ...


def jsonable(value: Any) -> Any:
    """Return a value in strict JSON's types. NaN and the infinities become None."""
    if isinstance(value, Convertible):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {_json_key(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()  # a short cut, since no element needs converting
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Note):
        return str(value)
    return value


def _json_key(key: Any) -> str:
    """Return a mapping's key as text. A pair of names becomes "a,b"."""
    if isinstance(key, tuple):
        return ",".join(key)
    return str(key)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The base of all results.

    A subclass is a frozen dataclass of its figures. It writes ``sentence`` and ``rows``, and ``draw`` if it has a
    plot. Fields whose names start with an underscore only serve the plots, and are left out of ``to_dict``.
    """

    warnings: Sequence[Note] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(map(as_note, self.warnings)))

    def warned(self, *notes: Note) -> Self:
        """Return a copy with these warnings added."""
        return replace(self, warnings=(*self.warnings, *notes))

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        """Return the answer in plain words, for an output that has this name and unit."""
        raise NotImplementedError

    def rows(self) -> dict[str, dict[str, Any]]:
        """Return the result as a table: row label -> column label -> an Estimate, a number or text."""
        raise NotImplementedError

    def draw(self, ax: Any) -> None:
        """Draw the main plot on a matplotlib axes."""
        raise NotImplementedError

    def plots(self) -> dict[str, Any]:
        """Return each kind of plot by its name, as a function that draws on an axes. The first is the default."""
        if type(self).draw is Result.draw:  # the subclass has no plot
            return {}
        return {"main": self.draw}

    def to_dict(self) -> dict[str, Any]:
        """Return the result in strict JSON's types."""
        content = {}
        for field in fields(self):
            is_listed = field.metadata.get("listed", not field.name.startswith("_"))
            if is_listed:
                content[field.name] = jsonable(getattr(self, field.name))
        if self.warnings:
            content["warning_codes"] = [note.code for note in self.warnings]
        return content

    def to_frame(self) -> Any:
        """Return the result as a pandas DataFrame, in which an interval becomes two further columns."""
        import pandas as pd

        rows = self.rows()
        return pd.DataFrame([_with_interval_columns(row) for row in rows.values()], index=list(rows))

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw on ``ax``, or on a new matplotlib figure, and return the axis. Some results have several kinds."""
        plots = self.plots()
        require(plots, "this result has no plot.")
        kind = kind or next(iter(plots))
        require_choice("kind of plot", kind, plots)
        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots(layout="constrained")
        plots[kind](ax)
        return ax

    def __repr__(self) -> str:
        notes = [f"Warning: {text}" for text in self.warnings]
        return "\n".join([self.sentence(), text_table(self.rows()), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in self.warnings)
        return f"<p>{escape(self.sentence())}</p>{html_table(self.rows())}{notes}"


def _with_interval_columns(row: dict[str, Any]) -> dict[str, Any]:
    """Return a table's row with each Estimate as three numbers: "mean" gains "mean_low" and "mean_high"."""
    flat: dict[str, Any] = {}
    for column, value in row.items():
        if not isinstance(value, Estimate):
            flat[column] = value
            continue
        prefix = "" if column == "estimate" else f"{column}_"
        low, high = value.interval
        flat[column] = value.estimate
        flat[f"{prefix}low"] = low
        flat[f"{prefix}high"] = high
    return flat


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OneFigure(Result):
    """A result that is itself an estimate with its 95 % interval."""

    estimate: float
    interval: tuple[float, float]

    @property
    def figure(self) -> Estimate:
        """The estimate and its interval as one object."""
        return Estimate(self.estimate, self.interval)


def listed(values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return labelled values as the rows of a table with one column, without those that are None."""
    return {label: {"estimate": value} for label, value in values.items() if value is not None}


@dataclass(frozen=True, repr=False)
class Band:
    """A figure at each position of a curve, with its 95 % interval there. Each array has the shape (m,)."""

    estimate: Array
    interval: tuple[Array, Array]

    @classmethod
    def around(cls, values: Array, half: Array, low: float = -np.inf, high: float = np.inf) -> "Band":
        """Return values with intervals of these half-widths, all clipped to the range from ``low`` to ``high``."""
        middle, lower, upper = np.clip([values, values - half, values + half], low, high)
        return cls(middle, (lower, upper))

    def __repr__(self) -> str:
        return f"{len(self.estimate)} values from {np.nanmin(self.estimate):.4g} to {np.nanmax(self.estimate):.4g}"

    def to_dict(self) -> dict[str, Any]:
        return {"estimate": jsonable(self.estimate), "interval": jsonable(self.interval)}

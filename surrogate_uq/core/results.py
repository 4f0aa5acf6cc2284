"""What every result shares: figures with intervals, conversion, display and plotting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from html import escape
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from .codec import stored_as
from .errors import require, require_choice
from .grids import html_table, text_table
from .notes import Note, as_note
from .numeric import Array

_LOPSIDED = 0.1  # an interval's shorter side, over its half-width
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
    """A symmetric interval, kept within the values that the figure can take."""
    ends = np.clip([value, value - half_width, value + half_width], low, high)
    return Estimate(ends[0], (ends[1], ends[2]))


def justified_digits(figure: Estimate) -> tuple[str, str, str]:
    """Estimate and bounds as text, to the second digit of the half-width, the bounds rounded outward."""
    low, high = figure.interval
    half = (high - low) / 2
    size = max(abs(low), abs(high))
    if not (math.isfinite(half) and half > 0):
        return (f"{figure.estimate:.6g}", f"{low:.6g}", f"{high:.6g}") if half else (f"{low:.12g}",) * 3
    place = _last_place(half, size)
    # Where the interval is far longer on one side, its other side says how well the estimate is placed.
    short_side = max(min(figure.estimate - low, high - figure.estimate), 0.02 * abs(figure.estimate))
    finer = _last_place(short_side, size) if 0 < short_side < _LOPSIDED * half else place

    def written(value: float, rounding: Any) -> str:
        if value == 0:
            return "0"
        own = finer if abs(value - figure.estimate) < _LOPSIDED * half else place
        if low > 0 or (low == 0 and value > 1e-3 * high):
            own = min(own, math.floor(math.log10(abs(value))))
        rounded = rounding(round(value / 10.0**own, 6)) * 10.0**own
        if rounded == 0:
            return "0"
        if 1e-3 <= size < 1e7 and (abs(rounded) >= 1e-3 or own == place):
            return f"{rounded:.{max(-own, 0)}f}"
        digits = max(math.floor(math.log10(abs(rounded)) + 1e-12) - own, 0)
        mantissa, exponent = f"{rounded:.{digits}e}".split("e")
        return f"{mantissa}e{int(exponent)}"

    return written(figure.estimate, round), written(low, math.floor), written(high, math.ceil)


def _last_place(half_width: float, size: float) -> int:
    """The power of ten of the last digit to show: the half-width's first, or its second if the first is 1 or 2."""
    place = math.floor(math.log10(max(half_width, size * 1e-12)))
    place -= half_width < 3 * 10.0**place
    # Five digits are plenty, but a large offset must not hide the decimals that carry the signal.
    return max(place, min(math.floor(math.log10(size)) - 4, -4))


def in_words(figure: Estimate, unit: str = "") -> str:
    if math.isnan(figure.estimate):
        return "undefined"
    value, low, high = justified_digits(figure)
    return f"{value}{' ' + unit if unit else ''} (95 % interval {low} to {high})"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.10g} %"


def quantile_label(p: float) -> str:
    return f"quantile {p:.10g}"


@runtime_checkable
class Convertible(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def jsonable(value: Any) -> Any:
    """``value`` in strict JSON's types; NaN and infinities become None."""
    if isinstance(value, Convertible):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {",".join(key) if isinstance(key, tuple) else str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return (
        None
        if isinstance(value, float) and not math.isfinite(value)
        else str(value)
        if isinstance(value, Note)
        else value
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """Base of all results. Fields whose names start with an underscore only serve the plots."""

    warnings: Sequence[Note] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(map(as_note, self.warnings)))

    def warned(self, *notes: Note) -> Self:
        return replace(self, warnings=(*self.warnings, *notes))

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        """The answer in plain words."""
        raise NotImplementedError

    def rows(self) -> dict[str, dict[str, Any]]:
        """The result as a table: row label -> column label -> an Estimate, a number or text."""
        raise NotImplementedError

    def draw(self, ax: Any) -> None:
        raise NotImplementedError

    def plots(self) -> dict[str, Any]:
        """Name -> function that draws on an axis. The first is the default."""
        if type(self).draw is Result.draw:  # the subclass has no plot
            return {}
        return {"main": self.draw}

    def to_dict(self) -> dict[str, Any]:
        """The result in strict JSON's types."""
        names = [f.name for f in fields(self) if f.metadata.get("listed", not f.name.startswith("_"))]
        codes = {"warning_codes": [note.code for note in self.warnings]} if self.warnings else {}
        return {name: jsonable(getattr(self, name)) for name in names} | codes

    def to_frame(self) -> Any:
        """The result as a pandas DataFrame; an interval becomes two further columns."""
        import pandas as pd

        def flattened(row: dict[str, Any]) -> dict[str, Any]:
            flat: dict[str, Any] = {}
            for column, value in row.items():
                flat[column] = value
                if isinstance(value, Estimate):
                    prefix = "" if column == "estimate" else f"{column}_"
                    flat[column], flat[f"{prefix}low"], flat[f"{prefix}high"] = value.estimate, *value.interval
            return flat

        rows = self.rows()
        return pd.DataFrame([flattened(row) for row in rows.values()], index=list(rows))

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw on ``ax``, or on a new matplotlib figure, and return the axis. Some results have several kinds."""
        plots = self.plots()
        require(plots, "this result has no plot.")
        kind = kind or next(iter(plots))
        require_choice("kind of plot", kind, plots)
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        plots[kind](ax)
        return ax

    def __repr__(self) -> str:
        return "\n".join([self.sentence(), text_table(self.rows()), *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in self.warnings)
        return f"<p>{escape(self.sentence())}</p>{html_table(self.rows())}{notes}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OneFigure(Result):
    """A result that is itself an estimate with its 95 % interval."""

    estimate: float
    interval: tuple[float, float]

    @property
    def figure(self) -> Estimate:
        return Estimate(self.estimate, self.interval)


def listed(values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A table of one column, without the values that are None."""
    return {label: {"estimate": value} for label, value in values.items() if value is not None}


@dataclass(frozen=True, repr=False)
class Band:
    """A figure at each position of a curve, with its 95 % interval there."""

    estimate: Array
    interval: tuple[Array, Array]

    @classmethod
    def around(cls, values: Array, half: Array, low: float = -np.inf, high: float = np.inf) -> "Band":
        middle, *ends = np.clip([values, values - half, values + half], low, high)
        return cls(middle, (ends[0], ends[1]))

    def __repr__(self) -> str:
        return f"{len(self.estimate)} values from {np.nanmin(self.estimate):.4g} to {np.nanmax(self.estimate):.4g}"

    def to_dict(self) -> dict[str, Any]:
        return {"estimate": jsonable(self.estimate), "interval": jsonable(self.interval)}

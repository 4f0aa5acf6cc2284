"""How precise the answers are after each round of an adaptive design.

``Answer`` and ``Round`` are stored by their fields' names, in the run store and in the results.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.results import Band, Estimate, Result, quantile_label
from ..propagation.curve_result import CurvePropagation
from ..propagation.result import Propagation
from ..sensitivity.shapley import ShapleyEffects
from ..sensitivity.sobol import SobolIndices

# The reasons to stop.
PRECISE = "precise"
SPENT = "budget"
STALLED = "no gain"

INDICES = "indices"  # the figure that stands for all the sensitivity indices
DEFAULT_PRECISION = 0.05
LARGEST_ERROR = 1e3  # stands in for an infinite one, in arithmetic
_OPTIONAL_KEYS = ("unexplored", "error_with_gaps", "crashing")
_STDS_IN_CENTRAL_RANGE = 4  # between the 2.5 % and the 97.5 % quantiles of a normal law, about

# A quantile lies between two modes if the quantile function is this many times steeper there than on either side.
# These were chosen by trial; benchmarks/adaptive.py would show a change.
_BETWEEN_MODES = 10.0
_AT = 0.05  # normal scores on either side of the quantile, which count as "there"
_BESIDE = 0.3  # and those to which the two sides go


@dataclass(frozen=True)
class Answer:
    """One figure of one output, with its interval and how precise that is.

    ``error`` is the longer side of the interval, over the output's standard deviation; for an index it is absolute.
    A curve's numbers are pooled over its positions. All the indices make one answer, which has the value of the largest
    and the error of the least precise.
    """

    output: str
    figure: str
    value: float
    low: float
    high: float
    error: float
    level: float | None = None  # of a quantile

    @property
    def label(self) -> str:
        return f"{self.figure} of {self.output}"


@dataclass(frozen=True)
class Round:
    """The answers after some number of runs.

    A *gap* is a region where runs crash or are censored. No further run closes it, so the answers leave it out.
    """

    runs: float  # coarse ones count by their cost
    answers: list[Answer]
    unexplored: bool = False  # whether runs are still due at a suspect run, in a gap, or where none has been
    error_with_gaps: float = 0.0  # the largest error if the gaps are counted
    crashing: float = 0.0  # the probability of the region where runs may crash

    @property
    def worst(self) -> Answer:
        """The least precise answer."""
        return max(self.answers, key=lambda answer: answer.error)

    @property
    def reached(self) -> float:
        """The precision of the least precise figure, gaps included."""
        return max(self.worst.error, self.error_with_gaps)

    def stored(self) -> dict[str, Any]:
        """Return the round as plain data."""
        stored: dict[str, Any] = {"runs": self.runs, "answers": [vars(answer) for answer in self.answers]}
        # Defaults are left out, so that a round that was stored without these keys stays as it was.
        return stored | {key: getattr(self, key) for key in _OPTIONAL_KEYS if getattr(self, key)}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Round":
        """Return the round that ``stored`` gave."""
        answers = [Answer(**answer) for answer in stored["answers"]]
        optional = {key: stored[key] for key in _OPTIONAL_KEYS if key in stored}
        return cls(stored["runs"], answers, **optional)

    def sentence(self) -> str:
        """Return a line of progress, with the first answer and the precision."""
        first = self.answers[0]
        worst = self.worst
        return (
            f"After {self.runs:.0f} runs the {first.label} is {first.value:.4g} ({first.low:.4g} to {first.high:.4g}), "
            f"and the precision is {worst.error:.2g}, set by the {worst.label}."
        )


def answers_of(output: str, results: Mapping[str, Result], runs: float) -> Iterator[Answer]:
    """Yield the answers in one output's ``results``, which rest on so many ``runs``.

    A figure that does not exist, such as the mean of a very heavy tail, is left out, and so is not waited for.
    """
    for result in results.values():
        if isinstance(result, Propagation | CurvePropagation):
            yield from _of_distribution(output, result, runs)
        elif isinstance(result, SobolIndices):
            yield from _of_indices(output, [*result.ranked().values(), *result.ranked("first_order").values()])
        elif isinstance(result, ShapleyEffects):
            yield from _of_indices(output, list(result.effects.values()))


def _of_distribution(output: str, result: Propagation | CurvePropagation, runs: float) -> Iterator[Answer]:
    """Yield an answer for the mean, the standard deviation and each quantile."""
    figures: list[tuple[str, Estimate | Band, float | None]] = [("mean", result.mean, None), ("std", result.std, None)]
    figures += [(quantile_label(level), quantile, level) for level, quantile in result.quantiles.items()]
    scale = _pooled(result.std.estimate)
    if np.isnan(scale):  # a result with no moments always has the central quantiles
        scale = float(np.ptp([quantile.estimate for quantile in result.quantiles.values()])) / _STDS_IN_CENTRAL_RANGE

    for name, figure, level in figures:
        if np.isnan(figure.estimate).all():
            continue
        value = float(np.nanmean(figure.estimate))
        low = float(np.nanmean(figure.interval[0]))
        high = float(np.nanmean(figure.interval[1]))
        if scale:
            error = _pooled(_longer_side(figure)) / scale
        else:
            error = _error_of_equal_runs(runs, level)
        if level is not None and isinstance(result, Propagation) and _is_between_modes(result, level):
            # No number of runs places it within the empty stretch, so its interval counts by the probability in it.
            scores = special.ndtri(result.cdf(np.array([low, high])))
            error = min(error, float(np.abs(scores - special.ndtri(level)).max()))
        yield Answer(output, name, value, low, high, error, level)


def _is_between_modes(result: Propagation, level: float) -> bool:
    """Return whether the quantile of this ``level`` falls in a stretch of values that hardly ever occur."""
    offsets = np.array([-_BESIDE, -_AT, _AT, _BESIDE])
    values = result.value_at(special.ndtr(special.ndtri(level) + offsets))
    slope_before, slope_there, slope_after = np.diff(values) / np.diff(offsets)
    return bool(slope_there > _BETWEEN_MODES * max(slope_before, slope_after))


def _error_of_equal_runs(runs: float, level: float | None) -> float:
    """Return the error of a figure when all the runs gave the same value.

    By the rule of three, other values may still have a probability of 3 / n. A far quantile needs that to be lower.
    """
    rarity = 0.5 if level is None else min(level, 1 - level)
    return 3 / runs * max(1, DEFAULT_PRECISION / rarity)


def _of_indices(output: str, indices: Sequence[Estimate]) -> Iterator[Answer]:
    """Yield one answer for all the ``indices``, or none if they are undefined."""
    known = [index for index in indices if np.isfinite(index.estimate)]
    if known:
        largest = max(known, key=lambda index: index.estimate)
        error = max(float(_longer_side(index)) for index in known)
        yield Answer(output, INDICES, largest.estimate, *largest.interval, error)


def _longer_side(figure: Estimate | Band) -> Array:
    """Return the distance from the estimate to the farther end of its interval."""
    low, high = figure.interval
    return np.maximum(np.subtract(high, figure.estimate), np.subtract(figure.estimate, low))


def _pooled(values: Array | float) -> float:
    """Return the root mean square of the values that are not NaN."""
    flat = np.ravel(values)
    known = flat[~np.isnan(flat)]
    if not len(known):
        return np.nan
    return float(np.sqrt(np.mean(known**2)))

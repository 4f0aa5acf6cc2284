"""How precise the answers are, whether to go on, and what more would cost."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.results import Band, Estimate, Result, quantile_label
from ..propagation.curves import CurvePropagation
from ..propagation.monte_carlo import Propagation
from ..sensitivity.shapley import ShapleyEffects
from ..sensitivity.sobol import SobolIndices

PRECISE, SPENT, STALLED = "precise", "budget", "no gain"
INDICES = "indices"
DEFAULT_PRECISION = 0.05
_OPTIONAL = ("unexplored", "error_with_gaps", "crashing")
_SLOWEST, _FASTEST = 0.5, 3.0  # powers of the runs by which an error falls: a plain sample's, and a smooth fit's
# A quantile lies between two modes if the quantile function is this many times steeper there than on either side.
_BETWEEN_MODES = 10.0
_AT, _BESIDE = 0.05, 0.3  # the half-widths, in normal scores, of "there" and of the two sides
_STALL_GROWTH = 3.0  # runs have stopped helping when so many times more have not narrowed the widest interval


@dataclass(frozen=True)
class Answer:
    """``error`` is the longer side of the interval, over the output's deviation; for an index it is absolute.

    A curve's is pooled over its positions, and its ``value`` too. Of the indices, the least precise stands for all.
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
    runs: float  # coarse ones count by their cost
    answers: list[Answer]
    unexplored: bool = False  # whether runs are still due at a suspect, in a gap, or where none has been
    # The answers leave out the gaps where runs crash or are censored, which no further run closes.
    error_with_gaps: float = 0.0
    crashing: float = 0.0  # the probability of the region where runs may crash

    @property
    def reached(self) -> float:
        return max(self.worst.error, self.error_with_gaps)

    @property
    def worst(self) -> Answer:
        return max(self.answers, key=lambda answer: answer.error)

    def stored(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"runs": self.runs, "answers": [vars(answer) for answer in self.answers]}
        # Defaults are left out, so that a round that was stored without these keys stays as it was.
        return stored | {key: getattr(self, key) for key in _OPTIONAL if getattr(self, key)}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Round":
        answers = [Answer(**answer) for answer in stored["answers"]]
        return cls(stored["runs"], answers, **{key: stored[key] for key in _OPTIONAL if key in stored})

    def sentence(self) -> str:
        worst, first = self.worst, self.answers[0]
        return (
            f"After {self.runs:.0f} runs the {first.label} is {first.value:.4g} ({first.low:.4g} to {first.high:.4g}), "
            f"and the precision is {worst.error:.2g}, set by the {worst.label}."
        )


def answers_of(output: str, results: Mapping[str, Result], runs: float) -> Iterator[Answer]:
    """A figure that does not exist, such as the mean of a very heavy tail, is not waited for."""
    for result in results.values():
        if isinstance(result, Propagation | CurvePropagation):
            yield from _of_distribution(output, result, runs)
        elif isinstance(result, SobolIndices):
            yield from _of_indices(output, [*result.ranked().values(), *result.ranked("first_order").values()])
        elif isinstance(result, ShapleyEffects):
            yield from _of_indices(output, list(result.effects.values()))


def _of_distribution(output: str, result: Propagation | CurvePropagation, runs: float) -> Iterator[Answer]:
    figures: list[tuple[str, Estimate | Band, float | None]] = [("mean", result.mean, None), ("std", result.std, None)]
    figures += [(quantile_label(p), quantile, p) for p, quantile in result.quantiles.items()]
    scale = _pooled(result.std.estimate)
    if np.isnan(scale):  # the central quantiles, which then always stand, span about four deviations
        scale = float(np.ptp([quantile.estimate for quantile in result.quantiles.values()])) / 4
    for name, figure, level in figures:
        if np.isnan(figure.estimate).all():
            continue
        value, low, high = (float(np.nanmean(part)) for part in (figure.estimate, *figure.interval))
        error = _pooled(_reach(figure)) / scale if scale else _of_equal_runs(runs, level)
        if level is not None and isinstance(result, Propagation) and _is_between_modes(result, level):
            # No number of runs places it within the empty stretch, so its interval counts by the probability in it.
            scores = special.ndtri(result.cdf(np.array([low, high])))
            error = min(error, float(np.abs(scores - special.ndtri(level)).max()))
        yield Answer(output, name, value, low, high, error, level)


def _is_between_modes(result: Propagation, level: float) -> bool:
    offsets = np.array([-_BESIDE, -_AT, _AT, _BESIDE])
    values = result.value_at(special.ndtr(special.ndtri(level) + offsets))
    before, there, after = np.diff(values) / np.diff(offsets)
    return bool(there > _BETWEEN_MODES * max(before, after))


def _of_equal_runs(runs: float, level: float | None) -> float:
    """Runs that are all equal leave a probability of up to 3 / n for other values, which a far quantile needs lower."""
    rarity = 0.5 if level is None else min(level, 1 - level)
    return 3 / runs * max(1, DEFAULT_PRECISION / rarity)


def _of_indices(output: str, indices: Sequence[Estimate]) -> Iterator[Answer]:
    known = [index for index in indices if np.isfinite(index.estimate)]
    if known:
        largest = max(known, key=float)
        yield Answer(output, INDICES, largest.estimate, *largest.interval, max(float(_reach(i)) for i in known))


def _reach(figure: Estimate | Band) -> Array:
    low, high = figure.interval
    return np.maximum(np.subtract(high, figure.estimate), np.subtract(figure.estimate, low))


def _pooled(values: Array | float) -> float:
    known = np.ravel(values)[~np.isnan(np.ravel(values))]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan


def verdict(history: Sequence[Round], precision: float) -> str | None:
    """Why to stop, if there is a reason besides the budget.

    An interval can be narrow by chance, and stopping on the first would pick out those chances. So the last batch must
    also have borne out the answers before it: each moved by no more than its interval allowed, or than the precision.
    Nor does it stop while a suspect is untested, or a region unexplored.
    """
    history = _comparable(history)
    last = history[-1]
    if last.unexplored:
        return None
    if len(history) > 1 and last.worst.error <= precision and _borne_out(history[-2], last, precision):
        return PRECISE if last.reached <= precision else STALLED
    earlier = [one.worst.error for one in history[1:] if one.runs * _STALL_GROWTH <= last.runs]
    recent = [one.worst.error for one in history[-3:]]
    return STALLED if earlier and precision < np.median(earlier[-3:]) <= min(recent) else None


def _comparable(history: Sequence[Round]) -> list[Round]:
    """The rounds that had every figure that is asked for now, with only those."""
    labels = {answer.label for answer in history[-1].answers}
    rounds = (replace(one, answers=[answer for answer in one.answers if answer.label in labels]) for one in history)
    return [one for one in rounds if len(one.answers) == len(labels)]


def _borne_out(before: Round, now: Round, precision: float) -> bool:
    earlier = {answer.label: answer for answer in before.answers}
    for answer in now.answers:
        old = earlier[answer.label]
        if old.low <= answer.value <= old.high or not answer.error:
            continue
        unit = max(answer.high - answer.value, answer.value - answer.low) / answer.error
        if abs(answer.value - old.value) > precision * unit:
            return False
    return True


def runs_for(history: Sequence[Round], precision: float) -> int:
    """In all, by the power law that the widest interval has followed."""
    runs, errors = np.array([(one.runs, np.clip(one.worst.error, 1e-12, 1e3)) for one in _comparable(history)]).T
    slope = np.polyfit(np.log(runs), np.log(errors), 1)[0] if len(np.unique(runs)) > 2 else 0.0
    power = np.clip(-slope, _SLOWEST, _FASTEST)
    return int(np.ceil(min(runs[-1] * max(errors[-1] / precision, 1) ** (1 / power), 1e9)))

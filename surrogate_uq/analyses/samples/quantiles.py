"""Distribution-free statements from independent runs: an interval on a quantile, and Wilks' tolerance bounds."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from ...core import catalogue, plotting as plotting
from ...core.errors import require, require_choice
from ...core.numeric import Array, as_sample, require_count, require_fraction
from ...core.results import OneFigure, Result, in_words, percent, quantile_label


def _draw_sample(ax: Any, sample: Array, marks: Any, label: str) -> None:
    """Draw the empirical distribution of a sorted sample, with a vertical line at each of the finite ``marks``."""
    rows = np.unique(np.linspace(0, len(sample) - 1, 1000).astype(int))
    ax.step(sample[rows], (rows + 1) / len(sample), where="post", color=plotting.BLUE)
    ax.set(xlabel="output", ylabel="share of the runs below")
    finite_marks = [mark for mark in np.ravel(marks) if np.isfinite(mark)]
    lines = [ax.axvline(mark, color=plotting.RED, linestyle="--") for mark in finite_marks]
    if lines:
        lines[0].set_label(label)
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(frameon=False, loc="lower right")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class QuantileInterval(OneFigure):
    """A quantile of a sample, between two of its values. An end is infinite if the sample is too small to give it."""

    probability: float
    _sample: Array  # sorted

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"The {percent(self.probability)} quantile of {name} is {in_words(self.figure, unit)}."

    def rows(self) -> dict[str, dict[str, Any]]:
        return {quantile_label(self.probability): {"estimate": self.figure}}

    def draw(self, ax: Any) -> None:
        _draw_sample(ax, self._sample, self.interval, "95 % interval")


def quantile_interval(y: Any, probability: float) -> QuantileInterval:
    """Return a quantile of independent runs, between two order statistics that hold it at least 95 % of the time.

    Parameters
    ----------
    y : array (n,)
        Outputs of independent runs.
    probability : float

    Returns
    -------
    QuantileInterval
        With ``estimate`` and ``interval``.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(10, 1, 500)
    >>> round(uq.quantile_interval(y, 0.9).estimate)
    11
    """
    require_fraction("probability", probability)
    sample = np.sort(as_sample(y, 2, "y"))
    n = len(sample)
    # The number of values below the true quantile is binomial.
    fewest_below, most_below = stats.binom.ppf([0.025, 0.975], n, probability).astype(int)
    low = -np.inf
    if fewest_below >= 1:
        low = float(sample[fewest_below - 1])
    high = np.inf
    if most_below < n:
        high = float(sample[most_below])
    needed = wilks_size(max(probability, 1 - probability), 0.975)  # for both ends to be finite
    notes = []
    if np.isinf([low, high]).any():
        notes.append(catalogue.OPEN_INTERVAL(n=n, needed=needed))
    return QuantileInterval(
        estimate=float(np.quantile(sample, probability)),
        interval=(low, high),
        probability=probability,
        _sample=sample,
        warnings=notes,
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WilksBound(Result):
    """A tolerance bound: with ``confidence``, at least ``probability`` of the output's law is within it.

    ``bound`` is the ``rank``-th smallest of the ``n`` values, and the ``order``-th from the extreme. If ``side`` is
    "both", ``bound`` and ``rank`` are pairs. Ranks are whole, so ``achieved_confidence`` may exceed ``confidence``.
    """

    bound: Any
    rank: Any
    order: int
    side: str
    probability: float
    confidence: float
    achieved_confidence: float
    n: int
    _sample: Array  # sorted

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        ends = " and ".join(f"{end:.6g}" for end in np.ravel(self.bound))
        if unit:
            ends += f" {unit}"
        where = {"upper": "below", "lower": "above", "both": "between"}[self.side]
        return (
            f"With {percent(self.confidence)} confidence, {name} is {where} {ends} at least "
            f"{percent(self.probability)} of the time (Wilks, {self.n} independent runs)."
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        sides = [self.side]
        if self.side == "both":
            sides = ["lower", "upper"]
        shared = {"order": self.order, "runs": self.n, "confidence": self.achieved_confidence}
        return {side: {"bound": bound, **shared} for side, bound in zip(sides, np.ravel(self.bound).tolist())}

    def draw(self, ax: Any) -> None:
        _draw_sample(ax, self._sample, self.bound, "Wilks bound")


@lru_cache(maxsize=4096)
def _confidence(n: int, order: int, probability: float, side: str) -> float:
    """Return the chance that the ``order``-th most extreme of ``n`` values holds ``probability`` of their law.

    With k values on or beyond the bounds, the mass that is left outside is Beta(k, n − k + 1) (Wilks 1941). The chance
    that this is at most 1 − ``probability`` is that of at least k successes in a binomial law.
    """
    k = 2 * order if side == "both" else order
    return float(stats.binom.sf(k - 1, n, 1 - probability))


def wilks_size(probability: float = 0.95, confidence: float = 0.95, *, order: int = 1, side: str = "upper") -> int:
    """Return the fewest independent runs for which the ``order``-th most extreme value is a tolerance bound.

    Parameters
    ----------
    probability : float
    confidence : float
    order : int
    side : "upper", "lower" or "both"

    Returns
    -------
    int

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, section 3.4.2.

    Examples
    --------
    >>> uq.wilks_size(0.95, 0.95), uq.wilks_size(0.95, 0.95, order=2)
    (59, 93)
    """
    require_fraction("probability", probability)
    require_fraction("confidence", confidence)
    require_count("order", order)
    require_choice("side", side, ["upper", "lower", "both"])

    def is_enough(n: int) -> bool:
        return _confidence(n, order, probability, side) >= confidence

    return bisect_left(range(2**53), True, key=is_enough)  # among all the whole numbers that a float holds exactly


def require_wilks_size(n: int, probability: float, confidence: float, side: str) -> None:
    """Refuse a sample of ``n`` runs if even its most extreme values are no tolerance bound."""
    needed = wilks_size(probability, confidence, side=side)
    sides = "two" if side == "both" else "one"
    require(
        n >= needed,
        f"a {sides}-sided {percent(probability)} / {percent(confidence)} Wilks "
        f"bound needs {needed} independent runs; there are {n}. Make {needed - n} more.",
    )


def wilks(y: Any, probability: float = 0.95, confidence: float = 0.95, *, side: str = "upper") -> WilksBound:
    """Return the tightest bound that, with ``confidence``, holds at least ``probability`` of the output's law.

    ``y`` must be independent runs of the true simulator: not a Latin hypercube, and not a surrogate's predictions.
    ``side`` is "upper", "lower" or "both".

    Parameters
    ----------
    y : array (n,)
        Outputs of independent runs.
    probability : float
    confidence : float
    side : "upper", "lower" or "both"

    Returns
    -------
    WilksBound
        With the ``bound``, and its ``order`` from the extreme.

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, section 3.4.2.

    Examples
    --------
    >>> uq.wilks(np.arange(59.0), 0.95, 0.95).bound
    58.0
    """
    sample = np.sort(as_sample(y, 0, "y"))
    n = len(sample)
    require_wilks_size(n, probability, confidence, side)

    def is_too_tight(order: int) -> bool:
        return _confidence(n, order, probability, side) < confidence

    order = bisect_left(range(1, n + 1), True, key=is_too_tight)  # the count of those that are not, so the last of them
    rank: Any
    bound: Any
    if side == "both":
        rank = (order, n + 1 - order)
        bound = (float(sample[order - 1]), float(sample[-order]))
    elif side == "upper":
        rank = n + 1 - order
        bound = float(sample[-order])
    else:
        rank = order
        bound = float(sample[order - 1])
    return WilksBound(
        bound=bound,
        rank=rank,
        order=order,
        side=side,
        probability=probability,
        confidence=confidence,
        achieved_confidence=_confidence(n, order, probability, side),
        n=n,
        _sample=sample,
    )

"""How much scarce measurements widen the answers: each figure is computed again under other plausible input laws.

A *law* is an input's distribution. One that was fitted to a few measurements is uncertain, and the *plausible* laws are
others that those measurements allow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import catalogue, plotting as plotting
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Estimate, Result, justified_digits, quantile_label
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..failure.classical.subset_levels import subset_simulation
from ..failure.limit_state.kriged import LimitState
from ..failure.problem import Problem
from ..failure.result import FailureResult
from ..propagation.result import Propagation

LAWS_NOT_WIDENED = catalogue.LAWS_NOT_WIDENED()
LAWS_AS_EXACT = catalogue.LAWS_TAKEN_AS_EXACT()

_NOTABLE_WIDENING = 3  # the factor on a probability's upper bound that brings a warning; a matter of judgement

# These trade time against precision. The last four are of subset simulation.
_POINTS = 4096  # for the moments and the quantiles under each set of laws
_NOMINAL_SIZE = 50_000  # points at each level, under the fitted laws
_PLAUSIBLE_SIZE = 2000  # and under each plausible set
_KEPT_SHARE = 0.2  # of the points, from one level to the next
_MOST_LEVELS = 20


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Widening(Result):
    """An output's figures, by label, with the laws taken as known and with their uncertainty added."""

    laws_known: dict[str, Estimate]
    laws_uncertain: dict[str, Estimate]

    def applied(self, result: Result) -> Result:
        """Return a propagation or a failure probability with the wider intervals, and any other result as it is."""
        wide = self.laws_uncertain
        if isinstance(result, Propagation) and "mean" in wide:
            quantiles = {p: wide[quantile_label(p)] for p in result.quantiles}
            return replace(result, mean=wide["mean"], std=wide["std"], quantiles=quantiles)
        if isinstance(result, FailureResult) and np.isfinite(result.interval[0]):
            # Several analyses may ask about the same event, so the figure must match too.
            of_event = [label for label in self.laws_known if _failure_label(result) in label]
            label = next(label for label in of_event if self.laws_known[label] == result.figure)
            return replace(result, interval=wide[label].interval)
        return result

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"The figures for {name} with the fitted laws taken as exact, and with their uncertainty added."

    def rows(self) -> dict[str, dict[str, Any]]:
        rows = {}
        for label, known in self.laws_known.items():
            rows[label] = {"laws_known": known, "laws_uncertain": self.laws_uncertain[label]}
        return rows

    def draw(self, ax: Any) -> None:
        shares = {}
        for label, wide in self.laws_uncertain.items():
            if np.ptp(wide.interval) > 0:
                shares[label] = 1 - np.ptp(self.laws_known[label].interval) / np.ptp(wide.interval)
        plotting.bars(ax, {"": shares}, "share of the interval due to the data")


def widen(
    model: Callable[[Array], Array],
    inputs: Inputs,
    plausible: Sequence[Inputs],
    runs: tuple[Array, Array],
    propagation: Propagation | None,
    failures: Sequence[FailureResult],
    rng: np.random.Generator,
) -> Widening:
    """Return the figures of ``propagation`` and ``failures``, widened for the ``plausible`` laws of the ``inputs``.

    No run of the simulator is made. Moments and quantiles come from ``model``, and probabilities from a kriging of the
    ``runs`` (X, y). The failure of a system is left out, since it depends on other outputs too.
    """
    known: dict[str, Estimate] = {}
    uncertain: dict[str, Estimate] = {}
    notes: list[Note] = []
    if propagation is not None:
        figures = {"mean": propagation.mean, "std": propagation.std}
        figures |= {quantile_label(p): figure for p, figure in propagation.quantiles.items()}
        changes = _changes_of_figures(model, inputs, plausible, runs[0], list(propagation.quantiles), rng)
        if len(changes) < len(plausible):
            notes.append(catalogue.UNDEFINED_UNDER_SOME_LAWS())
        if len(changes):
            for (label, figure), own_changes in zip(figures.items(), changes.T):
                known[label] = figure
                uncertain[label] = _widened(figure, own_changes)

    for failure in failures:
        if failure.system:
            continue
        label = _failure_label(failure)
        if label in known:  # the same event again, by another method
            earlier = sum(other.startswith(label) for other in known)
            label += f" ({earlier + 1})"
        figure = failure.figure
        probabilities = _plausible_probabilities(failure, inputs, plausible, runs, seed=int(rng.integers(2**31)))
        low, high = np.quantile(probabilities, [0.025, 0.975])
        own_low, own_high = figure.interval
        known[label] = figure
        uncertain[label] = Estimate(figure.estimate, (np.fmin(low, own_low), np.fmax(high, own_high)))
        if high > _NOTABLE_WIDENING * np.fmax(own_high, figure.estimate):
            _, _, highest = justified_digits(uncertain[label])
            notes.append(catalogue.WIDE_FOR_FEW_MEASUREMENTS(label=label, highest=highest))
    return Widening(laws_known=known, laws_uncertain=uncertain, warnings=notes)


def _failure_label(failure: FailureResult) -> str:
    return f"probability {failure.side} {failure.threshold:.10g}"


def _changes_of_figures(
    model: Callable[[Array], Array],
    inputs: Inputs,
    plausible: Sequence[Inputs],
    X: Array,
    levels: list[float],
    rng: np.random.Generator,
) -> Array:
    """Return how far each plausible set of laws moves the mean, the standard deviation and the quantiles at ``levels``.

    The shape is (sets, 2 + levels), without the sets under which a figure is undefined. All share their random numbers.
    """
    Z = normal_stream(len(inputs), rng)(_POINTS)
    # A few plausible laws have tails so heavy that their moments would be those of the model's far extrapolations. So
    # the points are kept within one range of the runs ``X``, on either side.
    ranges = np.ptp(X, axis=0)
    lowest = X.min(axis=0) - ranges
    highest = X.max(axis=0) + ranges

    def figures_under(laws: Inputs) -> Array:
        y = model(np.clip(laws.at_normal(Z), lowest, highest))
        return np.array([y.mean(), y.std(), *np.quantile(y, levels)])

    nominal = figures_under(inputs)
    changes = []
    for laws in plausible:
        figures = figures_under(laws)
        if np.isfinite(figures).all():
            changes.append(figures - nominal)
    return np.array(changes)


def _widened(figure: Estimate, changes: Array) -> Estimate:
    """Return the figure with the spread of ``changes`` added to its interval, in quadrature on each side."""
    own_low, own_high = figure.interval
    change_low, change_high = np.quantile(changes, [0.025, 0.975])
    below = np.hypot(own_low - figure.estimate, min(change_low, 0))
    above = np.hypot(own_high - figure.estimate, max(change_high, 0))
    return Estimate(figure.estimate, (figure.estimate - below, figure.estimate + above))


def _plausible_probabilities(
    failure: FailureResult, inputs: Inputs, plausible: Sequence[Inputs], runs: tuple[Array, Array], seed: int
) -> Array:
    """Return the failure probability under each plausible set of laws, by subset simulation on a kriging of the runs.

    The kriging only supplies ratios. They multiply the estimate under the fitted laws, which the simulator checked.
    """
    X, y = runs
    problem = Problem(None, inputs, failure.threshold, failure.side, 0)
    problem.remember(inputs.to_normal(X), X, y)
    limit_state = LimitState(problem, any_law=True)

    def probability(laws: Inputs, size: int) -> float:
        def margin(U: Array) -> Array:  # negative means failure
            return limit_state.mean_at(laws.at_normal(U))

        generator = np.random.default_rng(seed)  # the same random numbers for all the laws
        return subset_simulation(margin, len(laws), size, generator, keep=_KEPT_SHARE, levels=_MOST_LEVELS).probability

    with one_blas_thread():
        limit_state.update()
        nominal = probability(inputs, _NOMINAL_SIZE)
        correction = 1.0
        if nominal > 0 and failure.estimate > 0:
            correction = failure.estimate / nominal
        return np.minimum([correction * probability(laws, _PLAUSIBLE_SIZE) for laws in plausible], 1.0)

"""How much scarce measurements widen the answers: each figure is computed again under other plausible input laws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core import catalogue, plotting as plotting
from ...core.numeric import Array
from ...core.results import Estimate, Result, justified_digits, quantile_label
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..failure.classical.subset_levels import subset_simulation
from ..failure.limit_state.posterior import LimitState
from ..failure.problem import Problem
from ..failure.result import FailureResult
from ..propagation.result import Propagation

LAWS_NOT_WIDENED = catalogue.LAWS_NOT_WIDENED()
LAWS_AS_EXACT = catalogue.LAWS_TAKEN_AS_EXACT()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Widening(Result):
    """Each figure with the laws taken as known, and with their uncertainty added."""

    laws_known: dict[str, Estimate]
    laws_uncertain: dict[str, Estimate]

    def applied(self, result: Result) -> Result:
        """A propagation or a failure probability with the wider intervals; any other result as it is."""
        wide = self.laws_uncertain
        if isinstance(result, Propagation) and "mean" in wide:
            quantiles = {p: wide[quantile_label(p)] for p in result.quantiles}
            return replace(result, mean=wide["mean"], std=wide["std"], quantiles=quantiles)
        if isinstance(result, FailureResult) and np.isfinite(result.interval[0]):
            # Several sections may ask about the same event.
            label = next(
                k for k, own in self.laws_known.items() if own == result.figure and _failure_label(result) in k
            )
            return replace(result, interval=wide[label].interval)
        return result

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"The figures for {name} with the fitted laws taken as exact, and with their uncertainty added."

    def rows(self) -> dict[str, dict[str, Any]]:
        return {
            k: {"laws_known": known, "laws_uncertain": self.laws_uncertain[k]} for k, known in self.laws_known.items()
        }

    def draw(self, ax: Any) -> None:
        shares = {}
        for label, wide in self.laws_uncertain.items():
            if np.ptp(wide.interval) > 0:
                shares[label] = 1 - np.ptp(self.laws_known[label].interval) / np.ptp(wide.interval)
        plotting.bars(ax, {"": shares}, "share of the interval due to the data")


def _failure_label(failure: FailureResult) -> str:
    return f"probability {failure.side} {failure.threshold:.10g}"


def _widened(figure: Estimate, changes: Array) -> Estimate:
    """The figure's own interval and the spread of ``changes``, added in quadrature on each side."""
    low, high = np.quantile(changes, [0.025, 0.975])
    below, above = np.hypot(np.subtract(figure.interval, figure.estimate), [min(low, 0), max(high, 0)])
    return Estimate(figure.estimate, (figure.estimate - below, figure.estimate + above))


def widen(
    model: Callable[[Array], Array],
    inputs: Inputs,
    plausible: Sequence[Inputs],
    runs: tuple[Array, Array],
    propagation: Propagation | None,
    failures: Sequence[FailureResult],
    rng: np.random.Generator,
) -> Widening:
    """No run is made: moments come from ``model``, and probabilities from a kriging of the margin on ``runs``."""
    known, uncertain, notes = {}, {}, []
    if propagation is not None:
        Z, levels = normal_stream(len(inputs), rng)(4096), list(propagation.quantiles)
        # A few plausible laws have tails so heavy that their moments would be those of wild extrapolations.
        low, high = runs[0].min(axis=0), runs[0].max(axis=0)
        box = low - (high - low), high + (high - low)
        outputs = (model(np.clip(laws.at_normal(Z), *box)) for laws in [inputs, *plausible])
        values = np.array([[y.mean(), y.std(), *np.quantile(y, levels)] for y in outputs])
        known = {"mean": propagation.mean, "std": propagation.std}
        known |= {quantile_label(p): figure for p, figure in propagation.quantiles.items()}
        changes = (values[1:] - values[0])[np.isfinite(values[1:]).all(axis=1)]
        if len(changes) < len(plausible):
            notes.append(catalogue.UNDEFINED_UNDER_SOME_LAWS())
        uncertain = {
            label: _widened(figure, change) for (label, figure), change in zip(known.items(), changes.T) if len(change)
        }
    for failure in (failure for failure in failures if not failure.system):
        label, figure = _failure_label(failure), failure.figure
        label += f" ({sum(k.startswith(label) for k in known) + 1})" if label in known else ""
        probabilities = _probabilities(failure, inputs, plausible, runs, int(rng.integers(2**31)))
        low, high = np.quantile(probabilities, [0.025, 0.975])
        known[label] = figure
        uncertain[label] = Estimate(
            figure.estimate, (np.fmin(low, figure.interval[0]), np.fmax(high, figure.interval[1]))
        )
        if high > 3 * np.fmax(figure.interval[1], figure.estimate):
            notes.append(
                catalogue.WIDE_FOR_FEW_MEASUREMENTS(label=label, highest=justified_digits(uncertain[label])[2])
            )
    return Widening(laws_known={label: known[label] for label in uncertain}, laws_uncertain=uncertain, warnings=notes)


def _probabilities(
    failure: FailureResult, inputs: Inputs, plausible: Sequence[Inputs], runs: tuple[Array, Array], seed: int
) -> Array:
    problem = Problem(None, inputs, failure.threshold, failure.side, 0)
    problem.remember(inputs.to_normal(runs[0]), *runs)
    state = LimitState(problem, any_law=True)

    def probability(laws: Inputs, size: int) -> float:
        generator = np.random.default_rng(seed)
        return subset_simulation(
            lambda U: state.mean_at(laws.at_normal(U)), len(laws), size, generator, keep=0.2, levels=20
        ).probability

    with one_blas_thread():
        state.update()
        nominal = probability(inputs, 50_000)
        # The surrogate only supplies ratios to the estimate that the simulator checked.
        ratio = failure.estimate / nominal if nominal > 0 and failure.estimate > 0 else 1.0
        return np.minimum([ratio * probability(laws, 2000) for laws in plausible], 1.0)

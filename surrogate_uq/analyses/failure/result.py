"""The result that every failure method returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...core import catalogue, plotting as plotting
from ...core.codec import stored_as
from ...core.notes import Note, has_code
from ...core.numeric import Array
from ...core.results import Estimate, OneFigure, in_words, jsonable, listed

_RESTING_ON_SURROGATE = ("components", "threshold_curve", "derivatives")
_OPTIONAL = (*_RESTING_ON_SURROGATE, "system", "coarse_runs")  # fields that ``to_dict`` leaves out when they are None


class TracePoint(NamedTuple):
    """A point of the convergence plot is the estimate after so many runs."""

    runs: int
    estimate: float
    from_surrogate: bool


@stored_as("failure")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FailureResult(OneFigure):
    """This is a failure probability and how it was reached. Fields that a method does not have are None.

    ``cv`` is the estimate's coefficient of variation. ``contradictions`` counts the checked runs that fell on the other
    side of the threshold than the surrogate said.

    ``bracket`` is set when runs crashed: it holds the estimates with the crashes counted as safe and as failures, and
    ``estimate`` is then the second. ``components``, ``derivatives`` and ``threshold_curve`` rest on the surrogate,
    scaled to the estimate that the simulator checked.
    """

    cv: float
    method: str
    side: str
    threshold: float
    runs_by_stage: dict[str, int]
    stopped: str
    importance: dict[str, float] = field(default_factory=dict)
    surrogate_estimate: float | None = None
    effective_sample_size: float | None = None
    contradictions: int | None = None
    epsilon: float | None = None
    defensive_share: float | None = None
    n_crashed: int = 0
    bracket: tuple[float, float] | None = None
    design_point: dict[str, float] | None = None
    system: str | None = None  # "any" or "all"; ``side`` and ``threshold`` are then those of the deciding margin
    components: dict[str, float] | None = None  # each one's share of the failures
    threshold_curve: dict[str, Array] | None = None  # threshold, probability, low, high, and whether it was checked
    derivatives: dict[str, dict[str, Estimate]] | None = None  # of the probability, to each input's mean and std
    coarse_runs: int | None = None
    _stds: dict[str, float] | None = None  # the standard deviation of each input in ``derivatives``
    _convergence: Array | None = None  # a row for each TracePoint
    _runs: dict[str, Array] | None = None  # the two leading inputs, then the margin
    _epsilon_curve: Array | None = None  # rows of (ε, cv expected, cv with the surrogate three times less sure)

    @property
    def n_runs(self) -> int:
        return sum(self.runs_by_stage.values())

    @property
    def reliability_index(self) -> float:
        """The generalised reliability index is β = −Φ⁻¹(probability)."""
        return float(-special.ndtri(self.estimate))

    def to_dict(self) -> dict[str, Any]:
        """Return the result in strict JSON's types, with the threshold under the key "above" or "below"."""
        content: dict[str, Any] = {}
        if not self.system:
            content[self.side] = self.threshold
        content["n_runs"] = self.n_runs
        content["reliability_index"] = jsonable(self.reliability_index)

        unset = [name for name in _OPTIONAL if getattr(self, name) is None]
        for key, value in super().to_dict().items():
            if key not in ("side", "threshold", *unset):
                content[key] = value

        unchecked = [name for name in _RESTING_ON_SURROGATE if name in content]
        if unchecked:
            content["resting_on_surrogate"] = unchecked
        return content

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        """Return the answer in plain words."""
        event = self._event_in_words(name, unit)
        low, high = self.interval
        if self.estimate == 0 and np.isfinite(high):
            return f"No failure was seen: the probability that {event} is below {high:.2g}, with 95 % confidence."
        if np.isnan(low):
            return f"The probability that {event} is roughly {self.estimate:.2g} ({self.method.upper()}, no interval)."

        text = f"The probability that {event} is {in_words(self.figure)}"
        if self.method == "surrogate":
            text += ", from the surrogate alone"
        if has_code(self.warnings, catalogue.UNDECIDED_RUNS.code):
            text += ", counting the runs that cannot tell as failures"
        elif self.bracket and self.n_crashed:
            text += ", counting crashed runs as failures"
        if 0 < self.estimate < 0.1:
            one_in = float(f"{1 / self.estimate:.2g}")  # rounded to two digits
            text += f": about 1 in {one_in:,.0f}".replace(",", " ")
        return text + "."

    def _event_in_words(self, name: str, unit: str) -> str:
        """Return the clause that follows "the probability that"."""
        if self.system and self.components:
            if len(self.components) >= 4:
                return f"{self.system} of the {len(self.components)} components fail"
            conjunction = " or " if self.system == "any" else " and "
            return conjunction.join(self.components)
        event = f"{name} is {self.side} {self.threshold:.10g}"
        if unit:
            event += f" {unit}"
        return event

    def elasticities(self) -> dict[str, Estimate]:
        """Return by how many percent the probability falls when each input's standard deviation falls by 1 %."""
        stds = self._stds or {}
        elasticities = {}
        for name, derivatives in (self.derivatives or {}).items():
            derivative = derivatives["std"]
            scale = stds[name] / self.estimate
            low, high = derivative.interval
            elasticities[name] = Estimate(derivative.estimate * scale, (low * scale, high * scale))
        return elasticities

    def rows(self) -> dict[str, dict[str, Any]]:
        """Return the result as a table of one column, without the figures that this method does not have."""
        shown: dict[str, Any] = {
            "probability": self.figure,
            "coefficient of variation": self.cv,
            "reliability index": self.reliability_index,
            "method": self.method,
            "surrogate alone": self.surrogate_estimate,
        }
        if not np.isfinite(self.interval[0]):
            shown["probability"] = self.estimate
        if self.bracket:
            shown["crashes counted as safe"] = self.bracket[0]
        for stage, count in self.runs_by_stage.items():
            shown[f"runs: {stage}"] = count
        if self.n_crashed:
            shown["crashed runs"] = self.n_crashed
        shown["effective sample size"] = self.effective_sample_size
        shown["draws that contradicted the surrogate"] = self.contradictions
        shown["ε"] = self.epsilon
        shown["share of draws from the input law"] = self.defensive_share
        for name, value in (self.design_point or {}).items():
            shown[f"design point: {name}"] = value
        shown["coarse runs"] = self.coarse_runs
        for label, share in (self.components or {}).items():
            shown[f"share of {label} (surrogate)"] = round(share, 3)
        shown["stopped because"] = self.stopped
        return listed(shown)

    def plots(self) -> dict[str, Any]:
        """Return, by name, a function that draws on an axis for each plot that this result has."""
        plots = {"convergence": self.draw}
        if self.importance:
            plots["importance"] = self._draw_importance
        if self.threshold_curve:
            plots["threshold"] = self._draw_thresholds
        if self.derivatives:
            plots["tolerances"] = self._draw_elasticities
        if self._runs is not None:
            plots["runs"] = self._draw_runs
        if self._epsilon_curve is not None:
            plots["epsilon"] = self._draw_epsilon
        return plots

    def draw(self, ax: Any) -> None:
        """Draw the estimate against the number of runs, ending in the result and its interval."""
        trace = self._convergence
        if trace is None:
            trace = np.empty((0, 3))
        runs, estimates, from_surrogate = trace.T
        visible = estimates > 1e-3 * self.estimate  # far smaller ones would stretch a logarithmic axis
        for rows, style, colour, label in (
            (visible & (from_surrogate == 1), "o--", plotting.ORANGE, "surrogate alone"),
            (visible & (from_surrogate == 0), "-", plotting.BLUE, "sampling"),
        ):
            if rows.any():
                ax.plot(runs[rows], estimates[rows], style, color=colour, markersize=3, label=label)
        ax.plot([self.n_runs] * 2, self.interval, color="black", marker="_")
        ax.plot(self.n_runs, self.estimate, "D", color="black", markersize=4, label="result")
        ax.set(xlabel="runs", ylabel="probability")
        if self.interval[0] > 0 and estimates.max(initial=0) > 10 * self.estimate:
            ax.set_yscale("log")
        ax.legend(frameon=False)

    def _draw_importance(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.importance}, "share in driving failure")

    def _draw_elasticities(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.elasticities()}, "% less probability for 1 % less deviation")

    def _draw_thresholds(self, ax: Any) -> None:
        """Draw the probability against the threshold, and mark the one point that the simulator checked."""
        curve = self.threshold_curve
        assert curve is not None
        plotting.band(ax, curve["threshold"], curve["probability"], curve["low"], curve["high"], "from the surrogate")
        ax.plot(self.threshold, self.estimate, "D", color="black", markersize=4, label="checked on the simulator")
        ax.set(xlabel="threshold", ylabel="probability", yscale="log", ylim=(curve["probability"].min() / 3, None))
        ax.legend(frameon=False)

    def _draw_runs(self, ax: Any) -> None:
        """Draw the safe, failing and crashed runs in the plane of the two most important inputs."""
        assert self._runs is not None
        x_name, y_name, _ = self._runs
        x, y, margin = self._runs.values()
        for rows, marker, colour, label in (
            (margin >= 0, "o", plotting.BLUE, "safe"),
            (margin < 0, "^", plotting.RED, "failing"),
            (np.isnan(margin), "x", "black", "crashed"),
        ):
            if rows.any():
                ax.plot(x[rows], y[rows], marker, color=colour, markersize=4, alpha=0.65, label=label)
        ax.set(xlabel=plotting.literal(x_name), ylabel=plotting.literal(y_name))
        ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    def _draw_epsilon(self, ax: Any) -> None:
        """Draw the estimate's expected relative variance against the defence ε."""
        assert self._epsilon_curve is not None
        epsilon, expected_cv, sceptical_cv = self._epsilon_curve.T
        ax.loglog(epsilon, expected_cv**2, color=plotting.BLUE, label="if the surrogate is right")
        ax.loglog(epsilon, sceptical_cv**2, "--", color=plotting.ORANGE, label="if its error is 3 times larger")
        if self.epsilon:
            ax.axvline(self.epsilon, color=plotting.GREY, linewidth=0.8, label="ε used")
        least = expected_cv.min() ** 2
        most = sceptical_cv.max() ** 2
        ax.set(xlabel="ε", ylabel="relative variance expected", ylim=(least / 2, max(2 * most, 10 * least)))
        ax.legend(frameon=False)


def crash_warning(crashed: int, total: int, safe: float, failing: float, upper_end: float = 0.0) -> Note:
    """Return the warning that ``crashed`` of ``total`` runs crashed.

    ``safe`` and ``failing`` are the estimates with the crashes counted either way. The interval's ``upper_end`` is
    mentioned if it lies far above both.
    """
    beyond = ""
    if upper_end > 2 * failing:
        beyond = f" (or up to {upper_end:.2g}, as their extent is little known)"
    return catalogue.CRASHED_RUNS(crashed=crashed, total=total, safe=safe, failing=failing, beyond=beyond)

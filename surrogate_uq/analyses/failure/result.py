"""The result that every failure method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ...core import catalogue, plotting as plotting
from ...core.codec import stored_as
from ...core.notes import Note, has_code
from ...core.numeric import Array
from ...core.results import Estimate, OneFigure, in_words, jsonable, listed

_OPTIONAL = ("components", "threshold_curve", "derivatives", "system", "coarse_runs")


@stored_as("failure")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FailureResult(OneFigure):
    """A failure probability and how it was reached. Fields that a method does not have are None.

    ``bracket`` is set when runs crashed: the estimates with the crashes counted as safe and as failures.
    ``estimate`` is then the second. ``components``, ``derivatives`` and ``threshold_curve`` rest on the surrogate,
    scaled
    to the estimate that the simulator checked.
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
    _stds: dict[str, float] | None = None
    _convergence: Array | None = None  # rows of (runs, estimate, 1 if it is the surrogate's)
    _runs: dict[str, Array] | None = None  # the two leading inputs, then the margin
    _epsilon_curve: Array | None = None  # rows of (ε, cv expected, cv with the surrogate three times less sure)

    @property
    def n_runs(self) -> int:
        return sum(self.runs_by_stage.values())

    @property
    def reliability_index(self) -> float:
        return float(-special.ndtri(self.estimate))

    def to_dict(self) -> dict[str, Any]:
        left_out = ["side", "threshold", *(name for name in _OPTIONAL if getattr(self, name) is None)]
        rest = {key: value for key, value in super().to_dict().items() if key not in left_out}
        if unchecked := [name for name in _OPTIONAL[:3] if name in rest]:
            rest["resting_on_surrogate"] = unchecked
        return {
            **({} if self.system else {self.side: self.threshold}),
            "n_runs": self.n_runs,
            "reliability_index": jsonable(self.reliability_index),
            **rest,
        }

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        event = f"{name} is {self.side} {self.threshold:.10g}{' ' + unit if unit else ''}"
        if self.system and self.components:
            listed_events = f" {'or' if self.system == 'any' else 'and'} ".join(self.components)
            event = (
                listed_events
                if len(self.components) < 4
                else f"{self.system} of the {len(self.components)} components fail"
            )
        if self.estimate == 0 and np.isfinite(self.interval[1]):
            return (
                f"No failure was seen: the probability that {event} is below {self.interval[1]:.2g}, with 95 % "
                "confidence."
            )
        if np.isnan(self.interval[0]):
            return f"The probability that {event} is roughly {self.estimate:.2g} ({self.method.upper()}, no interval)."
        label = ", from the surrogate alone" if self.method == "surrogate" else ""
        label += self._crashes_in_words()
        sentence = f"The probability that {event} is {in_words(self.figure)}{label}"
        odds = (
            f": about 1 in {float(f'{1 / self.estimate:.2g}'):,.0f}".replace(",", " ")
            if 0 < self.estimate < 0.1
            else ""
        )
        return f"{sentence}{odds}."

    def elasticities(self) -> dict[str, Estimate]:
        """The share by which the probability falls when each input's deviation falls by 1 %, in percent."""
        scaled = (
            (name, slopes["std"], (self._stds or {})[name] / self.estimate)
            for name, slopes in (self.derivatives or {}).items()
        )
        return {
            name: Estimate(slope.estimate * k, (slope.interval[0] * k, slope.interval[1] * k))
            for name, slope, k in scaled
        }

    def _crashes_in_words(self) -> str:
        if has_code(self.warnings, catalogue.UNDECIDED_RUNS.code):
            return ", counting the runs that cannot tell as failures"
        return ", counting crashed runs as failures" if self.bracket and self.n_crashed else ""

    def rows(self) -> dict[str, dict[str, Any]]:
        with_interval = np.isfinite(self.interval[0])
        shown = {
            "probability": self.figure if with_interval else self.estimate,
            "coefficient of variation": self.cv,
            "reliability index": self.reliability_index,
            "method": self.method,
            "surrogate alone": self.surrogate_estimate,
            "crashes counted as safe": self.bracket and self.bracket[0],
            **{f"runs: {stage}": count for stage, count in self.runs_by_stage.items()},
            "crashed runs": self.n_crashed or None,
            "effective sample size": self.effective_sample_size,
            "draws that contradicted the surrogate": self.contradictions,
            "ε": self.epsilon,
            "share of draws from the input law": self.defensive_share,
            **{f"design point: {name}": x for name, x in (self.design_point or {}).items()},
            "coarse runs": self.coarse_runs,
            **{f"share of {label} (surrogate)": round(share, 3) for label, share in (self.components or {}).items()},
            "stopped because": self.stopped,
        }
        return listed(shown)

    def plots(self) -> dict[str, Any]:
        plots = {"convergence": self.draw}
        if self.importance:
            plots["importance"] = lambda ax: plotting.bars(ax, {"": self.importance}, "share in driving failure")
        if self.threshold_curve:
            plots["threshold"] = self._draw_thresholds
        if self.derivatives:
            plots["tolerances"] = lambda ax: plotting.bars(
                ax, {"": self.elasticities()}, "% less probability for 1 % less deviation"
            )
        if self._runs is not None:
            plots["runs"] = self._draw_runs
        if self._epsilon_curve is not None:
            plots["epsilon"] = self._draw_epsilon
        return plots

    def draw(self, ax: Any) -> None:
        trace = np.empty((0, 3)) if self._convergence is None else self._convergence
        for flag, style, colour, label in (
            (1, "o--", plotting.ORANGE, "surrogate alone"),
            (0, "-", plotting.BLUE, "sampling"),
        ):
            rows = trace[(trace[:, 2] == flag) & (trace[:, 1] > 1e-3 * self.estimate)]
            if len(rows):
                ax.plot(rows[:, 0], rows[:, 1], style, color=colour, markersize=3, label=label)
        ax.plot([self.n_runs] * 2, self.interval, color="black", marker="_")
        ax.plot(self.n_runs, self.estimate, "D", color="black", markersize=4, label="result")
        ax.set(xlabel="runs", ylabel="probability")
        if self.interval[0] > 0 and trace[:, 1].max(initial=0) > 10 * self.estimate:
            ax.set_yscale("log")
        ax.legend(frameon=False)

    def _draw_thresholds(self, ax: Any) -> None:
        assert self.threshold_curve is not None
        x, middle, low, high = (self.threshold_curve[key] for key in ("threshold", "probability", "low", "high"))
        plotting.band(ax, x, middle, low, high, "from the surrogate")
        ax.plot(self.threshold, self.estimate, "D", color="black", markersize=4, label="checked on the simulator")
        ax.set(
            xlabel="threshold",
            ylabel="probability",
            yscale="log",
            ylim=(self.threshold_curve["probability"].min() / 3, None),
        )
        ax.legend(frameon=False)

    def _draw_runs(self, ax: Any) -> None:
        assert self._runs is not None
        (across, x), (up, y), (_, margin) = self._runs.items()
        for rows, marker, colour, label in (
            (margin >= 0, "o", plotting.BLUE, "safe"),
            (margin < 0, "^", plotting.RED, "failing"),
            (np.isnan(margin), "x", "black", "crashed"),
        ):
            if rows.any():
                ax.plot(x[rows], y[rows], marker, color=colour, markersize=4, alpha=0.65, label=label)
        ax.set(xlabel=plotting.literal(across), ylabel=plotting.literal(up))
        ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    def _draw_epsilon(self, ax: Any) -> None:
        assert self._epsilon_curve is not None
        epsilon, expected, doubtful = self._epsilon_curve.T
        ax.loglog(epsilon, expected**2, color=plotting.BLUE, label="if the surrogate is right")
        ax.loglog(epsilon, doubtful**2, "--", color=plotting.ORANGE, label="if its error is 3 times larger")
        if self.epsilon:
            ax.axvline(self.epsilon, color=plotting.GREY, linewidth=0.8, label="ε used")
        least, most = expected.min() ** 2, doubtful.max() ** 2
        ax.set(xlabel="ε", ylabel="relative variance expected", ylim=(least / 2, max(2 * most, 10 * least)))
        ax.legend(frameon=False)


def crash_warning(crashed: int, total: int, safe: float, failing: float, most: float = 0.0) -> Note:
    beyond = f" (or up to {most:.2g}, as their extent is little known)" if most > 2 * failing else ""
    return catalogue.CRASHED_RUNS(crashed=crashed, total=total, safe=safe, failing=failing, beyond=beyond)

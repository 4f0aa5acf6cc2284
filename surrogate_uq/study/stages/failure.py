"""The section [[failure]]: the probability that an output passes a threshold, or that a system of outputs fails.

A *censored* run is one whose curve ended before the event that the output times, so that its value is only a bound.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...analyses.failure.api import failure_probability
from ...analyses.failure.classical.sampling import check_proposal
from ...analyses.failure.methods import METHODS, check_options, check_system
from ...analyses.failure.result import FailureResult
from ...analyses.samples.widening import LAWS_AS_EXACT, LAWS_NOT_WIDENED
from ...core import catalogue
from ...core.errors import located, require, require_choice
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Result
from ...inputs.joint import Inputs
from ...simulators.campaign import MANUAL
from ...simulators.run_table import RunTable
from ...surrogates.base import Surrogate
from ...surrogates.common.runs import Runs
from ...surrogates.common.trained import NOTABLE_SHARE
from ..context import Context, Level, Source
from ..file.schema import Count, parse
from ..file.study import Study
from ..results.presentation import HOW_LIKELY_FAILURE_IS, Presentation
from ..steps import fitted_surrogate
from .base import Stage, require_simulator
from .data import DataUncertaintyStage
from .events import Component, ComponentList, FailureEvent
from .resumable import resumable

_MANUAL_BATCHES = 5  # the budget of a simulator that is run by hand is split into about so many round trips
_MOST_STORED_POINTS = 10_000  # a larger Monte Carlo sample of a formula is not worth keeping as runs
_LEAST_RUNS_FOR_SURROGATE = 5
_MOST_COARSE_COST = 0.5  # of a full run; a dearer coarse code is not run. This is a rule of thumb


class FailureStage(Stage):
    """A failure probability. The event is one of ``above`` and ``below``, or a system listed in ``any`` or ``all``.

    The keys from ``budget`` on are the arguments of ``failure_probability``.
    """

    # These fields become the settings that ``resumable`` digests, so their order seeds the analysis's random stream.
    above: float | None = None
    below: float | None = None
    any: ComponentList | None = None
    all: ComponentList | None = None
    budget: Annotated[int, Field(ge=0, le=10**9)] = 300
    method: str = "defensive"  # importance sampling, aimed by a surrogate, with some draws from the laws themselves
    target_cv: Annotated[float, Field(ge=0, lt=1)] | None = None
    batch: Count | None = None
    epsilon: Annotated[float, Field(ge=0)] | None = None
    density: str | None = None
    control_variate: bool | None = None
    proposal: dict[str, Any] | None = None

    label = "failure"
    many = True
    takes_curves = True
    presentation = {
        "failures": Presentation(
            title="Failure probability",
            question=HOW_LIKELY_FAILURE_IS,
            captions={
                "convergence": "Convergence",
                "importance": "What drives failure",
                "threshold": "Other thresholds, from the surrogate",
                "tolerances": "Which tolerance to tighten, from the surrogate",
                "runs": "Runs around the limit state",
                "epsilon": "Variance against the defence ε",
            },
        )
    }

    # Reading the section

    def _listed_components(self) -> list[Component]:
        """Return the components under the key any or all. A plain threshold has none."""
        entries = self.any or self.all or []
        return [parse(Component, entry, f"component {number}") for number, entry in enumerate(entries, 1)]

    def _plain_threshold(self, output: str) -> Component:
        """Return the section's own key above or below, as a threshold on this output."""
        return Component(output=output, above=self.above, below=self.below)

    def _event(self, study: Study, output: str) -> FailureEvent:
        """Return the event to analyse.

        For the default method, an output whose formula is the max or the min of other outputs becomes a system of
        those. The formula has a kink where they cross, so each of them is easier to learn on its own.
        """
        if listed := self._listed_components():
            return FailureEvent(listed, "any" if self.any else "all")

        formula = study.outputs.formulas.get(output)
        if formula is not None and formula.extreme_of and self.method == "defensive":
            function, arguments = formula.extreme_of
            if set(arguments) <= set(study.outputs.names):
                components = [self._plain_threshold(name) for name in dict.fromkeys(arguments)]
                one_is_enough = (function, components[0].side) in (("max", "above"), ("min", "below"))
                return FailureEvent(components, "any" if one_is_enough else "all")
        return FailureEvent([self._plain_threshold(output)])

    def _method_options(self, study: Study) -> dict[str, Any]:
        """Return those arguments of ``failure_probability`` that only some methods take."""
        options = self.model_dump(
            include={"target_cv", "batch", "epsilon", "density", "control_variate"}, exclude_none=True
        )
        if study.code == MANUAL and self.method == "defensive":
            options.setdefault("batch", max(self.budget // _MANUAL_BATCHES, 2))
        if self.proposal is not None:
            with located("proposal"):
                for name in self.proposal:
                    require_choice("input", name, study.inputs.names)
                options["proposal"] = Inputs.from_dict(study.inputs.laws | self.proposal, study.inputs.copula)
        return options

    def outputs(self, study: Study) -> list[str]:
        """Return the output under which the result is filed. For a system it is that of the first component."""
        components = self._listed_components()
        if not components:
            return super().outputs(study)
        for component in components:
            require_choice("output", component.output, study.outputs.names)
        return [components[0].output]

    def check(self, study: Study) -> None:
        require(
            len(self.outputs(study)) == 1,
            f"say which output with the key output, one of: {', '.join(study.outputs.names)}.",
        )
        given = self.model_dump(include={"above", "below", "any", "all"}, exclude_none=True)
        require(len(given) == 1, "give exactly one threshold: above or below; or a list of them, in any or all.")
        if components := self._listed_components():
            self._check_components(components)

        options = self._method_options(study)
        check_options(self.method, self.budget, study.inputs, options)
        if self.method == "importance":
            check_proposal(options.get("proposal"), study.inputs)
        if self.method != "defensive":  # that one can answer from a table's runs alone
            require_simulator(study)
        require(
            study.can_run or not study.inputs.decisions,
            "the table has no runs at the design that will be chosen. Make this a constraint under [optimize], which "
            "gives its probability.",
        )

    def _check_components(self, components: list[Component]) -> None:
        """Refuse a system that is badly stated, or that the method cannot analyse."""
        require(self.output is None, "each component names its own output. Remove the key output.")
        check_system(self.method)
        for number, component in enumerate(components, 1):
            require(component.has_one_threshold, f"component {number}: give exactly one threshold: above or below.")
        distinct = {(component.output, component.above, component.below) for component in components}
        require(len(distinct) == len(components), "a component is listed twice.")

    @property
    def takes_differences(self) -> bool:
        return self.method in ("form", "sorm", "form_importance")

    def most_runs(self, study: Study) -> int:
        if study.can_run:
            return self.budget
        return 0

    # Making the analysis

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        """Return the probability from the runs already made. No budget goes to laws that the posterior supersedes."""
        study = context.study
        event = self._event(study, output)
        table = context.runs()
        runs = (table.X, _compared_values(event, table, study))
        result = failure_probability(None, context.inputs, runs=runs, rng=study.rng("failure"), **event.keywords())
        return {"failures": self._as_asked(result, output)}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        event = self._event(context.study, output)
        result = self._probability(context, output, event)
        if event.system is None:
            result = _without_numerical_error(result, context, output, event)
        result = _with_censoring_named(result, context.runs(), event)
        if context.optimum:  # the runs at other designs were never meant for these laws
            result = replace(result, warnings=[note for note in result.warnings if note.code != "impossible_runs"])
        return {"failures": result.warned(*self._scarce_data_notes(context, output))}

    def _probability(self, context: Context, output: str, event: FailureEvent) -> FailureResult:
        """Estimate the probability. If that costs runs, it is done so that it can be resumed, and is paid for once."""
        study = context.study
        _, options_taken = METHODS[self.method]
        uses_earlier_runs = "runs" in options_taken
        purpose = self._purpose(output, event)

        def view(table: RunTable) -> Array:
            return _compared_values(event, table, study)

        options = self.model_dump(include={"budget", "method"}) | self._method_options(study) | event.keywords()
        level = _cheap_level(context)
        if level and self.method == "defensive" and self.budget:
            options["cheaper"] = (lambda X: view(level.made(X, purpose)), level.cost)

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> FailureResult:
            start: Surrogate | tuple[Array, Array] | None = None
            if uses_earlier_runs and event.system is None:
                will_buy_runs = simulator is not None and self.budget > 0
                start = _better_informed_surrogate(context, output, runs, will_buy_runs) or runs
            elif uses_earlier_runs:
                start = runs
            result = failure_probability(simulator, study.inputs, runs=start, rng=rng, **options)
            return self._as_asked(result, output)

        stored = uses_earlier_runs or self.budget <= _MOST_STORED_POINTS
        simulator = context.viewed(event.outputs, event.values, purpose, stored=stored)
        if self.most_runs(study) and simulator.costly:
            # ``subject`` names what is analysed, and ``purpose`` its runs. New ``settings`` make it another analysis.
            # New ``choices`` change which runs it asks for, but leave a finished result standing.
            subject = purpose if self._listed_components() else output
            settings = self.model_dump(exclude={"output", "batch"}, exclude_none=True)
            choices = [options.get("batch"), level and level.cost]
            return resumable(context, subject, purpose, settings, analysis, view, choices)

        # A calibration's own runs lie where the posterior is, so they are needed too.
        table = context.runs() if context.calibration else context.design
        return analysis(simulator if study.can_run else None, (table.X, view(table)), study.rng("failure"))

    def _purpose(self, output: str, event: FailureEvent) -> str:
        """Return the name under which the analysis's runs are listed, such as "y above 3" or "any of y, z"."""
        if self._listed_components():
            return f"{event.system} of {', '.join(event.outputs)}"
        asked = self._plain_threshold(output)
        return f"{output} {asked.side} {asked.threshold:.10g}"

    def _as_asked(self, result: FailureResult, output: str) -> FailureResult:
        """Return the result in the section's own terms, even if a formula was analysed as a system."""
        if self._listed_components():
            return result
        asked = self._plain_threshold(output)
        return replace(result, system=None, side=asked.side, threshold=asked.threshold)

    def _scarce_data_notes(self, context: Context, output: str) -> list[Note]:
        """Return a warning if the interval takes as exact some laws that rest on few measurements.

        The warning says whether another stage gives a wider interval. None does for a curve or a listed system. There
        is no warning for a number if the study file has turned that stage off.
        """
        study = context.study
        if not study.learnt.uncertain:
            return []
        if DataUncertaintyStage.label in context.asked[output]:
            if self._listed_components():
                return [LAWS_NOT_WIDENED]
            return [LAWS_AS_EXACT]  # that stage gives the wider interval
        if study.outputs.is_curve(output):
            return [LAWS_NOT_WIDENED]
        return []  # the study file has turned that stage off


def _compared_values(event: FailureEvent, table: RunTable, study: Study) -> Array:
    """Return the values of the runs that the event compares with its thresholds.

    A curve is reduced to its peaks. A censored value that may lie on either side of a threshold becomes NaN.
    """
    return event.values(table.deciding(event.thresholds).with_peaks(study.outputs.grids))


def _cheap_level(context: Context) -> Level | None:
    """Return the first coarse code that can make new runs, and whose cost is known to be low enough."""
    for level in context.levels:
        if level.campaign and 0 < level.cost < _MOST_COARSE_COST:
            return level
    return None


def _better_informed_surrogate(
    context: Context, output: str, runs: tuple[Array, Array], will_buy_runs: bool
) -> Surrogate | None:
    """Return a surrogate of the earlier runs if the study knows more than their values, and otherwise None.

    It may know their derivatives, coarse runs, or that the simulator is noisy. An analysis that buys runs finds the
    noise and runs a coarse code for itself. The output must be a number, and none of the runs may have crashed.
    """
    X, y = runs
    # Find the table that X came from, since it has the derivatives: the first of all the runs, or else the design.
    table = context.runs()[: len(X)]
    if not np.array_equal(table.X, X):
        table = context.design
    coarse = tuple(context.coarse_runs(output, tables_only=will_buy_runs))
    knows_more = output in table.gradients or coarse or (context.stochastic and not will_buy_runs)
    if not knows_more:
        return None
    if y.ndim > 1 or len(table) != len(X) or np.isnan(y).any() or len(X) < _LEAST_RUNS_FOR_SURROGATE:
        return None
    known = Runs(X, y, gradients=table.gradients.get(output), stochastic=bool(context.stochastic), cheaper=coarse)
    return context.unfitted(output).fit_runs(known)


def _without_numerical_error(
    result: FailureResult, context: Context, output: str, event: FailureEvent
) -> FailureResult:
    """Return a surrogate's probability in place of ``result``, if the runs' stated numerical error is notable.

    A count of failing runs would take that error for physical scatter, whereas a surrogate smooths it away. It is
    fitted to all the runs, among them those that the analysis has just put near the threshold.
    """
    runs = context.runs()
    if runs.numerical_error(output, context.study.outputs, context.inputs.columns) is None:
        return result
    surrogate = fitted_surrogate(context, output, runs)
    if surrogate.trained_.numerical_share <= NOTABLE_SHARE:
        return result
    smoothed = failure_probability(surrogate, context.inputs, rng=context.study.rng("failure"), **event.keywords())
    notes = list(smoothed.warnings)
    if result.n_runs:  # those runs have checked the surrogate near the threshold
        notes = [note for note in notes if note.code != "unchecked_probability"]
    return replace(smoothed, runs_by_stage=result.runs_by_stage, stopped=result.stopped, warnings=notes)


def _with_censoring_named(result: FailureResult, runs: RunTable, event: FailureEvent) -> FailureResult:
    """Return the result with its warning of crashes reworded, if some of those runs were only censored.

    The analysis sees NaN for a censored run that may lie on either side of a threshold, and takes it for a crash.
    """
    decided = runs.deciding(event.thresholds)
    some_are_undecided = any(
        np.any(np.isnan(decided.outputs[name]) != np.isnan(runs.outputs[name])) for name in event.outputs
    )
    if not some_are_undecided or result.bracket is None:
        return result
    if_safe, if_failing = result.bracket
    others = [note for note in result.warnings if note.code != "crashed_runs"]
    return replace(result, warnings=[*others, catalogue.UNDECIDED_RUNS(safe=if_safe, failing=if_failing)])

"""The analyses whose second stage runs on the true simulator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...analyses.failure.api import METHODS, check_options, check_system, failure_probability
from ...analyses.failure.classical.sampling import check_proposal
from ...analyses.failure.defensive.expectation import expectation
from ...analyses.failure.result import FailureResult
from ...analyses.samples.widening import LAWS_AS_EXACT, LAWS_NOT_WIDENED
from ...core import catalogue
from ...core.errors import located, require, require_choice
from ...core.numeric import Array
from ...core.results import Result
from ...inputs.joint import Inputs
from ...simulators.campaign import MANUAL
from ...simulators.run_table import RunTable
from ...surrogates.base import Surrogate
from ...surrogates.common.runs import Runs
from ...surrogates.common.trained import NOTABLE_SHARE
from ..context import Context, Source
from ..file.schema import Count, Section, parse
from ..file.study import Study
from ..results.presentation import HOW_LIKELY_FAILURE_IS, WHAT_IT_DOES, Presentation
from ..steps import fitted_surrogate
from .base import Stage, require_simulator
from .data import DataUncertaintyStage
from .resumable import resumable

_LEAST_INFORMED = 5  # runs
NotNegative = Annotated[float, Field(ge=0)]


class Component(Section):
    output: str
    above: float | None = None
    below: float | None = None


class FailureStage(Stage):
    above: float | None = None
    below: float | None = None
    any: Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None
    all: Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None
    budget: Annotated[int, Field(ge=0, le=10**9)] = 300
    method: str = "defensive"
    target_cv: Annotated[float, Field(ge=0, lt=1)] | None = None
    batch: Count | None = None
    epsilon: NotNegative | None = None
    density: str | None = None
    control_variate: bool | None = None
    proposal: dict[str, Any] | None = None

    many, takes_curves, label = True, True, "failure"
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

    def _options(self, study: Study) -> dict[str, Any]:
        options = self.model_dump(
            include={"target_cv", "batch", "epsilon", "density", "control_variate"}, exclude_none=True
        )
        if study.code == MANUAL and self.method == "defensive":  # each batch is a round trip for the user
            options.setdefault("batch", max(self.budget // 5, 2))
        if self.proposal is not None:
            with located("proposal"):
                for name in self.proposal:
                    require_choice("input", name, study.inputs.names)
                options["proposal"] = Inputs.from_dict(study.inputs.laws | self.proposal, study.inputs.copula)
        return options

    def _components(self) -> list[Component]:
        return [parse(Component, entry, f"component {k}") for k, entry in enumerate(self.any or self.all or [], 1)]

    def outputs(self, study: Study) -> list[str]:
        """A system's result is filed under its first component's output."""
        for part in self._components():
            require_choice("output", part.output, study.outputs.names)
        return [part.output for part in self._components()[:1]] or super().outputs(study)

    def check(self, study: Study) -> None:
        require(
            len(self.outputs(study)) == 1,
            f"say which output with the key output, one of: {', '.join(study.outputs.names)}.",
        )
        given = self.model_dump(include={"above", "below", "any", "all"}, exclude_none=True)
        require(len(given) == 1, "give exactly one threshold: above or below; or a list of them, in any or all.")
        require(
            not self._components() or self.output is None, "each component names its own output. Remove the key output."
        )
        if self._components():
            check_system(self.method)
        for k, part in enumerate(self._components(), 1):
            require(
                (part.above is None) != (part.below is None),
                f"component {k}: give exactly one threshold: above or below.",
            )
        distinct = {(part.output, part.above, part.below) for part in self._components()}
        require(len(distinct) == len(self._components()), "a component is listed twice.")
        options = self._options(study)
        check_options(self.method, self.budget, study.inputs, options)
        if self.method == "importance":
            check_proposal(options.get("proposal"), study.inputs)
        if self.method != "defensive":
            require_simulator(study)
        require(
            study.can_run or not study.inputs.decisions,
            "the table has no runs at the design that will be chosen. Make this a constraint under [optimize], which "
            "gives its probability.",
        )

    @property
    def takes_differences(self) -> bool:
        return self.method in ("form", "sorm", "form_importance")

    def most_runs(self, study: Study) -> int:
        return self.budget * study.can_run

    def _event(self, study: Study, output: str) -> tuple[dict[str, Any], Callable[[Mapping[str, Array]], Array]]:
        """The keywords that state the event, and its outputs from a table's. A maximum of outputs is a system too."""
        parts, kind, threshold = (
            self._components(),
            "any" if self.any else "all",
            self.model_dump(include={"above", "below"}),
        )
        extreme = study.outputs.formulas[output].extreme_of if output in study.outputs.formulas else None
        if not parts and extreme and self.method == "defensive" and set(extreme[1]) <= set(study.outputs.names):
            parts = [Component(output=name, **threshold) for name in dict.fromkeys(extreme[1])]
            kind = "any" if (extreme[0] == "max") == (self.below is None) else "all"
        if not parts:
            return threshold, lambda columns: columns[output]

        def worst(columns: Mapping[str, Array]) -> Array:
            values = (
                columns[part.output] if columns[part.output].ndim > 1 else columns[part.output][:, None]
                for part in parts
            )
            return np.column_stack(
                [y.max(axis=1) if part.below is None else y.min(axis=1) for part, y in zip(parts, values)]
            )

        sides = {side: [getattr(part, side) for part in parts] for side in threshold}
        return sides | {"system": kind, "names": [part.output for part in parts]}, worst

    def _thresholds(self, study: Study, output: str) -> list[tuple[str, float]]:
        """Each output of the event, with its threshold."""
        event = self._event(study, output)[0]
        names = event.get("names", [output])
        pairs = (zip(names, np.atleast_1d(event[side])) for side in ("above", "below"))
        return [(name, threshold) for pair in pairs for name, threshold in pair if threshold is not None]

    def _named(self, result: FailureResult) -> FailureResult:
        """A formula's system keeps the threshold that was asked for."""
        side = "above" if self.below is None else "below"
        return result if self._components() else replace(result, system=None, side=side, threshold=getattr(self, side))

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        """From the runs alone: no budget goes to a law that is superseded."""
        table, (event, seen) = context.runs(), self._event(context.study, output)
        table = table.deciding(self._thresholds(context.study, output))
        runs = table.X, seen(table.with_peaks(context.study.outputs.grids))
        return {
            "failures": self._named(
                failure_probability(None, context.inputs, runs=runs, rng=context.study.rng("failure"), **event)
            )
        }

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study, adaptive, (event, seen) = (
            context.study,
            "runs" in METHODS[self.method][1],
            self._event(context.study, output),
        )
        side = "above" if self.below is None else "below"
        stage = (
            f"{event['system']} of {', '.join(event['names'])}"
            if self._components()
            else f"{output} {side} {getattr(self, side):.10g}"
        )
        options = self.model_dump(include={"budget", "method"}) | self._options(study) | event

        thresholds = self._thresholds(study, output)

        def view(table: RunTable) -> Array:
            return seen(table.deciding(thresholds).with_peaks(study.outputs.grids))

        level = next((level for level in context.levels if level.campaign and 0 < level.cost < 0.5), None)
        if level and self.method == "defensive" and self.budget:
            options["cheaper"] = lambda X: view(level.made(X, stage)), level.cost

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Result:
            start = runs if adaptive else None
            if adaptive and "system" not in event:
                start = _informed(context, output, runs, simulator is not None and self.budget > 0) or start
            return self._named(failure_probability(simulator, study.inputs, runs=start, rng=rng, **options))

        # A million Monte Carlo points of a formula are not worth storing.
        simulator = context.viewed(event.get("names", [output]), seen, stage, stored=adaptive or self.budget <= 10_000)
        if not self.most_runs(study) or not simulator.costly:
            table = context.runs() if context.calibration else context.design
            result = analysis(simulator if study.can_run else None, (table.X, view(table)), study.rng("failure"))
        else:
            settings = self.model_dump(exclude={"output", "batch"}, exclude_none=True)
            result = resumable(
                context,
                stage if self._components() else output,
                stage,
                settings,
                analysis,
                view,
                choices=[options.get("batch"), level and level.cost],
            )
        if "system" not in event:
            result = _without_numerical_error(result, context, output, event)
        result = with_censoring_named(result, context.runs(), thresholds)
        if context.optimum:  # the runs at other designs were never meant for these laws
            result = replace(result, warnings=[note for note in result.warnings if note.code != "impossible_runs"])
        if not study.learnt.uncertain or DataUncertaintyStage.label not in context.asked[output]:
            return {
                "failures": result.warned(LAWS_NOT_WIDENED)
                if study.learnt.uncertain and study.outputs.is_curve(output)
                else result
            }
        return {"failures": result.warned(LAWS_NOT_WIDENED if self._components() else LAWS_AS_EXACT)}


def _without_numerical_error(result: Any, context: Context, output: str, event: dict[str, Any]) -> Any:
    """A count of failing runs takes their numerical error for scatter. If that matters, a surrogate answers instead.

    It is fitted to all the runs, among them those that the analysis has just put near the threshold.
    """
    runs = context.runs()
    if runs.numerical_error(output, context.study.outputs, context.inputs.columns) is None:
        return result
    surrogate = fitted_surrogate(context, output, runs)
    if surrogate.trained_.numerical_share <= NOTABLE_SHARE:
        return result
    smoothed = failure_probability(surrogate, context.inputs, rng=context.study.rng("failure"), **event)
    notes = [note for note in smoothed.warnings if note.code != "unchecked_probability" or not result.n_runs]
    return replace(smoothed, runs_by_stage=result.runs_by_stage, stopped=result.stopped, warnings=notes)


def with_censoring_named(result: Any, runs: RunTable, thresholds: list[tuple[str, float]]) -> Any:
    """The analysis takes a censored run that tells nothing for a crash. Its warning is put right."""
    decided = runs.deciding(thresholds)
    undecided = any(np.any(np.isnan(decided.outputs[name]) != np.isnan(runs.outputs[name])) for name, _ in thresholds)
    if not undecided or result.bracket is None:
        return result
    others = [note for note in result.warnings if note.code != "crashed_runs"]
    return replace(
        result, warnings=[*others, catalogue.UNDECIDED_RUNS(safe=result.bracket[0], failing=result.bracket[1])]
    )


def _informed(context: Context, output: str, runs: tuple[Array, Array], buying: bool) -> Surrogate | None:
    """A surrogate of the earlier runs, if there is more to know than their values and none of them crashed."""
    X, y = runs
    table = context.runs()
    table = table[: len(X)] if np.array_equal(table.X[: len(X)], X) else context.design
    coarse = tuple(context.coarse_runs(output, tables_only=buying))
    knows_more = output in table.gradients or coarse or (context.stochastic and not buying)
    if not knows_more or y.ndim > 1 or len(table) != len(X) or np.isnan(y).any() or len(X) < _LEAST_INFORMED:
        return None
    known = Runs(X, y, gradients=table.gradients.get(output), stochastic=bool(context.stochastic), cheaper=coarse)
    return context.unfitted(output).fit_runs(known)


class ExpectationStage(Stage):
    budget: Annotated[int, Field(ge=10, le=10**7)] = 100
    epsilon: NotNegative | None = None

    label = "expectation"
    presentation = {"expectation": Presentation(question=WHAT_IT_DOES)}

    def check(self, study: Study) -> None:
        require_simulator(study)

    def most_runs(self, study: Study) -> int:
        return self.budget * len(self.outputs(study))

    def run(self, context: Context, output: str) -> dict[str, Result]:
        def analysis(simulator: Source, runs: tuple[Array, Array], rng: np.random.Generator) -> Result:
            return expectation(simulator, context.inputs, budget=self.budget, runs=runs, epsilon=self.epsilon, rng=rng)

        stage, settings = f"mean of {output}", ["expectation", self.budget, self.epsilon]
        simulator = context.simulator(output, stage)
        if not simulator.costly:
            return {
                "expectation": analysis(
                    simulator, (context.design.X, context.design.outputs[output]), context.study.rng(settings)
                )
            }
        return {"expectation": resumable(context, output, stage, settings, analysis)}

"""Choosing the design, which comes before the other analyses and gives them their laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...analyses.failure.problem import Event
from ...analyses.optimization.api import check_budget, check_target
from ...analyses.optimization.constraints import Requirement
from ...analyses.optimization.objective import Goal, Objective, OfDecisions, checked_statistic
from ...analyses.optimization.optimizer import Optimizer
from ...analyses.optimization.result import Optimum
from ...analyses.optimization.rules import Rules
from ...analyses.optimization.space import Space
from ...core.errors import located, require, require_choice
from ...core.numeric import Array
from ...inputs.columns import in_words
from ...simulators.campaign import MANUAL
from ...simulators.coupling.formula import Formula
from ...simulators.run_table import RunTable
from ..context import Context, Source
from ..file.schema import Count, Fraction, Section, parse
from ..file.study import Study
from .failure import Component
from .resumable import resumable

STAGE = "optimize"
_TRIED_DESIGNS = 32


class _Probability(Section):
    output: str | None = None
    above: float | None = None
    below: float | None = None
    any: Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None
    all: Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None
    probability: Fraction

    def components(self) -> list[Component]:
        given = [bool(self.output), bool(self.any), bool(self.all)]
        require(sum(given) == 1, "give one of output, any, all and formula.")
        own = self.model_dump(include={"output", "above", "below"}, exclude_none=True)
        require(self.output or not own, "each component has its own threshold. Remove above or below.")
        parts = [parse(Component, entry, "component") for entry in self.any or self.all or [own]]
        require(all((p.above is None) != (p.below is None) for p in parts), "give one threshold: above or below.")
        return parts


class _Limit(Section):
    formula: str
    at_least: float | None = None
    at_most: float | None = None
    equals: float | None = None


@dataclass(frozen=True)
class _Problem:
    goal: Goal
    requirements: list[Requirement]
    limits: list[OfDecisions]
    columns: list[tuple[str, str]]  # each an output, and the side on which a curve's extreme is taken


class OptimizeSection(Section):
    minimize: str | None = None
    maximize: str | None = None
    statistic: Any = "mean"
    subject_to: list[dict[str, Any]] = []
    budget: Annotated[int, Field(ge=0, le=10**5)] = 200
    batch: Count | None = None

    def most_runs(self, study: Study) -> int:
        return self.budget * study.can_run

    def problem(self, study: Study) -> _Problem:
        """Checked, as far as can be without a run."""
        with located(STAGE):
            space = Space(study.inputs)
            columns: list[tuple[str, str]] = []
            goal, requirements, limits = self._goal(study, columns), [], []
            for number, entry in enumerate(self.subject_to, 1):
                place = f"subject_to #{number}"
                section = parse(_Limit, entry, place) if "formula" in entry else parse(_Probability, entry, place)
                with located(place):
                    if isinstance(section, _Limit):
                        limits += _limits(section, study)
                    else:
                        requirements.append(_requirement(section, study, columns))
            _try_formulas(space, goal, limits)
            labels = [requirement.label for requirement in requirements]
            require(len(set(labels)) == len(labels), "a constraint is listed twice.")
            check_budget(self.most_runs(study), requirements)
            require(self.most_runs(study) or len(study.table), "with no budget there must be a table under [design].")
        return _Problem(goal, requirements, limits, columns)

    def _goal(self, study: Study, columns: list[tuple[str, str]]) -> Goal:
        require((self.minimize is None) != (self.maximize is None), "give exactly one of minimize and maximize.")
        name, sign = self.minimize or self.maximize or "", 1 if self.maximize is None else -1
        statistic = checked_statistic(self.statistic)
        if name not in study.outputs.names:
            require(self.statistic == "mean", "statistic goes with an output, not with a formula of the decisions.")
            if name.isidentifier():
                require_choice("output or decision", name, [*study.outputs.names, *study.inputs.decisions])
            return Goal(of_decisions=_of_decisions(name, study), sign=sign, label=name)
        require(not study.outputs.is_curve(name), f'{name} is a curve. Derive a number, as with reduce = "max".')
        if not study.is_free(name):
            columns.append((name, ""))
            return Goal(column=0, statistic=statistic, sign=sign, label=name)

        def formula(X: Array) -> Array:
            unknown = dict.fromkeys(study.outputs.names, np.full(len(X), np.nan))
            return study.outputs.computed(study.inputs.columns.labelled(X) | unknown)[name]

        return Goal(of_inputs=formula, statistic=statistic, sign=sign, label=name)

    def run(self, context: Context) -> Optimum:
        study, problem = context.study, self.problem(context.study)
        batch = self.batch or (max(self.budget // 8, 2) if study.code == MANUAL else None)

        events = [event for requirement in problem.requirements for event in requirement.events]
        thresholds = [(problem.columns[event.column][0], event.threshold) for event in events]

        def view(table: RunTable) -> Array:
            outputs = table.deciding(thresholds).with_peaks(study.outputs.grids)
            found = [_extreme(outputs[name], side) for name, side in problem.columns]
            return np.column_stack(found or [np.zeros(len(table))])

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Optimum:
            limits: Sequence[OfDecisions] = problem.limits
            optimizer = Optimizer(
                study.inputs, problem.goal, problem.requirements, limits, simulator, runs, context.stochastic, rng
            )
            found = optimizer.solve(self.most_runs(study), batch)
            if not study.learnt.uncertain or not found.failures:
                return found
            return found.given_few_measurements(optimizer.under_other_laws(found, study.plausible_laws))

        if not study.can_run:  # otherwise its runs are recorded, so that later ones do not move the design
            runs = context.runs()
            return analysis(None, (runs.X, view(runs)), study.rng(STAGE))
        formulas = {name: formula.text for name, formula in study.outputs.formulas.items() if study.is_free(name)}
        choices = {name: study.inputs[name].spec for name in study.inputs.decisions}
        settings = [STAGE, self.model_dump(exclude={"batch"}), choices, formulas if problem.goal.of_inputs else {}]
        return resumable(context, f" {STAGE}", STAGE, settings, analysis, view, batch)


def _try_formulas(space: Space, goal: Goal, limits: Sequence[OfDecisions]) -> None:
    """On some designs, so that rules which none obeys, or a formula with no finite value, are refused before a run."""
    rules = Rules(space, limits)
    require(
        len(rules.pool),
        f"no design was found that obeys all the rules under subject_to. The nearest is "
        f"{in_words(space.named(rules.least_broken()))}. Loosen a rule, or widen the choices.",
    )
    if goal.column is None:
        Objective(goal, space, np.random.default_rng(0))(rules.pool[:_TRIED_DESIGNS])


def _extreme(y: Array, side: str) -> Array:
    return y if y.ndim == 1 else y.max(axis=1) if side == "above" else y.min(axis=1)


def _of_decisions(text: str, study: Study) -> OfDecisions:
    inputs = study.inputs
    constants = dict(inputs.columns.constants)
    formula = Formula(text, inputs.names, inputs.columns.levels)
    for name in sorted(formula.used - {*inputs.decisions, *constants}):
        require(
            False, f"{name} is random, not a decision. Put this formula under [outputs], and name that output here."
        )
    return lambda design: float(np.ravel(formula({k: np.array([v]) for k, v in (constants | design).items()}))[0])


def _limits(section: _Limit, study: Study) -> list[OfDecisions]:
    least, most, value = section.at_least, section.at_most, _of_decisions(section.formula, study)
    if section.equals is not None:
        require(least is None and most is None, "equals goes without at_least and at_most.")
        least = most = section.equals
    require(least is not None or most is not None, "a formula needs at_least, at_most or equals.")
    require(least is None or most is None or least <= most, "at_least must not be above at_most.")
    found: list[OfDecisions] = [] if least is None else [lambda design: value(design) - least]
    return found if most is None else [*found, lambda design: most - value(design)]


def _requirement(section: _Probability, study: Study, columns: list[tuple[str, str]]) -> Requirement:
    check_target(section.probability)
    events = []
    for part in section.components():
        require_choice("output", part.output, study.outputs.names)
        side, threshold = ("above", part.above) if part.below is None else ("below", part.below)
        assert threshold is not None
        columns.append((part.output, side))
        events.append(Event(len(columns) - 1, side, threshold, f"{part.output} is {side} {threshold:.10g}"))
    return Requirement(events, "all" if section.all else "any", section.probability)

"""The section [optimize]: choosing the design, which comes before the other analyses and gives them their laws.

Here a *design* is a value for each *decision*, which is an input that the engineer chooses. A *requirement* is a
constraint on a failure probability, and a *limit* is one on a formula of the decisions alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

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
from ...core.errors import InputError, located, require, require_choice
from ...core.numeric import Array
from ...inputs.columns import in_words
from ...inputs.formula import Formula
from ...simulators.campaign import MANUAL
from ...simulators.run_table import RunTable
from ..context import Context, Source
from ..file.schema import Count, Fraction, Section, parse
from ..file.study import Study
from .events import Component, ComponentList, worst_values
from .resumable import resumable

STAGE = "optimize"  # the section's name, under which its runs are listed too
_TRIED_DESIGNS = 32  # at which an objective that costs no run is tried, to check it
_MANUAL_BATCHES = 8  # the budget of a simulator that is run by hand is split into about so many round trips


class _ProbabilitySection(Section):
    """An entry of subject_to that caps the probability of failing: by one threshold, or as a system of several."""

    output: str | None = None
    above: float | None = None
    below: float | None = None
    any: ComponentList | None = None
    all: ComponentList | None = None
    probability: Fraction

    def components(self) -> list[Component]:
        """Return the checked components of the event. A plain threshold is the only component of its own."""
        given = [key for key in (self.output, self.any, self.all) if key]
        require(len(given) == 1, "give one of output, any, all and formula.")
        plain = self.model_dump(include={"output", "above", "below"}, exclude_none=True)
        require(self.output or not plain, "each component has its own threshold. Remove above or below.")
        entries = self.any or self.all or [plain]
        components = [parse(Component, entry, "component") for entry in entries]
        for component in components:
            require(component.has_one_threshold, "give one threshold: above or below.")
        return components


class _LimitSection(Section):
    """An entry of subject_to that bounds a formula of the decisions."""

    formula: str
    at_least: float | None = None
    at_most: float | None = None
    equals: float | None = None


class _Column(NamedTuple):
    """One of the values that the optimiser gets from each run."""

    output: str
    side: str  # "above" or "below": the side on which a curve's extreme is taken. The objective's is empty


@dataclass(frozen=True)
class _Problem:
    """The section in the optimiser's terms. The goal and the requirements refer to ``columns`` by their indices."""

    goal: Goal
    requirements: list[Requirement]
    limits: list[OfDecisions]  # each is negative for a design that breaks it
    columns: list[_Column]

    def values(self, table: RunTable, study: Study) -> Array:
        """Return the columns' values in n runs, as (n, k).

        A censored value, which is only a bound, becomes NaN if it may lie on either side of a threshold.
        """
        thresholds = []
        for requirement in self.requirements:
            thresholds += [(self.columns[event.column].output, event.threshold) for event in requirement.events]
        outputs = table.deciding(thresholds).with_peaks(study.outputs.grids)
        if not self.columns:  # the objective and every constraint are formulas
            return np.zeros((len(table), 1))
        return np.column_stack([worst_values(outputs[column.output], column.side) for column in self.columns])


class OptimizeSection(Section):
    """The objective, which is a ``statistic`` of an output or a formula of the decisions, and its constraints."""

    # The order of these fields seeds the optimiser's random stream.
    minimize: str | None = None
    maximize: str | None = None
    statistic: Any = "mean"
    subject_to: list[dict[str, Any]] = []
    budget: Annotated[int, Field(ge=0, le=10**5)] = 200
    batch: Count | None = None

    def most_runs(self, study: Study) -> int:
        """Return the most simulator runs that the optimisation will make."""
        if study.can_run:
            return self.budget
        return 0

    def problem(self, study: Study) -> _Problem:
        """Return the problem that the section states, checked as far as it can be without a run."""
        with located(STAGE):
            space = Space(study.inputs)
            goal = self._goal(study)
            columns = []
            if goal.column is not None:
                columns.append(_Column(goal.label, ""))

            requirements = []
            limits = []
            for number, entry in enumerate(self.subject_to, 1):
                place = f"subject_to #{number}"
                if "formula" in entry:
                    limit = parse(_LimitSection, entry, place)
                    with located(place):
                        limits += _limits(limit, study)
                else:
                    probability = parse(_ProbabilitySection, entry, place)
                    with located(place):
                        requirements.append(_requirement(probability, study, columns))

            _try_formulas(space, goal, limits)
            labels = [requirement.label for requirement in requirements]
            require(len(set(labels)) == len(labels), "a constraint is listed twice.")
            check_budget(self.most_runs(study), requirements)
            require(self.most_runs(study) or len(study.table), "with no budget there must be a table under [design].")
        return _Problem(goal, requirements, limits, columns)

    def _goal(self, study: Study) -> Goal:
        """Return the objective: a formula of the decisions, a formula of all the inputs, or an output of the runs."""
        require((self.minimize is None) != (self.maximize is None), "give exactly one of minimize and maximize.")
        name = self.minimize or self.maximize or ""
        sign = 1 if self.maximize is None else -1
        statistic = checked_statistic(self.statistic)

        if name not in study.outputs.names:
            require(self.statistic == "mean", "statistic goes with an output, not with a formula of the decisions.")
            if name.isidentifier():  # a lone word may be a misspelt output
                require_choice("output or decision", name, [*study.outputs.names, *study.inputs.decisions])
            return Goal(of_decisions=_of_decisions(name, study), sign=sign, label=name)

        require(not study.outputs.is_curve(name), f'{name} is a curve. Derive a number, as with reduce = "max".')
        if not study.is_free(name):
            return Goal(column=0, statistic=statistic, sign=sign, label=name)

        def formula(X: Array) -> Array:
            not_run = dict.fromkeys(study.outputs.names, np.full(len(X), np.nan))
            return study.outputs.computed(study.inputs.columns.labelled(X) | not_run)[name]

        return Goal(of_inputs=formula, statistic=statistic, sign=sign, label=name)

    def run(self, context: Context) -> Optimum:
        """Find the best design that meets the constraints."""
        study = context.study
        problem = self.problem(study)
        batch = self.batch
        if batch is None and study.code == MANUAL:
            batch = max(self.budget // _MANUAL_BATCHES, 2)

        def view(table: RunTable) -> Array:
            return problem.values(table, study)

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Optimum:
            optimizer = Optimizer(
                study.inputs,
                problem.goal,
                problem.requirements,
                problem.limits,
                simulator,
                runs,
                context.stochastic,
                rng,
            )
            optimum = optimizer.solve(self.most_runs(study), batch)
            if study.learnt.uncertain and optimum.failures:
                return optimum.given_few_measurements(optimizer.under_other_laws(optimum, study.plausible_laws))
            return optimum

        if not study.can_run:
            table = context.runs()
            return analysis(None, (table.X, view(table)), study.rng(STAGE))
        # Even with no budget its runs are recorded, so that later ones do not move the design. The space before the
        # name keeps it apart from an output that is called "optimize".
        return resumable(context, f" {STAGE}", STAGE, self._settings(study, problem), analysis, view, batch)

    def _settings(self, study: Study, problem: _Problem) -> list[Any]:
        """Return all that defines the optimisation, apart from the laws and the runs. It keys the stored result."""
        decisions = {name: study.inputs[name].spec for name in study.inputs.decisions}
        formulas = {}
        if problem.goal.of_inputs:  # no run would show a change in such an objective
            formulas = {name: formula.text for name, formula in study.outputs.formulas.items() if study.is_free(name)}
        return [STAGE, self.model_dump(exclude={"batch"}), decisions, formulas]


def _try_formulas(space: Space, goal: Goal, limits: Sequence[OfDecisions]) -> None:
    """Refuse, before any run, limits that no design obeys, and an objective's formula that has no finite value."""
    rules = Rules(space, limits)
    require(
        len(rules.pool),
        f"no design was found that obeys all the rules under subject_to. The nearest is "
        f"{in_words(space.named(rules.least_broken()))}. Loosen a rule, or widen the choices.",
    )
    if goal.column is None:
        objective = Objective(goal, space, np.random.default_rng(0))
        objective(rules.pool[:_TRIED_DESIGNS])


def _of_decisions(text: str, study: Study) -> OfDecisions:
    """Return a formula as a function of a design. It may use decisions and constants, but no random input."""
    inputs = study.inputs
    constants = dict(inputs.columns.constants)
    formula = Formula(text, inputs.names, inputs.columns.levels)
    random = sorted(formula.used - {*inputs.decisions, *constants})
    if random:
        raise InputError(
            f"{random[0]} is random, not a decision. Put this formula under [outputs], and name that output here."
        )

    def value_at(design: Any) -> float:
        variables = {name: np.array([value]) for name, value in (constants | design).items()}
        return float(np.ravel(formula(variables))[0])

    return value_at


def _limits(section: _LimitSection, study: Study) -> list[OfDecisions]:
    """Return a function of the design for each bound on the section's formula, which is negative beyond that bound."""
    value_at = _of_decisions(section.formula, study)
    least = section.at_least
    most = section.at_most
    if section.equals is not None:
        require(least is None and most is None, "equals goes without at_least and at_most.")
        least = most = section.equals
    require(least is not None or most is not None, "a formula needs at_least, at_most or equals.")
    require(least is None or most is None or least <= most, "at_least must not be above at_most.")

    limits: list[OfDecisions] = []
    if least is not None:
        limits.append(lambda design: value_at(design) - least)
    if most is not None:
        limits.append(lambda design: most - value_at(design))
    return limits


def _requirement(section: _ProbabilitySection, study: Study, columns: list[_Column]) -> Requirement:
    """Return the section's constraint on a probability, and add to ``columns`` one for each of its components."""
    check_target(section.probability)
    events = []
    for component in section.components():
        require_choice("output", component.output, study.outputs.names)
        label = f"{component.output} is {component.side} {component.threshold:.10g}"
        events.append(Event(len(columns), component.side, component.threshold, label))
        columns.append(_Column(component.output, component.side))
    return Requirement(events, "all" if section.all else "any", section.probability)

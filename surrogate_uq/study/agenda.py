"""The analyses of a study: which stage is made for which output, in what order, and what came of each."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..analyses.propagation.agreement import agreeing
from ..analyses.propagation.result import Propagation
from ..core import catalogue
from ..core.errors import InputError, StudyError
from ..core.notes import Note
from ..core.numeric import Progress
from ..core.parallel import mapped
from ..core.results import Result
from .adaptive import is_refined
from .context import Context
from .file.study import Study
from .stages.base import Stage

Outcome = dict[str, Result] | Note  # a task's results by their key in results.json, or why it has none
Results = dict[str, dict[str, Any]]  # output -> key -> a Result, or a list of them


class Task(NamedTuple):
    """One stage, to be made for one output."""

    stage: Stage
    output: str


class Agenda:
    """A study's tasks in the order of the report, and the outcomes of those that have been made."""

    def __init__(self, study: Study, stages: Sequence[Stage]) -> None:
        self.study = study
        self.tasks = [Task(stage, output) for stage in stages for output in stage.outputs(study)]
        self.outcomes: dict[int, Outcome] = {}  # by the task's place in ``tasks``

    def labels_by_output(self) -> dict[str, set[str]]:
        """Return the labels of the stages that are asked of each output."""
        labels: dict[str, set[str]] = {name: set() for name in self.study.outputs.names}
        for task in self.tasks:
            labels[task.output].add(task.stage.label)
        return labels

    def leave_out(self, outputs: Collection[str]) -> None:
        """Drop the tasks of these outputs. This renumbers the others, so it must come before any is made."""
        self.tasks = [task for task in self.tasks if task.output not in outputs]

    def make_analyses_that_buy_runs(self, context: Context) -> None:
        """Make the tasks that need the simulator. They come before the fit, so that it can use their runs."""
        for k, task in enumerate(self.tasks):
            if task.stage.most_runs(self.study):
                self.outcomes[k] = _attempt(task, context)

    def make_free_analyses(self, context: Context, progress: Progress) -> None:
        """Make the remaining tasks: first the distributions and the indices on all the cores, then the rest in turn."""
        total = len(self.tasks)
        progress("analyses", 0, total)
        make_chain = partial(_make_in_turn, self.tasks, context.without_runs())
        for outcomes in mapped(make_chain, self._independent_chains()):
            self.outcomes |= outcomes
        for k, task in enumerate(self.tasks):
            progress("analyses", k, total)
            if k not in self.outcomes:
                self.outcomes[k] = _attempt(task, replace(context, results=self.results()))
        progress("analyses", total, total)

    def _independent_chains(self) -> list[list[int]]:
        """Return the places of the distributions and indices on surrogates, in groups that do not need each other.

        A number's indices wait for its distribution, so they share a group. Each task of a curve is a group of its own.
        The slowest should start first, so curves come before numbers, and later stages before earlier ones.
        """
        of_curves = []
        of_numbers: dict[str, list[int]] = {}
        for k, task in reversed(list(enumerate(self.tasks))):
            if not is_refined(task.stage):
                continue
            if self.study.outputs.is_curve(task.output):
                of_curves.append([k])
            else:
                of_numbers.setdefault(task.output, []).insert(0, k)
        return [*of_curves, *of_numbers.values()]

    def results(self) -> Results:
        """Return the results so far, by output and by key."""
        return _gathered(self.study, self.tasks, self.outcomes)

    def failures(self) -> list[Note]:
        """Return the reason of each task that could not be made."""
        outcomes = [self.outcomes[k] for k in sorted(self.outcomes)]
        return [outcome for outcome in outcomes if isinstance(outcome, Note)]

    def results_before_calibration(self, prior: Context) -> Results:
        """Return the results under the prior laws, of the stages that can give them without a run."""
        outcomes: dict[int, Outcome] = {}
        for k, task in enumerate(self.tasks):
            with suppress(InputError, StudyError):  # the answer after calibration is the one that was asked for
                earlier = _gathered(prior.study, self.tasks, outcomes)
                outcomes[k] = task.stage.before_calibration(replace(prior, results=earlier), task.output)
        return _gathered(prior.study, self.tasks, outcomes)


def _make_in_turn(tasks: Sequence[Task], context: Context, places: list[int]) -> dict[int, Outcome]:
    """Make the tasks at these places, each with the results of those before it. This may run in a helper process."""
    outcomes: dict[int, Outcome] = {}
    for k in places:
        earlier = _gathered(context.study, tasks, outcomes)
        outcomes[k] = _attempt(tasks[k], replace(context, results=earlier))
    return outcomes


def _attempt(task: Task, context: Context) -> Outcome:
    """Return the task's results, or a note of why it has none."""
    try:
        if task.output not in task.stage.outputs(context.study):  # the runs have shown it to be a curve
            return {}
        return task.stage.run(context, task.output)
    except InputError as error:
        return catalogue.ANALYSIS_FAILED(label=task.stage.label, output=task.output, error=error)


def _gathered(study: Study, tasks: Sequence[Task], outcomes: Mapping[int, Outcome]) -> Results:
    """Arrange outcomes by output and by key, with each output's quantiles made to agree with its probabilities."""
    results: Results = {name: {} for name in study.outputs.names}
    for k in sorted(outcomes):
        outcome = outcomes[k]
        if isinstance(outcome, Note):
            continue
        stage, output = tasks[k]
        for key, result in outcome.items():
            if stage.many:
                results[output][key] = [*results[output].get(key, []), result]
            else:
                results[output][key] = result
    for of_output in results.values():
        distribution = of_output.get("propagation")
        if isinstance(distribution, Propagation):
            of_output["propagation"] = agreeing(distribution, of_output.get("failures", []))
    return results

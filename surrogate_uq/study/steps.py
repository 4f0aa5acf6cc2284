"""Two steps of a study that are made again as it grows: running the design, and fitting the surrogates."""

from collections.abc import Callable, Collection
from dataclasses import replace
from operator import call

import numpy as np

from ..core import catalogue
from ..core.errors import InputError, StudyError
from ..core.notes import Note
from ..core.numeric import Progress
from ..core.parallel import mapped
from ..simulators import campaign_warnings
from ..simulators.curves.curve import Curve
from ..simulators.run_table import RunTable
from ..surrogates.common.runs import Runs
from .context import Context
from .fitting import LEAST_RUNS, Fitted, fitted_to
from .results.diagnostics import DesignSummary, absence_notes, apparent_weights, summarise_design


def with_design(context: Context) -> tuple[Context, DesignSummary]:
    """Make the design's runs that the store lacks. Return the context with its ``design`` set, and a summary of it."""
    campaign = context.campaign
    inputs = context.inputs
    at_each_point = campaign.run(context.design_points(), "design")
    runs = list({run.number: run for run in at_each_point}.values())  # a repeated point may be one run
    made = context.study.table + campaign.table(runs)
    design = made.without(context.study.marks.failed)
    if not design.ok.any():
        raise StudyError("every run of the design failed. See the reasons with the status command.")
    reasons = [run.reason for run in runs if run.status == "failed"]
    summary = summarise_design(
        inputs.varying.columns,
        design.X[:, inputs.random],
        ~design.ok,
        reasons,
        apparent_weights(design)[inputs.random].tolist(),
    )
    n_marked = len(made) - len(design)
    return replace(context, design=design, marked_in_design=n_marked, design_notes=summary.warnings), summary


def _absences(context: Context, output: str) -> dict[int, str]:
    """Return, by run number, why a good run lacks an output or cannot have it put on its grid."""
    outputs = context.study.outputs
    reasons = {}
    for run in context.campaign.runs:
        value = run.outputs.get(output)
        if run.status == "ok" and value is None:
            reasons[run.number] = outputs.verdict(run.actual or run.point, run.readings).absent[output]
        elif isinstance(value, Curve) and output in outputs.grids:
            reasons[run.number] = outputs.grids[output].misfit(value)  # empty if it fits
    return {number: reason for number, reason in reasons.items() if reason}


def output_notes(context: Context, output: str) -> list[Note]:
    """Return the warnings about one output's runs: some lack it, only bound it, or begin past its crossing."""
    has_output = context.has(context.design, output)
    absent = absence_notes(context.design, has_output, _absences(context, output))
    mixed_starts = campaign_warnings.mixed_start_notes(context.study.outputs, context.runs(), output)
    censored = campaign_warnings.censoring_notes(context.campaign, output)
    return [*absent, *censored, *mixed_starts]


def unusable_outputs(context: Context) -> dict[str, Note]:
    """Return a warning for each output that so few good runs have that no surrogate can be fitted to it.

    The study goes on without these outputs. If they are all that it has, ``StudyError`` is raised.
    """
    design = context.design
    names = context.study.outputs.names
    unusable = {}
    for name in names:
        count = int(context.has(design, name).sum())
        if count >= min(LEAST_RUNS, design.ok.sum()):
            continue
        absences = list(_absences(context, name).items())
        example = ""
        if absences:
            number, reason = absences[0]
            example = f" In run {number}, {reason}."
        unusable[name] = catalogue.OUTPUT_MOSTLY_ABSENT(name=name, count=count, why=example)
    if len(unusable) == len(names):
        raise StudyError("\n".join([*unusable.values(), "The runs are kept."]))
    return unusable


def fitted_surrogates(
    context: Context, unusable: Collection[str], progress: Progress = lambda *_: None
) -> dict[str, Fitted]:
    """Return a surrogate of each output that is not ``unusable``. The fits are shared among the cores."""
    outputs = context.study.outputs
    names = [name for name in outputs.names if name not in unusable]
    curves_first = sorted(names, key=lambda name: not outputs.is_curve(name))  # they take longest
    finished = context.runs()
    jobs = [_fitting_job(context, name, finished) for name in curves_first]
    progress("surrogates", 0, len(names))
    surrogates = dict(zip(curves_first, mapped(call, jobs)))
    progress("surrogates", len(names), len(names))
    return {name: surrogates[name] for name in names}


def fitted_surrogate(context: Context, name: str, finished: RunTable) -> Fitted:
    """Return a surrogate of one output, fitted to the design and to the other ``finished`` runs within its range."""
    job = _fitting_job(context, name, finished)
    return job()


def _fitting_job(context: Context, name: str, finished: RunTable) -> Callable[[], Fitted]:
    """Return a call that fits one output's surrogate. It holds no run store, so another process can make it."""
    study = context.study
    table, aimed = context.training_runs(name, finished)
    runs = Runs(
        table.X,
        table.outputs[name],
        noise=table.numerical_error(name, study.outputs, study.inputs.columns),
        aimed=aimed,
        stochastic=bool(context.stochastic),
        gradients=table.gradients.get(name),
        cheaper=tuple(context.coarse_runs(name)),
        trusted=np.isin(table.numbers, list(study.marks.trusted)),
        censored=table.censored(name),
        failed=context.lacking(name, finished),
    )
    model = context.unfitted(name)
    columns = study.inputs.columns
    grid = study.outputs.grids.get(name)

    def job() -> Fitted:
        try:
            return fitted_to(model, runs, table, name, columns, grid)
        except InputError as error:
            raise StudyError(f"output {name}: {error} The runs are kept.") from None

    return job

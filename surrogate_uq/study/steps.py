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
from .fitting import Fitted, fitted_to
from .results.diagnostics import DesignSummary, absence_notes, apparent_weights, summarise_design

_LEAST_RUNS = 3  # with an output, for a surrogate of it


def with_design(context: Context) -> tuple[Context, DesignSummary]:
    campaign, inputs = context.campaign, context.inputs
    runs = list({run.number: run for run in campaign.run(context.design_points(), "design")}.values())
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
    marked = len(made) - len(design)
    return replace(context, design=design, marked_in_design=marked, design_notes=summary.warnings), summary


def _absences(context: Context, output: str) -> dict[int, str]:
    """Why good runs lack an output, or cannot have it put on its grid, by their numbers."""
    outputs, reasons = context.study.outputs, {}
    for run in context.campaign.runs:
        value = run.outputs.get(output)
        if run.status == "ok" and value is None:
            reasons[run.number] = outputs.verdict(run.actual or run.point, run.readings).absent[output]
        elif isinstance(value, Curve) and output in outputs.grids:
            reasons[run.number] = outputs.grids[output].misfit(value)
    return {number: reason for number, reason in reasons.items() if reason}


def output_notes(context: Context, output: str) -> list[Note]:
    absences = absence_notes(context.design, context.has(context.design, output), _absences(context, output))
    mixed = campaign_warnings.mixed_start_notes(context.study.outputs, context.runs(), output)
    return [*absences, *campaign_warnings.censoring_notes(context.campaign, output), *mixed]


def unusable_outputs(context: Context) -> dict[str, Note]:
    """Those that so few of the good runs have that no surrogate can be fitted. The others go on without them."""
    design, found = context.design, {}
    for name in context.study.outputs.names:
        count = int(context.has(design, name).sum())
        if count < min(_LEAST_RUNS, design.ok.sum()):
            why = "".join(
                f" In run {number}, {reason}." for number, reason in list(_absences(context, name).items())[:1]
            )
            found[name] = catalogue.OUTPUT_MOSTLY_ABSENT(name=name, count=count, why=why)
    if len(found) == len(context.study.outputs.names):
        raise StudyError("\n".join([*found.values(), "The runs are kept."]))
    return found


def fitted_surrogates(context: Context, unusable: Collection[str], progress: Progress) -> dict[str, Fitted]:
    outputs = context.study.outputs
    names = [name for name in outputs.names if name not in unusable]
    longest_first = sorted(names, key=lambda name: not outputs.is_curve(name))
    finished = context.runs()
    fits = [_fitting(context, name, finished) for name in longest_first]
    progress("surrogates", 0, len(names))
    surrogates = dict(zip(longest_first, mapped(call, fits)))
    progress("surrogates", len(names), len(names))
    return {name: surrogates[name] for name in names}


def fitted_surrogate(context: Context, name: str, finished: RunTable) -> Fitted:
    """Of one output, on the design and on those of the other ``finished`` runs that lie within its laws."""
    return _fitting(context, name, finished)()


def _fitting(context: Context, name: str, finished: RunTable) -> Callable[[], Fitted]:
    """That fit, as a call that holds all it needs, so that another process can make it."""
    study = context.study
    runs, aimed = context.training_runs(name, finished)
    known = Runs(
        runs.X,
        runs.outputs[name],
        noise=runs.numerical_error(name, study.outputs, study.inputs.columns),
        aimed=aimed,
        stochastic=bool(context.stochastic),
        gradients=runs.gradients.get(name),
        cheaper=tuple(context.coarse_runs(name)),
        trusted=np.isin(runs.numbers, list(study.marks.trusted)),
        censored=runs.censored(name),
        failed=context.lacking(name, finished),
    )
    model = context.unfitted(name)
    columns = study.inputs.columns
    grid = study.outputs.grids.get(name)

    def fitted() -> Fitted:
        try:
            return fitted_to(model, known, runs, name, columns, grid)
        except InputError as error:
            raise StudyError(f"output {name}: {error} The runs are kept.") from None

    return fitted

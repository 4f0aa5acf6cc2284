"""The command ``check``: validating a study, showing its laws and its budget, and trying one run."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.errors import StudyError
from ...core.notes import Note
from ...core.numeric import Array
from ...core.text_tables import text_table
from ...inputs.columns import in_words
from ...inputs.joint import Inputs
from ...simulators import campaign_warnings
from ...simulators.campaign import Campaign
from ...simulators.store.database import FILE, Run
from .. import budget
from ..context import Context
from ..levels import pilot_size, plan_in_words, with_design_runs
from ..opening import load_for_folder, opened, set_aside_notes
from ..plan import Plan

_QUANTILES = {"0.1 %": 0.001, "5 %": 0.05, "median": 0.5, "95 %": 0.95, "99.9 %": 0.999}


def check(path: Path, out: Path | None) -> Iterator[str]:
    """Yield text for the terminal, each piece as soon as it is known. A warning starts with "Warning"."""
    plan = load_for_folder(path, out)
    study = plan.study
    yield from _describe(plan)
    if study.can_run and not study.kind.by_hand and not study.cluster:
        with opened(study, out, trial=True) as context:
            yield from _try_one_run(context, plan)
        return

    yield "No trial run is made from here."
    has_store = (Path(out or study.default_out) / FILE).is_file()
    if study.has_simulator and has_store:
        with opened(replace(study, cluster=None), out, trial=True) as context:
            yield budget.outlook(context, plan)


def _describe(plan: Plan) -> Iterator[str]:
    """Yield what the study file alone shows: the laws, the budget, the warnings and any job script."""
    study = plan.study
    yield f"{study.title}: the study file is valid.\n\n{_table_of_laws(study.inputs)}\n"
    counts = [(expense.label, expense.runs) for expense in budget.expenses(plan)]
    yield f"Budget: at most {budget.in_words(counts)}."
    if study.levels:
        yield plan_in_words(study)
    if study.design.table:
        yield f"The table holds {len(study.table)} runs."
    yield from _warnings(study.notes)
    if study.cluster and study.cluster.type:
        yield f"Each job submits this script:\n\n{study.queue().job_script()}"


def _table_of_laws(inputs: Inputs) -> str:
    """Return a text table with each input's quantiles, unit and law."""
    rows = {}
    for name, law in inputs.laws.items():
        if law.levels:  # a category has no quantiles
            row = dict.fromkeys(_QUANTILES, "")
        else:
            row = {label: f"{law.ppf(p):.6g}" for label, p in _QUANTILES.items()}
        row["unit"] = inputs.units.get(name, "")
        row["law"] = repr(law)
        if law.n_measurements:
            row["law"] += f", from {law.n_measurements} values"
        rows[name] = row
    return text_table(rows)


def _try_one_run(context: Context, plan: Plan) -> Iterator[str]:
    """Make the design's first run, which is kept for the study, and yield what it shows."""
    campaign = context.campaign
    outlook = budget.outlook(context, plan)
    if plan.study.levels:  # the design then begins with a pilot
        context = with_design_runs(context, pilot_size(plan.study))
    X = context.design_points()[:1]
    if not len(X):  # there is no design, so the inputs' medians are tried
        X = context.inputs.at_normal(np.zeros((1, len(context.inputs))))
    yield from _warnings([*set_aside_notes(context), *campaign_warnings.overlong_notes(campaign)])
    if any(run.status != "pending" for run in campaign.runs):
        yield outlook

    run = _trial_run(campaign, X)
    yield f"Trial run at {in_words(run.actual or run.point)}: {in_words(run.outputs)}, in {run.seconds:.3g} s."
    if run.reason:
        yield f"Warning: the trial run has {run.reason}."
    yield from _warnings(campaign_warnings.ambiguous_pattern_notes(campaign))
    yield from _warnings(campaign_warnings.reading_notes(campaign))
    yield from _warnings(campaign_warnings.gradient_notes(campaign))
    if plan.calibration:
        plan.calibration.check_first_run(context)


def _trial_run(campaign: Campaign, X: Array) -> Run:
    """Return the good run at the one point in ``X``, or raise a ``StudyError`` that says why it failed.

    A run whose solver crashed is tried again, and is left pending if it crashes again: the user may yet mend the cause.
    """
    (run,) = campaign.plan(X, "design")
    if not run.executed:
        campaign.retry([run])
    with suppress(StudyError):  # the run's own reason, below, says more
        campaign.run(X, "design")
    if run.status == "ok":
        return run
    message = f"the trial run at {in_words(run.actual or run.point)} failed. {campaign.explain(run)}"
    if not run.executed:
        campaign.retry([run])
    raise StudyError(message)


def _warnings(notes: Iterable[Note]) -> list[str]:
    return [f"Warning: {note}" for note in notes]

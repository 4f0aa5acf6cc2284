"""Running a study, from its file to its results. ``conduct`` lists the steps."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.errors import StudyError, WaitingForRuns
from ..core.files import write_atomically
from ..core.notes import Note, has_code
from ..core.numeric import Progress
from ..core.parallel import using_all_cores
from ..simulators import campaign_warnings
from ..surrogates.selection.families import FAMILIES
from . import budget
from .agenda import Agenda
from .assembly import assemble, problems_of
from .context import Context
from .designing import FinalDesign, calibrate, optimise, refine_design, run_design
from .file.runs_csv import runs_csv
from .focusing import focused_surrogates
from .levels import opened_levels
from .manual.asking import ask
from .opening import load_for_folder, opened, set_aside_notes
from .plan import Plan
from .report import page
from .results.folder import UNFINISHED, write_results
from .results.result import StudyResult
from .results.unchanged import earlier_summary, evidence_of, remember
from .steps import fitted_surrogates


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    harmless_change: bool = False,
    retry_failed: bool = False,
) -> StudyResult:
    """Run or resume a study file, and write its results in ``out`` (by default beside it).

    Parameters
    ----------
    study : str or path
    out : str or path, optional
    workers : int, optional
        Runs made at once; by default the study's setting, or one per core.
    executor : concurrent.futures.Executor, optional
        Makes the runs instead. Its workers must see ``out`` at the same path.
    harmless_change : bool
        Declare that the last change to the simulator does not alter its results, and keep using the earlier runs.
    retry_failed : bool
        Make the failed runs again.

    Returns
    -------
    StudyResult
        ``outputs[name][key]`` holds each result, and ``surrogates[name]`` each surrogate.

    Raises
    ------
    InputError
        Before any run.
    StudyError
        If it cannot finish.
    WaitingForRuns
        For a manual simulator.

    Examples
    --------
    >>> with open("study.toml", "w") as file:
    ...     print('inputs.x = { law = "uniform", low = 0, high = 2 }', file=file)
    ...     print('outputs.y = { formula = "x" }', file=file)
    >>> round(uq.run_study("study.toml").outputs["y"]["propagation"].mean.estimate, 3)
    1.0
    """
    return conduct(study, out, workers=workers, executor=executor, harmless=harmless_change, retry_failed=retry_failed)


def conduct(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None,
    *,
    workers: int | None,
    harmless: bool,
    retry_failed: bool,
    executor: Executor | None = None,
    progress: Progress = lambda *_: None,
    notify: Callable[[str], None] = lambda text: None,
    announce: Callable[[str], None] = lambda text: None,
    summary_is_enough: bool = False,
) -> StudyResult:
    """Do what ``run_study`` does, and report on the way.

    ``notify`` gets the warnings that cannot wait for the results, and ``announce`` the number of runs to expect. With
    ``summary_is_enough``, ``Unchanged`` is raised if the folder already holds this study's results.
    """
    plan = load_for_folder(path, out)
    with (
        opened(
            plan.study, out, workers=workers, executor=executor, notify=notify, progress=progress, harmless=harmless
        ) as fine_only,
        using_all_cores(partial(_prepare_a_helper, dict(FAMILIES))),
    ):
        start = replace(fine_only, opened_levels=opened_levels(fine_only))
        notes = _begin(start, plan, retry_failed, announce)
        agenda = Agenda(start.study, plan.stages)

        with _paying_for_runs(start):
            designed = run_design(start, plan, agenda)
            calibrated = calibrate(designed, plan)
            optimised = optimise(calibrated, plan)
            design = refine_design(optimised, plan, progress)
            agenda.leave_out(design.unusable)
            agenda.make_analyses_that_buy_runs(design.final)
            _close_campaigns(design.final)
            budget.remember_finished(start, plan)

        evidence = evidence_of(design.final, notes, [agenda.outcomes, design.refinement])
        if summary_is_enough:
            _stop_if_unchanged(design.final, evidence)

        fitted = _fit(design, progress)  # the steps above fit their own surrogates, to the runs that they had
        agenda.make_free_analyses(fitted, progress)

        progress("report", 0, 1)
        result = _write(assemble(fitted, plan, design, agenda, notes))
        progress("report", 1, 1)
        problems = problems_of(agenda, design)
        if not problems and not has_code(result.warnings, "field_not_written"):
            remember(fitted, evidence, result)
    if problems:
        raise StudyError("\n".join([*problems, f"The other results are in {result.folder / 'report.html'}."]))
    return result


def _prepare_a_helper(families: dict[str, Any]) -> None:
    """Give a helper process the caller's families of surrogates. Importing this module loads the rest that it needs."""
    FAMILIES.update(families)


def _begin(context: Context, plan: Plan, retry_failed: bool, announce: Callable[[str], None]) -> list[Note]:
    """Mark the folder as in progress, and say what is known before any run. Return the warnings that were given."""
    study = context.study
    campaign = context.campaign
    # The marks are the numbers of the runs that the user has declared failed or trusted. Each must exist.
    study.marks.require_among([*study.table.numbers, *(run.number for run in campaign.runs)])
    (campaign.store.folder / UNFINISHED).touch()
    if retry_failed:
        for each in context.campaigns:
            each.retry(each.runs)
    notes = [
        *study.notes,
        *set_aside_notes(context),
        *campaign_warnings.overlong_notes(campaign),
        *campaign_warnings.killed_notes(campaign),
    ]
    for note in notes:
        context.notify(note)
    if study.has_simulator:
        announce(budget.outlook(context, plan))
    return notes


def _write_runs(context: Context) -> None:
    """Write runs.csv in the results folder, with the runs of every level."""
    study = context.study
    text = runs_csv(study.inputs.columns, study.table, context.all_runs, study.outputs.grids)
    write_atomically(context.campaign.store.folder / "runs.csv", text)


@contextmanager
def _paying_for_runs(context: Context) -> Iterator[None]:
    """Enclose the steps that make runs. However they end, runs.csv is written.

    If they stop to wait for runs that are made by hand, the user is asked for those.
    """
    try:
        yield
    except WaitingForRuns:
        raise WaitingForRuns(ask(context.study, context.campaign)) from None
    finally:
        with suppress(OSError):  # the store has the runs; a full disk is reported by the next write
            _write_runs(context)


def _close_campaigns(context: Context) -> None:
    """On every level, take in the runs still under way, confirm the last failures, and drop the runs never started."""
    for campaign in context.campaigns:
        campaign.collect()
        campaign.confirm_failures()
        campaign.drop_unwanted()


def _stop_if_unchanged(context: Context, evidence: str) -> None:
    """Raise ``Unchanged`` if the folder's results follow from the same ``evidence``, a digest of all behind them."""
    unchanged = earlier_summary(context, evidence)
    if unchanged is not None:
        (context.campaign.store.folder / UNFINISHED).unlink()
        raise unchanged


def _fit(design: FinalDesign, progress: Progress) -> Context:
    """Return the final context with each output's surrogate, and a second one near the posterior where that helps."""
    # ``prior`` has the laws that the design follows, and ``final`` those after any calibration and optimisation.
    surrogates = fitted_surrogates(design.prior, design.unusable, progress)
    fitted = replace(design.final, surrogates=surrogates)
    return replace(fitted, focused=focused_surrogates(fitted))


def _write(result: StudyResult) -> StudyResult:
    """Write the results, the surrogates and the report. Return the result, with any warning from doing so."""
    try:
        return write_results(result, page.render)
    except OSError as error:
        raise StudyError(f"cannot write the results: {error}. No run is lost; mend this and run again.") from None

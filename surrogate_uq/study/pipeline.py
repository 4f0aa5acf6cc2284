"""Running a study: the design, the surrogates, each analysis, then the files."""

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from .._files import write_atomically
from .._numeric import Progress
from ..errors import InputError, StudyError, WaitingForRuns
from ..simulators.campaign import Campaign
from ..surrogates.auto import AutoSurrogate
from . import manual
from .context import Context
from .diagnostics import side_by_side, summarise_design
from .opening import load_for_folder, opened, set_aside_notes
from .outputs import UNFINISHED, StudyResult, write_results
from .run_tables import runs_csv
from .stages.base import warned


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
    workers : int, optional
        Runs made at once; by default the study's setting, or one per core.
    executor : concurrent.futures.Executor, optional
        Makes the runs instead. Its workers must see ``out`` at the same path.
    harmless_change : bool
        Declare that the last change to the simulator does not alter its results, and keep using the earlier runs.
    retry_failed : bool
        Make the failed runs again.

    Raises ``InputError`` before any run, ``StudyError`` if it cannot finish, and ``WaitingForRuns`` for a
    manual simulator.
    """
    return conduct(study, out, workers, executor, harmless_change, retry_failed, lambda *_: None, lambda _: None)


def conduct(
    path: str | os.PathLike[str],
    out: Any,
    workers: int | None,
    executor: Executor | None,
    harmless: bool,
    retry_failed: bool,
    progress: Progress,
    notify: Callable[[str], None],
) -> StudyResult:
    study = load_for_folder(path, out)
    with opened(study, out, workers, executor, notify, progress=progress, harmless=harmless) as context:
        campaign = context.campaign
        (campaign.store.folder / UNFINISHED).touch()
        if retry_failed:
            campaign.retry(campaign.runs)
        study.notes += [*set_aside_notes(context), *campaign.overlong_notes()]
        for note in study.notes:
            notify(note)
        try:
            context.run_design()
            problems = _analyse(context, progress)
            campaign.confirm_failures()
            campaign.drop_unwanted()
        except WaitingForRuns:
            raise WaitingForRuns(manual.ask(study, campaign)) from None
        finally:
            with suppress(OSError):  # the store has the runs; a full disk is reported by the next write
                text = runs_csv(study.inputs.names, study.outputs.names, study.table, campaign.runs)
                write_atomically(campaign.store.folder / "runs.csv", text)
        progress("report", 0, 1)
        result = _assembled(context, problems)
        try:
            write_results(result)
        except OSError as error:
            raise StudyError(f"cannot write the results: {error}. No run is lost; mend this and run again.") from None
        progress("report", 1, 1)
    if problems:
        raise StudyError("\n".join([*problems, f"The other results are in {result.folder / 'report.html'}."]))
    return result


def _analyse(context: Context, progress: Progress) -> list[str]:
    """Fit the surrogates and run the stages. Returns the analyses that could not be made, with their reasons."""
    study, (X, Y), problems = context.study, context.design, []
    good, names = np.isfinite(Y).all(axis=1), study.outputs.names
    if not good.any():
        raise StudyError("every run of the design failed. See the reasons with the status command.")
    for k, name in enumerate(names):
        progress("surrogates", k, len(names))
        try:
            model = AutoSurrogate(study.inputs, candidates=study.candidates, random_state=study.seed)
            context.surrogates[name], context.results[name] = model.fit(X[good], Y[good, k]), {}
        except InputError as error:
            raise StudyError(f"output {name}: {error} The runs are kept.") from None
    progress("surrogates", len(names), len(names))
    work = [(stage, name) for stage in study.stages for name in stage.outputs(study)]
    for done, (stage, name) in enumerate(work):
        progress("analyses", done, len(work))
        try:
            for key, result in stage.run(context, name).items():
                context.results[name][key] = [*context.results[name].get(key, []), result] if stage.many else result
        except InputError as error:
            problems.append(f"The {stage.label} of {name} could not be computed: {error}")
    progress("analyses", len(work), len(work))
    return problems


def _outage_notes(campaign: Campaign) -> list[str]:
    """For failures that no control run has vouched for: told ones, and those met by release 1.0.0."""
    finished = [run for run in campaign.runs if run.status != "pending"]
    streak = len(list(takewhile(lambda run: run.status == "failed", reversed(finished))))
    if streak < 10 or streak <= campaign.streak.longest:
        return []
    return [
        f"The last {streak} runs all failed ({finished[-1].reason}). If a licence, a disk or a machine was lost, mend "
        "it and run with --retry-failed."
    ]


def _assembled(context: Context, problems: list[str]) -> StudyResult:
    study, campaign, (X, Y) = context.study, context.campaign, context.design
    failed = [run for run in campaign.runs if run.status == "failed"]
    design = summarise_design(
        study.inputs.names, X, np.isnan(Y).any(axis=1), [r.reason for r in failed if r.stage == "design"]
    )
    table_ok = int(np.isfinite(study.table[1]).all(axis=1).sum())
    stages = Counter({"table": len(study.table[0])}) + Counter(
        run.stage for run in campaign.runs if run.status != "pending"
    )
    runs = {
        "ok": table_ok + sum(run.status == "ok" for run in campaign.runs),
        "failed": len(study.table[0]) - table_ok + len(failed),
        "by_stage": dict(stages),
    }
    answers = {}
    for name, results in context.results.items():
        for key in results.keys() & {"propagation", "sobol", "shapley"}:
            results[key] = warned(results[key], *design.warnings)
        levels = list(results["propagation"].quantiles) if "propagation" in results else []
        answers[name] = side_by_side(context.surrogates[name], study.inputs, levels)
    notes = [*problems, *study.notes, *campaign.doubtful_patterns(), *_outage_notes(campaign)]
    return StudyResult(
        study.title,
        campaign.store.folder,
        runs,
        context.surrogates,
        context.results,
        design,
        study.inputs.names,
        notes,
        study.text,
        study.seed,
        study.inputs,
        study.units,
        study.learnt.fits,
        answers,
    )

"""Running a study: parse, design, run, the analyses that buy runs, fit, the free analyses, write."""

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import takewhile
from operator import call
from typing import Any

import numpy as np

from ..analyses.propagation.agreement import agreeing
from ..analyses.propagation.monte_carlo import Propagation
from ..core import catalogue
from ..core.errors import InputError, StudyError, WaitingForRuns
from ..core.files import write_atomically
from ..core.notes import Note, has_code
from ..core.numeric import Progress
from ..core.parallel import mapped, using_all_cores
from ..core.results import Result
from ..simulators import campaign_warnings
from ..simulators.campaign import Campaign
from ..simulators.meshes.reference import FieldGrid
from ..surrogates.selection.auto import AutoSurrogate
from ..surrogates.selection.families import FAMILIES
from . import adaptive, budget, levels, manual
from .context import Context
from .file.run_tables import runs_csv
from .file.study import Study
from .fitting import follows_own_steps
from .focusing import focused_surrogates
from .opening import load_for_folder, opened, set_aside_notes
from .plan import Plan
from .report import page
from .results.curves import Axis
from .results.diagnostics import DesignSummary, side_by_side
from .results.fidelity import summarise_levels
from .results.folder import UNFINISHED, write_results
from .results.result import StudyResult
from .results.unchanged import earlier_summary, evidence_of, remember
from .stages.base import Stage
from .steps import fitted_surrogates, output_notes, unusable_outputs, with_design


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
    """With ``summary_is_enough``, it raises ``Unchanged`` if the folder already holds this study's results."""
    plan = load_for_folder(path, out)
    options: dict[str, Any] = {"executor": executor, "notify": notify, "progress": progress, "harmless": harmless}
    helpers = using_all_cores(partial(_prepare_a_helper, dict(FAMILIES)))
    with opened(plan.study, out, workers=workers, **options) as context, helpers:
        study, campaign = context.study, context.campaign
        study.marks.require_among([*study.table.numbers, *(run.number for run in campaign.runs)])
        (campaign.store.folder / UNFINISHED).touch()
        for each in [campaign, *(level.campaign for level in levels.opened_levels(context))] if retry_failed else ():
            if each is not None:
                each.retry(each.runs)
        notes = [
            *study.notes,
            *set_aside_notes(context),
            *campaign_warnings.overlong_notes(campaign),
            *campaign_warnings.killed_notes(campaign),
        ]
        for note in notes:
            notify(note)
        as_written = context
        if study.code is not None:
            announce(budget.outlook(context, plan))
        work = [(stage, name) for stage in plan.stages for name in stage.outputs(study)]
        done: dict[int, dict[str, Result] | Note] = {}
        try:
            asked = {name: {s.label for s, n in work if n == name} for name in study.outputs.names}
            prior, context = _with_laws(replace(context, asked=asked), plan)
            unusable = unusable_outputs(prior)
            work = [(stage, name) for stage, name in work if name not in unusable]
            refinement = None
            campaign.store.set_note(adaptive.STATUS, None)
            if study.design.budget:
                prior, refinement = adaptive.refine(prior, context, plan.stages, unusable, progress)
                context = replace(context, design=prior.design, levels=prior.levels, design_notes=prior.design_notes)
            design = with_design(prior)[1]
            done |= {
                k: _attempted(stage, name, context) for k, (stage, name) in enumerate(work) if stage.most_runs(study)
            }
            for each in filter(None, [campaign, *(level.campaign for level in context.levels)]):
                each.collect()
                each.confirm_failures()
                each.drop_unwanted()
            budget.remember_finished(as_written, plan)
        except WaitingForRuns:
            raise WaitingForRuns(manual.ask(study, campaign)) from None
        finally:
            with suppress(OSError):  # the store has the runs; a full disk is reported by the next write
                write_atomically(
                    campaign.store.folder / "runs.csv",
                    runs_csv(study.inputs.columns, study.table, context.all_runs, study.outputs.grids),
                )
        evidence = evidence_of(context, notes, [done, refinement])
        if summary_is_enough and (unchanged := earlier_summary(context, evidence)):
            (campaign.store.folder / UNFINISHED).unlink()
            raise unchanged
        context = replace(context, surrogates=fitted_surrogates(prior, unusable, progress))
        context = replace(context, focused=focused_surrogates(context))
        progress("analyses", 0, len(work))
        done |= _on_surrogates(context.without_runs(), work)
        for k, (stage, name) in enumerate(work):
            progress("analyses", k, len(work))
            if k not in done:
                done[k] = _attempted(stage, name, replace(context, results=_gathered(study, work, done)))
        progress("analyses", len(work), len(work))
        problems = [found for _, found in sorted(done.items()) if isinstance(found, Note)]
        for name, note in unusable.items():
            (notes if name in study.outputs.optional else problems).append(note)
        notes += adaptive.small_sample_notes(refinement, plan.stages, _gathered(study, work, done))
        progress("report", 0, 1)
        result = _assembled(replace(context, results=_gathered(study, work, done)), design, [*problems, *notes])
        result = replace(result, adaptive=refinement, optimum=context.optimum, calibration=context.calibration)
        if plan.calibration or plan.optimize:
            result = replace(result, priors=study.inputs)
        if plan.calibration and not plan.optimize:
            before = _before(replace(prior, surrogates=context.surrogates), work)
            result = replace(result, before={name: before[name] for name in result.outputs})
        try:
            result = write_results(result, page.render)
        except OSError as error:
            raise StudyError(f"cannot write the results: {error}. No run is lost; mend this and run again.") from None
        progress("report", 1, 1)
        if not problems and not has_code(result.warnings, "field_not_written"):
            remember(context, evidence, result)
    if problems:
        raise StudyError("\n".join([*problems, f"The other results are in {result.folder / 'report.html'}."]))
    return result


def _prepare_a_helper(families: dict[str, Any]) -> None:
    """Importing this module loads what a helper needs. The caller may have added families of its own."""
    FAMILIES.update(families)


def _with_laws(context: Context, plan: Plan) -> tuple[Context, Context]:
    """The study with its design run, under the laws that the design follows, and under those of the answers."""
    study = context.study
    if plan.calibration and not study.levels:
        plan.calibration.check_first_run(context)
    if plan.optimize and plan.calibration:
        context = with_design(context)[0]
        context = context.calibrated(plan.calibration.run(context))
    chosen = context.at_design(plan.optimize.run(context)) if plan.optimize else context
    # A simulator makes a design at the chosen point. A table's surrogates must go on spanning the decisions.
    prior = chosen if study.design_runs or study.design.budget else context
    prior = with_design(levels.designed(prior) if study.levels else prior)[0]
    unusable_outputs(prior)  # which stops the study, before more is paid for, if none is of use
    if chosen.optimum:
        return prior, prior if prior.optimum else prior.at_design(chosen.optimum)
    return prior, prior.calibrated(plan.calibration.run(prior)) if plan.calibration else prior


def _on_surrogates(context: Context, work: list[tuple[Stage, str]]) -> dict[int, dict[str, Result] | Note]:
    """The distributions and the indices, on all the cores. A number's indices wait for its distribution."""
    study, tasks = context.study, dict[tuple[bool, int | str], list[int]]()
    for k, (stage, name) in reversed(list(enumerate(work))):
        if adaptive.refined_stages([stage]):
            tasks.setdefault((False, k) if study.outputs.is_curve(name) else (True, name), []).insert(0, k)

    def carried_out(steps: list[int]) -> dict[int, dict[str, Result] | Note]:
        done: dict[int, dict[str, Result] | Note] = {}
        for k in steps:
            done[k] = _attempted(*work[k], replace(context, results=_gathered(study, work, done)))
        return done

    curves_first = [tasks[key] for key in sorted(tasks, key=lambda key: key[0])]
    return {k: found for done in mapped(carried_out, curves_first) for k, found in done.items()}


def _attempted(stage: Stage, output: str, context: Context) -> dict[str, Result] | Note:
    """The stage's results, or why it has none."""
    try:
        return stage.run(context, output) if output in stage.outputs(context.study) else {}
    except InputError as error:
        return catalogue.ANALYSIS_FAILED(label=stage.label, output=output, error=error)


def _gathered(
    study: Study, work: list[tuple[Stage, str]], done: dict[int, dict[str, Result] | Note]
) -> dict[str, dict[str, Any]]:
    results: dict[str, dict[str, Any]] = {name: {} for name in study.outputs.names}
    for k, found in sorted(done.items()):
        stage, name = work[k]
        for key, result in () if isinstance(found, Note) else found.items():
            results[name][key] = [*results[name].get(key, []), result] if stage.many else result
    for found_for_one in results.values():
        if isinstance(distribution := found_for_one.get("propagation"), Propagation):
            found_for_one["propagation"] = agreeing(distribution, found_for_one.get("failures", []))
    return results


def _before(prior: Context, work: list[tuple[Stage, str]]) -> dict[str, dict[str, Any]]:
    done: dict[int, dict[str, Result] | Note] = {}
    for k, (stage, name) in enumerate(work):
        with suppress(InputError, StudyError):  # the answer after calibration is the one that was asked for
            done[k] = stage.before_calibration(replace(prior, results=_gathered(prior.study, work, done)), name)
    return _gathered(prior.study, work, done)


def _outage_notes(campaign: Campaign) -> list[Note]:
    """For failures that no control run has vouched for: told ones, and those met by release 1.0.0."""
    finished = [run for run in campaign.runs if run.status != "pending"]
    streak = len(list(takewhile(lambda run: run.status == "failed", reversed(finished))))
    if streak < 10 or streak <= campaign.streak.longest:
        return []
    return [catalogue.POSSIBLE_OUTAGE(streak=streak, reason=finished[-1].reason)]


def _coarse_failures(context: Context) -> list[Note]:
    failed = {level.name: int(np.sum(~level.table.ok)) for level in context.levels}
    return [catalogue.FAILED_COARSE_RUNS(count=count, name=name) for name, count in failed.items() if count]


def _assembled(context: Context, design: DesignSummary, notes: list[Note]) -> StudyResult:
    study, campaign, ok = context.study, context.campaign, int(context.runs().ok.sum())
    stages = Counter({"table": len(study.table)}) + Counter(
        run.stage for run in campaign.runs if run.status != "pending"
    )
    coarse = Counter(
        run.stage for level in context.levels if level.campaign for run in level.campaign.runs if run.status == "ok"
    )
    numbers = {name: model for name, model in context.surrogates.items() if isinstance(model, AutoSurrogate)}

    def of_each_candidate(name: str) -> Callable[[], dict[str, dict[str, float]]]:
        distribution = context.results[name].get("propagation")
        return partial(side_by_side, numbers[name], study.inputs, list(distribution.quantiles) if distribution else [])

    answers = dict(zip(numbers, mapped(call, list(map(of_each_candidate, numbers)))))
    return StudyResult(
        title=study.title,
        folder=campaign.store.folder,
        runs={"ok": ok, "failed": stages.total() - ok, "by_stage": dict(stages)}
        | ({"coarse": dict(coarse)} if context.levels else {}),
        surrogates=dict(context.surrogates),
        focused=dict(context.focused),
        outputs={
            name: dict(found) | ({"fidelity": summarise_levels(context, name)} if context.levels else {})
            for name, found in context.results.items()
            if name in context.surrogates
        },
        output_notes={name: output_notes(context, name) for name in context.surrogates},
        design=design,
        input_names=study.inputs.names,
        notes=[
            *notes,
            *campaign_warnings.doubtful_patterns(campaign),
            *campaign_warnings.reading_notes(campaign),
            *campaign_warnings.grid_notes(
                campaign, [name for name, model in context.surrogates.items() if follows_own_steps(model)]
            ),
            *campaign_warnings.gradient_notes(campaign),
            *_outage_notes(campaign),
            *_coarse_failures(context),
        ],
        source=study.text,
        seed=study.seed,
        inputs=study.inputs,
        units=study.units,
        fits=study.learnt.fits,
        answers=answers,
        axes={name: _axis(study, name) for name in study.outputs.grids if name in context.surrogates},
    )


def _axis(study: Study, output: str) -> Axis:
    grid = study.outputs.grids[output]
    mesh = grid.target if isinstance(grid, FieldGrid) else None
    return Axis(study.outputs.axis_name(output), grid.positions, mesh, study.outputs.calendars.get(output))

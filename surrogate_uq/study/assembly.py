"""Gathering all that a finished study has found, and its warnings, into one ``StudyResult``."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import takewhile
from operator import call
from typing import Any

import numpy as np

from ..core import catalogue
from ..core.notes import Note
from ..core.parallel import mapped
from ..simulators import campaign_warnings
from ..simulators.campaign import Campaign
from ..simulators.meshes.reference import FieldGrid
from ..surrogates.selection.auto import AutoSurrogate
from .adaptive import small_sample_notes
from .agenda import Agenda, Results
from .context import Context
from .designing import FinalDesign
from .file.study import Study
from .fitting import follows_own_steps
from .plan import Plan
from .results.curves import Axis
from .results.diagnostics import side_by_side
from .results.fidelity import summarise_levels
from .results.result import StudyResult
from .steps import output_notes

_OUTAGE_STREAK = 10  # failed runs in a row at the end of a study, from which an outage is suspected; a rule of thumb


def problems_of(agenda: Agenda, design: FinalDesign) -> list[Note]:
    """Return what makes the study end in an error: analyses that failed, and required outputs that few runs have."""
    optional = agenda.study.outputs.optional
    return [*agenda.failures(), *(note for name, note in design.unusable.items() if name not in optional)]


def assemble(fitted: Context, plan: Plan, design: FinalDesign, agenda: Agenda, first_notes: list[Note]) -> StudyResult:
    """Return the study's result. ``fitted`` has the surrogates, and ``first_notes`` were given before any run."""
    context = replace(fitted, results=agenda.results())
    study = context.study
    notes = [
        *problems_of(agenda, design),
        *first_notes,
        *(note for name, note in design.unusable.items() if name in study.outputs.optional),
        *small_sample_notes(design.refinement, plan.stages, context.results),
    ]
    runs = _run_counts(context)
    answers = _answers_of_each_candidate(context)
    result = StudyResult(
        title=study.title,
        folder=context.campaign.store.folder,
        runs=runs,
        surrogates=dict(context.surrogates),
        focused=dict(context.focused),
        outputs=_results_by_output(context),
        output_notes={name: output_notes(context, name) for name in context.surrogates},
        design=design.summary,
        input_names=study.inputs.names,
        notes=[*notes, *_run_notes(context)],
        source=study.text,
        seed=study.seed,
        inputs=study.inputs,
        units=study.units,
        fits=study.learnt.fits,
        answers=answers,
        axes={name: _axis(study, name) for name in study.outputs.grids if name in context.surrogates},
        adaptive=design.refinement,
        optimum=context.optimum,
        calibration=context.calibration,
    )
    if plan.calibration or plan.optimize:
        result = replace(result, priors=plan.study.inputs)
    if plan.calibration and not plan.optimize:
        before = agenda.results_before_calibration(replace(design.prior, surrogates=context.surrogates))
        result = replace(result, before={name: before[name] for name in result.outputs})
    return result


def _run_counts(context: Context) -> dict[str, Any]:
    """Return the numbers of good and failed runs, of finished runs by stage, and of good coarse runs by stage."""
    n_ok = int(context.runs().ok.sum())
    finished = Counter(run.stage for run in context.campaign.runs if run.status != "pending")
    by_stage = Counter({"table": len(context.study.table)}) + finished  # a sum of counters drops a count of 0
    counts = {"ok": n_ok, "failed": by_stage.total() - n_ok, "by_stage": dict(by_stage)}
    if context.levels:
        coarse: Counter[str] = Counter()
        for level in context.levels:
            if level.campaign:
                coarse.update(run.stage for run in level.campaign.runs if run.status == "ok")
        counts["coarse"] = dict(coarse)
    return counts


def _answers_of_each_candidate(context: Context) -> dict[str, Any]:
    """Return, for each output that is a number, the figures that each candidate surrogate would have given."""
    jobs = {}
    for name, model in context.surrogates.items():
        if isinstance(model, AutoSurrogate):
            distribution = context.results[name].get("propagation")
            quantiles = list(distribution.quantiles) if distribution else []
            jobs[name] = partial(side_by_side, model, context.inputs, quantiles)
    return dict(zip(jobs, mapped(call, list(jobs.values()))))


def _results_by_output(context: Context) -> Results:
    """Return the results of each output that has a surrogate, with what any coarse levels did for it."""
    outputs = {}
    for name, results in context.results.items():
        if name not in context.surrogates:
            continue
        outputs[name] = dict(results)
        if context.levels:
            outputs[name]["fidelity"] = summarise_levels(context, name)
    return outputs


def _run_notes(context: Context) -> list[Note]:
    """Return the warnings about how the runs went, and about how their files were read."""
    campaign = context.campaign
    on_own_steps = [name for name, model in context.surrogates.items() if follows_own_steps(model)]
    notes = [
        *campaign_warnings.ambiguous_pattern_notes(campaign),
        *campaign_warnings.reading_notes(campaign),
        *campaign_warnings.grid_notes(campaign, on_own_steps),
        *campaign_warnings.gradient_notes(campaign),
        *_outage_notes(campaign),
    ]
    for level in context.levels:
        n_failed = int(np.sum(~level.table.ok))
        if n_failed:
            notes.append(catalogue.FAILED_COARSE_RUNS(count=n_failed, name=level.name))
    return notes


def _outage_notes(campaign: Campaign) -> list[Note]:
    """Return a warning if the last runs all failed, and no repeat of a good run has shown that the solver still works.

    No such repeat is made for runs by hand, and release 1.0.0 made none.
    """
    finished = [run for run in campaign.runs if run.status != "pending"]
    last_failures = list(takewhile(lambda run: run.status == "failed", reversed(finished)))
    streak = len(last_failures)
    if streak < _OUTAGE_STREAK or streak <= campaign.streak.longest:
        return []
    return [catalogue.POSSIBLE_OUTAGE(streak=streak, reason=finished[-1].reason)]


def _axis(study: Study, output: str) -> Axis:
    """Return what a curve or a field lies along: its positions, and any mesh or calendar."""
    grid = study.outputs.grids[output]
    mesh = None
    if isinstance(grid, FieldGrid):
        mesh = grid.target
    return Axis(study.outputs.axis_name(output), grid.positions, mesh, study.outputs.calendars.get(output))

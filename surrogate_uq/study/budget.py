"""How many runs a study may make, and how many of those a results folder does not hold yet."""

from dataclasses import dataclass
from typing import Any

from ..core.results import jsonable
from ..simulators.outcome import digest, file_digest
from .context import Context
from .file.study import Study
from .levels import most_design_runs
from .plan import Plan

_NOTE = "finished sections"  # in the store: the keys of the expenses that have been paid in full


@dataclass(frozen=True)
class Expense:
    """The runs that one section of the study file may buy."""

    label: str
    runs: int  # at most
    settings: str  # a digest of what decides those runs, besides the laws and the simulator


def expenses(plan: Plan) -> list[Expense]:
    """Return the expense of each section that buys runs, beginning with the design's."""
    study = plan.study
    found = []
    # A calibration or an optimisation gives the later sections their laws, so its settings count among theirs.
    upstream: list[Any] = [study.outputs.specs]
    if plan.calibration:
        upstream += [plan.calibration.model_dump(), _measurements_digest(study, plan.calibration.data)]
        found.append(_expense("calibration", plan.calibration.most_runs(study), upstream))
    if plan.optimize:
        upstream.append(plan.optimize.model_dump())
        found.append(_expense("optimize", plan.optimize.most_runs(study), upstream))
    found.insert(0, _design_expense(plan, upstream))
    for stage in plan.stages:
        found.append(_expense(stage.label, stage.most_runs(study), [upstream, stage.model_dump()]))
    return [expense for expense in found if expense.runs]


def _expense(label: str, runs: int, settings: list[Any]) -> Expense:
    return Expense(label, runs, digest(jsonable(settings)))


def _design_expense(plan: Plan, upstream: list[Any]) -> Expense:
    """Return the design's expense. ``upstream`` holds the outputs and the settings that decide the final laws."""
    study = plan.study
    settings: list[Any] = [study.design.model_dump(), [level.section.model_dump() for level in study.levels]]
    if study.design.budget:  # an adaptive design depends on the answers that it is refined for
        free_stages = [stage.model_dump() for stage in plan.stages if not stage.most_runs(study)]
        settings += [upstream, free_stages]
        return _expense("design", max(study.design.budget - len(study.table), 0), settings)
    if plan.optimize:  # the design is made at the optimum
        settings.append(upstream)
    if study.levels:
        return _expense("design", most_design_runs(study), settings)
    return _expense("design", study.design_runs, settings)


def _measurements_digest(study: Study, name: str) -> str:
    """Return the digest of a file of measurements. Its name may end with a sheet, as in book.xlsx#Sheet."""
    path = study.path.parent / name
    if not path.is_file():
        path = path.with_name(path.name.rpartition("#")[0])
    return file_digest(path)


def in_words(counts: list[tuple[str, int]], noun: str = "runs") -> str:
    """Return numbers of runs by label as text, such as "140 runs (design 40, failure 100)"."""
    total = sum(runs for _, runs in counts)
    if not total:
        return f"0 {noun}"
    listed = ", ".join(f"{label} {runs}" for label, runs in counts if runs)
    return f"{total} {noun} ({listed})"


def outlook(context: Context, plan: Plan) -> str:
    """Return sentences that say how many runs the folder holds, and how many running the study would add."""
    finished = context.campaign.store.note(_NOTE) or []
    counts = []
    for expense in expenses(plan):
        if _key(context, expense) in finished:
            continue
        n_held = 0
        if expense.label == "design":
            n_held = _design_runs_held(context, plan)
        counts.append((expense.label, max(expense.runs - n_held, 0)))

    sentences = []
    n_stored = sum(run.status != "pending" for run in context.campaign.runs)
    if n_stored:
        sentences.append(f"{n_stored} runs are already in the store, and will not be repeated.")
    if any(runs for _, runs in counts):
        sentences.append(f"Expect up to {in_words(counts, 'new runs')}.")
    else:
        sentences.append("No new run is expected.")
    return " ".join(sentences)


def _design_runs_held(context: Context, plan: Plan) -> int:
    """Return how many of the design's points are finished runs in the store, or 0 if the points are not known yet."""
    if plan.optimize or context.study.levels:  # the points follow from the optimum, or from the levels' pilot
        return 0
    return sum(map(context.campaign.is_finished, context.design_points()))


def remember_finished(context: Context, plan: Plan) -> None:
    """Note in the store that every section has bought its runs. ``context`` must have the laws of the study file."""
    store = context.campaign.store
    keys = {_key(context, expense) for expense in expenses(plan)}
    store.set_note(_NOTE, sorted(keys.union(store.note(_NOTE) or [])))


def _key(context: Context, expense: Expense) -> str:
    """Return what identifies an expense in the store: its settings, with the laws, the seed and the simulator."""
    return context.key(context.campaign.version, expense.label, expense.settings)

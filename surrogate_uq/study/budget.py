"""How many runs a study may make, and how many of those a results folder does not hold yet."""

from dataclasses import dataclass

from ..core.results import jsonable
from ..simulators.outcome import digest, file_digest
from .context import Context
from .file.study import Study
from .levels import most_design_runs
from .plan import Plan

_NOTE = "finished sections"


@dataclass(frozen=True)
class Expense:
    label: str
    runs: int  # at most
    settings: str  # a digest of what decides those runs, besides the laws and the simulator


def expenses(plan: Plan) -> list[Expense]:
    """Of the sections that buy runs. A calibration or an optimisation gives all the later ones their laws."""
    study = plan.study
    found = []
    upstream: list[object] = [study.outputs.specs]
    if plan.calibration:
        upstream += [plan.calibration.model_dump(), _measurements(study, plan.calibration.data)]
        found.append(Expense("calibration", plan.calibration.most_runs(study), digest(jsonable(upstream))))
    if plan.optimize:
        upstream.append(plan.optimize.model_dump())
        found.append(Expense("optimize", plan.optimize.most_runs(study), digest(jsonable(upstream))))
    of_design: list[object] = [study.design.model_dump(), [section.model_dump() for section, _ in study.levels]]
    if study.design.budget:
        of_design += [upstream, [stage.model_dump() for stage in plan.stages if not stage.most_runs(study)]]
    elif plan.optimize:
        of_design.append(upstream)
    found.insert(0, Expense("design", _most_design_runs(study), digest(jsonable(of_design))))
    for stage in plan.stages:
        found.append(Expense(stage.label, stage.most_runs(study), digest(jsonable([upstream, stage.model_dump()]))))
    return [expense for expense in found if expense.runs]


def _measurements(study: Study, name: str) -> str:
    path = study.path.parent / name
    return file_digest(path if path.is_file() else path.with_name(path.name.rpartition("#")[0]))  # it names a sheet


def _most_design_runs(study: Study) -> int:
    if study.design.budget:
        return max(study.design.budget - len(study.table), 0)
    return most_design_runs(study) if study.levels else study.design_runs


def in_words(counts: list[tuple[str, int]]) -> str:
    """Such as "140 runs (design 40, failure 100)"."""
    total = sum(runs for _, runs in counts)
    listed = ", ".join(f"{label} {runs}" for label, runs in counts if runs)
    return f"{total} runs ({listed})" if total else "0 runs"


def outlook(context: Context, plan: Plan) -> str:
    """What the folder holds, and what running the study would add to it."""
    finished = context.campaign.store.note(_NOTE) or []
    counts = []
    for expense in expenses(plan):
        if _key(context, expense) not in finished:
            held = _design_runs_held(context, plan) if expense.label == "design" else 0
            counts.append((expense.label, max(expense.runs - held, 0)))
    done = sum(run.status != "pending" for run in context.campaign.runs)
    stored = f"{done} runs are already in the store, and will not be repeated. " if done else ""
    if not any(runs for _, runs in counts):
        return f"{stored}No new run is expected."
    return f"{stored}Expect up to {in_words(counts).replace(' runs', ' new runs', 1)}."


def _design_runs_held(context: Context, plan: Plan) -> int:
    if plan.optimize or context.study.levels:  # their points are not known before the earlier steps are done
        return 0
    return sum(map(context.campaign.is_finished, context.design_points()))


def remember_finished(context: Context, plan: Plan) -> None:
    """``context`` has the laws of the study file."""
    store = context.campaign.store
    keys = {_key(context, expense) for expense in expenses(plan)}
    store.set_note(_NOTE, sorted(keys.union(store.note(_NOTE) or [])))


def _key(context: Context, expense: Expense) -> str:
    return context.key(context.campaign.version, expense.label, expense.settings)

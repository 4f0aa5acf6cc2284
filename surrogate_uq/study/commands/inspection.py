"""The work behind the smaller commands. Each returns text for the terminal and prints nothing."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import StudyError, SurrogateWarning, require
from ...core.grids import text_table
from ...core.notes import Note
from ...core.numbers import parse_number
from ...core.numeric import Array, require_fraction
from ...inputs.columns import Columns, in_words
from ...simulators import campaign_warnings
from ...simulators.campaign import MANUAL
from ...simulators.store.database import FILE, Store
from ...simulators.store.versions import current_version
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.saving import load
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from ...tables.writing import csv_text
from .. import budget
from ..adaptive import STATUS
from ..file.run_tables import columns_for, completed, curve_titles, free_name
from ..levels import pilot_size, plan_in_words, with_design_runs
from ..opening import load_for_folder, opened, set_aside_notes
from ..results.folder import load_results, stale_notes


def check(path: Path, out: Path | None) -> Iterator[str]:
    """The trial is the design's first run, and is kept for the study."""
    plan = load_for_folder(path, out)
    study = plan.study
    levels = {"0.1 %": 0.001, "5 %": 0.05, "median": 0.5, "95 %": 0.95, "99.9 %": 0.999}
    rows = {
        name: {label: "" if law.levels else f"{law.ppf(p):.6g}" for label, p in levels.items()}
        | {
            "unit": study.inputs.units.get(name, ""),
            "law": repr(law) + f", from {law.n_measurements} values" * bool(law.n_measurements),
        }
        for name, law in study.inputs.laws.items()
    }
    yield f"{study.title}: the study file is valid.\n\n{text_table(rows)}\n"
    yield f"Budget: at most {budget.in_words([(one.label, one.runs) for one in budget.expenses(plan)])}."
    if study.levels:
        yield plan_in_words(study)
    if study.design.table:
        yield f"The table holds {len(study.table)} runs."
    yield from (f"Warning: {note}" for note in study.notes)
    if study.cluster and study.cluster.type:
        yield f"Each job submits this script:\n\n{study.queue().job_script()}"
    if not study.can_run or study.code == MANUAL or study.cluster:
        yield "No trial run is made from here."
        if study.code is not None and (Path(out or study.default_out) / FILE).is_file():
            with opened(replace(study, cluster=None), out, trial=True) as context:
                yield budget.outlook(context, plan)
        return
    with opened(study, out, trial=True) as context:
        outlook = budget.outlook(context, plan)
        context = with_design_runs(context, pilot_size(study)) if study.levels else context
        campaign, X = context.campaign, context.design_points()
        X = X[:1] if len(X) else study.inputs.at_normal(np.zeros((1, len(study.inputs))))
        yield from (
            f"Warning: {note}" for note in [*set_aside_notes(context), *campaign_warnings.overlong_notes(campaign)]
        )
        if any(run.status != "pending" for run in campaign.runs):
            yield outlook
        (run,) = campaign.plan(X, "design")
        campaign.retry([] if run.executed else [run])
        with suppress(StudyError):
            campaign.run(X, "design")
        point = in_words(run.actual or run.point)
        if run.status != "ok":
            message = f"the trial run at {point} failed. {campaign.explain(run)}"
            campaign.retry([] if run.executed else [run])
            raise StudyError(message)
        yield (f"Trial run at {point}: {in_words(run.outputs)}, in {run.seconds:.3g} s.")
        if run.reason:
            yield f"Warning: the trial run has {run.reason}."
        for look in (
            campaign_warnings.doubtful_patterns,
            campaign_warnings.reading_notes,
            campaign_warnings.gradient_notes,
        ):
            yield from (f"Warning: {note}" for note in look(campaign))
        if plan.calibration:
            plan.calibration.check_first_run(context)


def status(folder: Path) -> str:
    require(
        not folder.is_file(),
        f"{folder} is a file. Give the study's results folder, such as 'results' or '{folder.stem}-results'.",
    )
    with Store(folder, writing=False, create=False) as store:
        everything = store.runs()
        versions = {current_version(store), *(store.note("current levels") or [])}
        standing = store.note(STATUS)
    runs = [run for run in everything if run.version in versions]
    counts, states = (
        Counter((run.stage, run.status) for run in runs),
        {"done": "ok", "failed": "failed", "pending": "pending"},
    )
    rows = {run.stage: {label: counts[run.stage, state] for label, state in states.items()} for run in runs}
    lines = [
        ", ".join(f"{sum(row[label] for row in rows.values())} {label}" for label in states) + ".",
        text_table(rows) if rows else "",
    ]
    numbers: dict[str, list[str]] = {}
    for run in runs:
        if run.status == "failed":
            numbers.setdefault(run.reason, []).append(str(run.number))
    for reason, failed in sorted(numbers.items(), key=lambda item: -len(item[1]))[:20]:
        lines.append(
            f"Failed: {reason} (run {', '.join(failed[:8])}{f' and {len(failed) - 8} more' if len(failed) > 8 else ''})"
        )
    if len(numbers) > 20:
        lines.append(f"{len(numbers) - 20} more reasons are in runs.csv.")
    if others := sum(run.version not in versions and run.status != "pending" for run in everything):
        lines.append(f"{others} runs of other versions of the simulator are kept.")
    return "\n".join([*lines, *filter(None, [standing]), *stale_notes(folder)])


def _at_every_level(table: Table, present: list[str], columns: Columns, names: list[str]) -> list[Array]:
    """The points, once for each level of the categories that they leave out: ``fit`` takes any repeated text as one."""
    absent, given = [name for name in names if name not in present], dict(zip(present, table.numbers(present).T))
    if absent:
        table.notes.append(catalogue.LEVELS_AVERAGED(source=table.source, listed=", ".join(absent)))
    cases = (dict(zip(absent, picks)) for picks in product(*(range(len(columns.levels[name])) for name in absent)))
    return [np.column_stack(np.broadcast_arrays(*((given | case)[name] for name in names))) for case in cases]


def predict(folder: Path, points: Path, level: float, dialect: Dialect) -> tuple[str, list[Note]]:
    """The CSV text, and warnings."""
    require_fraction("level", level)
    require(
        (folder / "results.json").is_file(),
        f"{folder} holds no results.json. Give the results folder of a finished study.",
    )
    results = load_results(folder)
    names = list(results["inputs"])
    models = {name: load(folder / output["surrogates"]["file"]) for name, output in results["outputs"].items()}
    scalar = {
        name: model.estimators_[0] if isinstance(model, FieldSurrogate) else model for name, model in models.items()
    }
    first = next(iter(scalar.values()))
    table = open_table(points, names, dialect, first.columns_.levels)
    if first.inputs:
        present = columns_for(table, first.inputs, [])
        cases = [completed(table.numbers(present), present, first.inputs)]
    else:
        present = [name for name in names if name not in first.columns_.levels or table.find(name, names) is not None]
        cases = _at_every_level(table, present, first.columns_, names)
    X = cases[0]
    table.compare_units({name: results["inputs"][name].get("unit", "") for name in present})
    header, columns, notes, far = (
        list(names),
        list(first.columns_.labelled(X).values() if first.names else X.T),
        [*stale_notes(folder), *table.notes],
        np.zeros(len(X), bool),
    )
    if len(cases) > 1:
        header, columns = list(present), [columns[names.index(name)] for name in present]
    for name, model in models.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)
            means, lows, highs = zip(*((model.predict(case), *model.predict_interval(case, level)) for case in cases))
        parts = [np.mean(means, axis=0), np.min(lows, axis=0), np.max(highs, axis=0)]
        curve = isinstance(model, FieldSurrogate)
        for label, values in zip(
            [name, *(free_name(f"{name}_{end}", [*names, *results["outputs"]]) for end in ("low", "high"))], parts
        ):
            header += curve_titles(label, model.along_) if curve else [label]
            columns += list(values.T) if curve else [values]
        if curve and model.modes_.own_end:
            header += [free_name(f"{name}_end{side}", [*names, *results["outputs"]]) for side in ("", "_low", "_high")]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SurrogateWarning)
                columns += list(model.predict_end(X, level))
        far |= scalar[name].trained_.far_outside(first.columns_.one_hot(X))
        notes += [note.about(name) for note in (model if curve else model.trained_).warnings]
    if far.any():
        notes.append(catalogue.POINTS_FAR_OUTSIDE(count=far.sum(), row=table.rows[int(far.argmax())][0]))
    header.append(free_name("extrapolated", header))
    columns.append(far.astype(int))
    for title, cells in _other_columns(table, present):
        header.append(free_name(title, header))
        columns.append(cells)
    return csv_text(header, zip(*columns)), notes


def _other_columns(table: Table, inputs: list[str]) -> Iterator[tuple[str, Array]]:
    """Those that are no input, such as a case's name, as they were written."""
    used = table.columns(inputs)
    for k, title in enumerate(table.header):
        cells = [row[k] for _, row in table.rows]
        if k not in used and any(cell != "" for cell in cells):
            yield title or f"column {k + 1}", np.array(list(map(_as_written, cells)), object)


def _as_written(cell: Any) -> Any:
    """A number with a sign becomes a float, since as text it would be guarded like a formula."""
    number = parse_number(cell) if isinstance(cell, str) and cell.startswith(("-", "+")) else None
    return cell if number is None else number

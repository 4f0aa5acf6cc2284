"""The work behind the smaller commands. Each returns text for the terminal and prints nothing."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from .._files import write_atomically
from .._grids import text_table
from .._numeric import require_fraction
from ..analyses.model import unvaried_notes
from ..errors import InputError, StudyError, SurrogateWarning, require
from ..simulators import cluster
from ..simulators.campaign import MANUAL
from ..simulators.store import FILE, Store
from ..simulators.versions import current_version
from ..surrogates.auto import AutoSurrogate
from ..surrogates.saving import load
from ..tables import csv_text, open_table
from .diagnostics import summarise_design
from .opening import opened, require_ours, set_aside_notes
from .outputs import StudyResult, load_results, stale_notes, write_results
from .run_tables import free_name, runs_csv, runs_in
from .studyfile import load_study


def check(path: Path, out: Path | None) -> Iterator[str]:
    """The trial is the design's first run, and is kept for the study."""
    study = load_study(path)
    levels = {"0.1 %": 0.001, "5 %": 0.05, "median": 0.5, "95 %": 0.95, "99.9 %": 0.999}
    rows = {
        name: {label: f"{law.ppf(p):.6g}" for label, p in levels.items()}
        | {
            "unit": study.inputs.units.get(name, ""),
            "law": repr(law) + f", from {law._measurements} values" * bool(law._measurements),
        }
        for name, law in study.inputs.laws.items()
    }
    yield f"{study.title}: the study file is valid.\n\n{text_table(rows)}\n"
    budget = [("design", study.design_runs), *((stage.label, stage.most_runs(study)) for stage in study.stages)]
    total = sum(count for _, count in budget)
    yield f"Budget: at most {total} runs" + (
        f" ({', '.join(f'{label} {n}' for label, n in budget if n)})." if total else "."
    )
    if study.design.table:
        yield f"The table holds {len(study.table[0])} runs."
    yield from (f"Warning: {note}" for note in study.notes)
    if study.cluster and study.cluster.type:
        yield f"Each job submits this script:\n\n{cluster.job_script(study.cluster.type, study.queue_options())}"
    if not study.can_run or study.code == MANUAL or study.cluster:
        yield "No trial run is made from here."
        return
    with opened(study, out, trial=True) as context:
        campaign, X = context.campaign, context.design_points()
        X = X[:1] if len(X) else study.inputs._from_normal(np.zeros((1, len(study.inputs))))
        yield from (f"Warning: {note}" for note in set_aside_notes(context))
        if done := sum(run.status != "pending" for run in campaign.runs):
            yield f"{done} runs are already in the store, and will not be repeated."
        (run,) = campaign.plan(X, "design")
        campaign.retry([] if run.executed else [run])
        with suppress(StudyError):
            campaign.run(X, "design")
        point = ", ".join(f"{name} = {value:.6g}" for name, value in run.point.items())
        if run.status != "ok":
            message = f"the trial run at {point} failed. {campaign.explain(run)}"
            campaign.retry([] if run.executed else [run])
            raise StudyError(message)
        yield (
            f"Trial run at {point}: "
            f"{', '.join(f'{name} = {value:.6g}' for name, value in run.outputs.items())}, in {run.seconds:.3g} s."
        )
        yield from (f"Warning: {note}" for note in campaign.doubtful_patterns())


def status(folder: Path) -> str:
    require(not folder.is_file(), f"{folder} is a file. Give the study's results folder, such as 'results'.")
    with Store(folder, writing=False, create=False) as store:
        everything = store.runs()
        version = current_version(store)
    runs = [run for run in everything if run.version == version]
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
    if others := sum(run.version != version and run.status != "pending" for run in everything):
        lines.append(f"{others} runs of other versions of the simulator are kept.")
    return "\n".join([*lines, *stale_notes(folder)])


def predict(folder: Path, points: Path, level: float, decimal: str | None) -> tuple[str, list[str]]:
    """The CSV text, and warnings."""
    require_fraction("level", level)
    require(
        (folder / "results.json").is_file(),
        f"{folder} holds no results.json. Give the results folder of a finished study.",
    )
    results = load_results(folder)
    names = list(results["inputs"])
    table = open_table(points, names, decimal)
    X = table.numbers(names)
    table.compare_units({name: spec.get("unit", "") for name, spec in results["inputs"].items()})
    header, columns, notes, far = list(names), list(X.T), [*stale_notes(folder), *table.notes], np.zeros(len(X), bool)
    for name, output in results["outputs"].items():
        model = load(folder / output["surrogates"]["file"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)
            columns += [model.predict(X), *model.predict_interval(X, level)]
        header += [name, *(free_name(f"{name}_{end}", [*names, *results["outputs"]]) for end in ("low", "high"))]
        far |= model._far_outside(X)
        notes += [f"{name}: {note}" for note in model._doubts()]
    if far.any():
        notes.append(
            f"{far.sum()} point(s) lie far outside the design, from row {table.rows[int(far.argmax())][0]}: their "
            "predictions and intervals cannot be trusted."
        )
    return csv_text([*header, free_name("extrapolated", header)], zip(*columns, far.astype(int))), notes


def fit(
    path: Path,
    outputs: Sequence[str],
    inputs: Sequence[str],
    candidates: Sequence[str],
    out: Path | None,
    decimal: str | None,
) -> StudyResult:
    folder = out or Path("fit-results")
    require(
        not (folder / FILE).exists(), f"{folder} holds a study's results, which fit would overwrite. Use another --out."
    )
    require(
        path.resolve() != (folder / "runs.csv").resolve(), f"the results would overwrite {path}. Use another --out."
    )
    require_ours(folder)
    table = open_table(path, [*outputs, *inputs], decimal)
    taken, notes = [table.header[k] for k in table.columns(outputs)], list(table.notes)
    if not inputs:
        inputs = [name for name in table.numeric_columns() if name not in taken and not table.is_row_number(name)]
        if left_out := [name or "(unnamed)" for name in table.titles() if name not in (*inputs, *taken)]:
            notes.append(
                f"These columns are text or row numbers, and are not used: {', '.join(left_out)}. "
                "--input chooses the inputs."
            )
        if {"stage", "status"} <= set(table.header):
            notes.append(f"{table.source} comes from a study: if some of {', '.join(inputs)} are outputs, use --input.")
    require(inputs, f"{table.source} has no column of numbers besides the output.")
    X, Y = runs_in(table, inputs, outputs)
    good = np.isfinite(Y).all(axis=1)
    require(good.sum() >= 3, f"{table.source} has {good.sum()} usable row(s); at least 3 are needed.")
    notes += unvaried_notes(inputs, X[good])
    models = {}
    for name, y in zip(outputs, Y.T):
        models[name] = AutoSurrogate(candidates=list(candidates) or None).fit(X[good], y[good])
        models[name].feature_names_in_ = np.array(inputs, dtype=object)
    runs = {"ok": int(good.sum()), "failed": int((~good).sum()), "by_stage": {"table": len(X)}}
    design = summarise_design(list(inputs), X, ~good, [])
    result = StudyResult(
        table.source, folder.resolve(), runs, models, {name: {} for name in outputs}, design, list(inputs), notes, ""
    )
    try:
        write_results(result)
        write_atomically(folder / "runs.csv", runs_csv(inputs, outputs, (X, Y), []))
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Use another --out.") from None
    return result

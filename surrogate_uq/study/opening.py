"""Opening a results folder for a study: the lock on its store, the workers, and the campaign that makes the runs."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core import catalogue
from ..core.errors import InputError, require
from ..core.notes import Note
from ..core.numeric import require_count
from ..core.threads import core_count
from ..simulators.campaign import Campaign
from ..simulators.coupling.function import dismiss_idle_workers
from ..simulators.execution.cluster import on_queue, on_scheduler
from ..simulators.execution.dispatch import Policy
from ..simulators.outcome import digest
from ..simulators.store.database import FILE, Store
from .context import Context
from .file.identity import known_laws
from .file.study import Study
from .plan import Plan, load_plan
from .results.folder import load_results
from .signals import outliving_the_terminal, terminating_gently

_WRITTEN = ("runs.csv", "report.html", "results.json", "wanted.csv", "posterior.csv", "runs", "surrogates", "fields")


def load_for_folder(path: str | os.PathLike[str], out: str | os.PathLike[str] | None) -> Plan:
    """Return the plan of a study file, with the laws under which its results folder was begun.

    Measurements that look rounded are fitted as intervals. But if the folder's runs were made for laws that took them
    as exact, those laws are kept, so that the runs are too.
    """
    plan = load_plan(path)
    study = plan.study
    folder = Path(out or study.default_out)
    if not study.learnt.rounded or not (folder / FILE).is_file():
        return plan
    with Store(folder, writing=False) as store:
        if known_laws(store, study.inputs) is not None:
            return plan
        with suppress(InputError):  # as exact values they may not suit the family at all
            as_exact = load_plan(path, detect_rounding=False)
            if known_laws(store, as_exact.study.inputs) is not None:
                as_exact.study.notes.append(catalogue.ROUNDING_IGNORED(listed=", ".join(study.learnt.rounded)))
                return as_exact
    return plan


@contextmanager
def opened(
    study: Study,
    out: str | os.PathLike[str] | None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    notify: Callable[[str], None] = lambda note: None,
    **policy: Any,
) -> Iterator[Context]:
    """Yield the study's first context, with its store locked and its workers ready.

    ``policy`` holds any further fields of the campaign's ``Policy``.
    """
    folder = Path(out or study.default_out)
    if workers is not None:
        require_count("workers", workers)
    _refuse_overwriting_data(study, folder)
    require_ours(folder)
    with ExitStack() as stack:
        stack.enter_context(terminating_gently())
        stack.enter_context(outliving_the_terminal(folder / "driver.log"))
        stack.callback(dismiss_idle_workers)
        store = stack.enter_context(Store(folder))
        workers = workers or _default_workers(study)
        if study.cluster and executor is None:
            executor = stack.enter_context(_on_cluster(study, workers, store.folder, notify))
        settings = Policy(
            workers=workers,
            executor=executor,
            retries=study.simulator.retries,
            keep=study.simulator.keep,
            give_up_after=study.simulator.give_up_after,
            notify=notify,
            **policy,
        )
        campaign = Campaign(store, study.code, study.outputs, study.inputs, settings)
        study = _without_stored_rows(study, campaign)
        _refuse_rows_of_other_versions(study, campaign)
        yield Context(study=study, campaign=campaign, design=study.table)


def require_ours(folder: Path) -> None:
    """Refuse a folder where files of the user's own have the names that the results take."""
    present = [name for name in _WRITTEN if (folder / name).exists()]
    if not present or (folder / FILE).exists() or (folder / ".lock").exists():
        return
    try:
        load_results(folder)  # the command ``fit`` leaves results with no store
    except InputError:
        raise InputError(f"the results would overwrite {', '.join(present)} in {folder}. Use another folder.") from None


def set_aside_notes(context: Context) -> list[Note]:
    """Return a warning if the store holds runs of another version of the simulator, which are not used."""
    if not context.campaign.set_aside or not context.study.has_simulator:
        return []
    return [catalogue.OTHER_VERSION(set_aside=context.campaign.set_aside)]


def _refuse_overwriting_data(study: Study, folder: Path) -> None:
    """Refuse a folder whose runs.csv is the study's own table of measurements or of earlier runs."""
    paths = [column.path for column in study.learnt.sources.values()]
    if study.design.table:
        paths.append(study.path.parent / study.design.table)
    for path in paths:
        require(
            path.resolve() != (folder / "runs.csv").resolve(),
            f"the results would overwrite {path}. Use another folder, or copy the table.",
        )


def _default_workers(study: Study) -> int:
    """Return how many runs are made at once when the caller does not say."""
    if study.cluster:
        return study.cluster.jobs
    return study.simulator.workers or core_count()


def _on_cluster(
    study: Study, workers: int, folder: Path, notify: Callable[[str], None]
) -> AbstractContextManager[Executor]:
    """Return a block that provides the executor of the study's [cluster]: a running scheduler, or a batch queue."""
    assert study.cluster is not None
    if study.cluster.scheduler:
        return on_scheduler(study.cluster.scheduler, notify)
    return on_queue(study.queue(), workers, folder, notify)


def _without_stored_rows(study: Study, campaign: Campaign) -> Study:
    """Return the study without the rows of its table that are also runs in the store, so that none counts twice.

    The rows are decided when the folder first meets the table, so that later runs at its points change nothing.
    """
    X = study.table.X
    store = campaign.store
    key = "table " + digest(campaign.version, X[:, np.argsort(study.inputs.names)].tolist())
    if len(X) and store.note(key) is None:
        store.set_note(key, [k for k, x in enumerate(X) if campaign.is_finished(x)])
    stored = np.isin(np.arange(len(X)), store.note(key) or [])
    if not stored.any():
        return study
    notes = [*study.notes, catalogue.TABLE_ALREADY_HELD(count=stored.sum())]
    return replace(study, table=study.table[~stored], notes=notes)


def _refuse_rows_of_other_versions(study: Study, campaign: Campaign) -> None:
    """Refuse a table with rows that the store knows to be runs of another version of the simulator."""
    if not campaign.set_aside or not study.has_simulator or not len(study.table):
        return
    other_points = set()
    for run in campaign.store.runs():
        if run.status == "ok" and run.version != campaign.version:
            point = run.actual or run.point
            other_points.add(tuple(point.get(name) for name in study.inputs.names))
    count = sum(tuple(x) in other_points for x in study.table.X.tolist())
    require(
        not count,
        f"{count} rows of {study.design.table} are runs of another version of the simulator. Remove them, or run with "
        "--harmless-change if its last change cannot alter the results.",
    )

"""Opening a results folder for a study: the lock, the workers and the campaign."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core import catalogue
from ..core.errors import InputError, require
from ..core.notes import Note
from ..core.numeric import Array, require_count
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


def require_ours(folder: Path) -> None:
    """Refuse a folder where files of the user's own have the names that the results take."""
    names = ("runs.csv", "report.html", "results.json", "wanted.csv", "posterior.csv", "runs", "surrogates", "fields")
    present = [name for name in names if (folder / name).exists()]
    if present and not (folder / FILE).exists() and not (folder / ".lock").exists():
        try:
            load_results(folder)
        except InputError:
            raise InputError(
                f"the results would overwrite {', '.join(present)} in {folder}. Use another folder."
            ) from None


def load_for_folder(path: str | os.PathLike[str], out: str | os.PathLike[str] | None) -> Plan:
    """A folder whose runs were made for rounded measurements taken as exact keeps those laws, and so its runs."""
    plan = load_plan(path)
    study = plan.study
    folder = Path(out or study.default_out)
    if not study.learnt.rounded or not (folder / FILE).is_file():
        return plan
    with Store(folder, writing=False) as store:
        if known_laws(store, study.inputs) is not None:
            return plan
        with suppress(InputError):  # as exact values they may not suit the family at all
            earlier = load_plan(path, detect_rounding=False)
            if known_laws(store, earlier.study.inputs) is not None:
                earlier.study.notes.append(catalogue.ROUNDING_IGNORED(listed=", ".join(study.learnt.rounded)))
                return earlier
    return plan


def set_aside_notes(context: Context) -> list[Note]:
    if not context.campaign.set_aside or context.study.code is None:
        return []
    return [catalogue.OTHER_VERSION(set_aside=context.campaign.set_aside)]


def _already_held(study: Study, campaign: Campaign) -> Array:
    """The table's rows that were runs of this folder when the table was first met; later runs do not change that."""
    X = study.table.X
    key = "table " + digest(campaign.version, X[:, np.argsort(study.inputs.names)].tolist())
    if len(X) and campaign.store.note(key) is None:
        campaign.store.set_note(key, [k for k, x in enumerate(X) if campaign.is_finished(x)])
    return np.isin(np.arange(len(X)), campaign.store.note(key) or [])


def _refuse_mixing(study: Study, campaign: Campaign) -> None:
    if not campaign.set_aside or study.code is None or not len(study.table):
        return
    names = study.inputs.names
    aside = (run for run in campaign.store.runs() if run.status == "ok" and run.version != campaign.version)
    others = {tuple(map((run.actual or run.point).get, names)) for run in aside}
    count = sum(tuple(x) in others for x in study.table.X.tolist())
    require(
        not count,
        f"{count} rows of {study.design.table} are runs of another version of the simulator. Remove them, or run with "
        "--harmless-change if its last change cannot alter the results.",
    )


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
    """The study with its store locked and its workers ready."""
    folder, spec, cluster = Path(out or study.default_out), study.simulator, study.cluster
    if workers is not None:
        require_count("workers", workers)
    for source in [*(s[0] for s in study.learnt.sources.values()), study.path.parent / (study.design.table or "")]:
        require(
            source.resolve() != (folder / "runs.csv").resolve(),
            f"the results would overwrite {source}. Use another folder, or copy the table.",
        )
    require_ours(folder)
    with ExitStack() as stack:
        stack.enter_context(terminating_gently())
        stack.enter_context(outliving_the_terminal(folder / "driver.log"))
        stack.callback(dismiss_idle_workers)
        store = stack.enter_context(Store(folder))
        workers = workers or (cluster.jobs if cluster else spec.workers or core_count())
        if cluster and executor is None:
            executor = stack.enter_context(
                on_scheduler(cluster.scheduler, notify)
                if cluster.scheduler
                else on_queue(study.queue(), workers, store.folder, notify)
            )
        settings = Policy(workers, executor, spec.retries, spec.keep, spec.give_up_after, notify=notify, **policy)
        campaign = Campaign(store, study.code, study.outputs, study.inputs, settings)
        stored = _already_held(study, campaign)
        if stored.any():
            study = replace(study, table=study.table[~stored], notes=list(study.notes))
            study.notes.append(catalogue.TABLE_ALREADY_HELD(count=stored.sum()))
        _refuse_mixing(study, campaign)
        yield Context(study=study, campaign=campaign, design=study.table)

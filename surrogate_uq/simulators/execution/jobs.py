"""Keeping as many jobs in a queue as there are runs to make, and noticing when the queue cannot supply them.

dask-jobqueue's adaptive scaling hides a refused job, and waits for ever on one that died before its worker started.
"""

import re
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from ...core.errors import StudyError
from .queues import QUEUES, job_files
from .status import ask_queue

_MOST_STILLBORN = 3  # jobs in a row that end before they reach the scheduler; one alone may be a bad node
_IDLE_SECONDS = 60
_RESUBMIT_SECONDS = 60  # after a refusal, as long as other jobs are at work
_FIRST_STATUS_SECONDS = 3
_STATUS_SECONDS = 30  # at most, between questions to the queue about a job that has not started
_LOST_SECONDS = 15  # for a worker to come back after a restart


@dataclass
class _Job:
    handle: Any
    connected: bool = False
    absences: int = 0
    questions: int = 0
    obstacle: str = ""  # the queue's reason, if the job can never start
    seen_at: float = field(default_factory=time.monotonic)
    busy_at: float = field(default_factory=time.monotonic)


class JobPool:
    def __init__(
        self, cluster: Any, client: Any, kind: str, most: int, logs: Path, notify: Callable[[str], None]
    ) -> None:
        self.cluster, self.client, self.kind, self.most, self.logs = cluster, client, kind, most, logs
        self.notify = notify
        self._reasons: set[str] = set()  # for waiting, each of which is told once
        self.jobs: dict[str, _Job] = {}
        self._names = (f"job-{uuid.uuid4().hex[:6]}-{number}" for number in count(1))
        self._stillborn, self._obituary, self._refused_at = 0, "", -float("inf")

    def adjust(self, runs: int) -> None:
        """Submit or release jobs for this many unfinished runs. Raises ``StudyError`` if none can be had."""
        workers = {info["name"]: address for address, info in dict(self.cluster.scheduler_info["workers"]).items()}
        tasks, now = self.client.processing(), time.monotonic()
        for name, job in list(self.jobs.items()):
            if name in workers:
                self._stillborn = self._stillborn if job.connected else 0
                job.connected, job.seen_at = True, now
                job.busy_at = now if tasks.get(workers[name]) else job.busy_at
                if now - job.busy_at > _IDLE_SECONDS and runs <= sum(map(bool, tasks.values())):
                    self._release(name)
            elif self._has_ended(name, job):
                if not job.connected:
                    self._stillborn, self._obituary = self._stillborn + 1, self._last_words(name, job)
                self._release(name)
            elif not runs and now - job.busy_at > _IDLE_SECONDS:
                self._release(name)
        if runs and self.jobs and all(job.obstacle and not job.connected for job in self.jobs.values()):
            job = next(iter(self.jobs.values()))
            raise StudyError(
                f"job {job.handle.job_id} cannot start. The queue says: {job.obstacle}\n"
                "Correct [cluster] and run again; 'surrogate-uq check' shows the job script."
            )
        if self._stillborn < _MOST_STILLBORN:
            self._submit(min(runs, self.most))
        elif runs and not self.jobs:
            raise StudyError(f"{self._stillborn} jobs in a row ended before their worker started. {self._obituary}")

    def _submit(self, wanted: int) -> None:
        while len(self.jobs) < wanted and not (self.jobs and time.monotonic() < self._refused_at + _RESUBMIT_SECONDS):
            name, scheduler = next(self._names), self.cluster.scheduler
            address = getattr(scheduler, "contact_address", None) or scheduler.address
            handle = self.cluster.job_cls(address, name=name, **self.cluster.new_spec["options"])
            try:
                self.cluster.sync(handle.start)
            except (RuntimeError, ValueError, OSError) as error:
                self._refused_at = time.monotonic()
                if not self.jobs:
                    said = re.sub(r"(?s)^.*?stdout:|stderr:", "", str(error)).strip()
                    raise StudyError(
                        f"the queue refused the job. {QUEUES[self.kind].submit} says:\n{said}\n"
                        "Correct [cluster] and run again; 'surrogate-uq check' shows the job script."
                    ) from None
            else:
                self.jobs[name] = _Job(handle)

    def _has_ended(self, name: str, job: _Job) -> bool:
        waited = time.monotonic() - job.seen_at
        if job_files(self.logs, name)[1].exists() or (job.connected and waited > _LOST_SECONDS):
            return True
        if not job.connected and waited > min(_FIRST_STATUS_SECONDS * 2**job.questions, _STATUS_SECONDS):
            self._ask_after(job)
        return job.absences >= 2

    def _ask_after(self, job: _Job) -> None:
        status = ask_queue(self.kind, job.handle.job_id, job.handle.addressing)
        job.seen_at = time.monotonic()
        job.questions = min(job.questions + 1, 10)
        job.absences = job.absences + 1 if status.gone else 0
        job.obstacle = status.reason if status.hopeless else ""
        wording = re.sub(r"\d+", "", status.reason)  # the counts of busy hosts change all the time
        if status.reason and not status.hopeless and wording not in self._reasons:
            self._reasons.add(wording)
            self.notify(f"Job {job.handle.job_id} is waiting. The queue says: {status.reason}")

    def _last_words(self, name: str, job: _Job) -> str:
        files = [job_files(self.logs, name)[0], *sorted(self.logs.glob(f"{job.handle.job_id}.*"))]
        text = "\n".join(file.read_text(errors="replace").strip()[-1500:] for file in files if file.is_file()).strip()
        cure = "Check the prologue, and that the nodes see this folder and this Python; then run again."
        ending = f"ends:\n{text}" if text else "is empty."
        return f"The log of job {job.handle.job_id}, in {self.logs}, {ending}\n{cure}"

    def _release(self, name: str) -> None:
        self.cluster.sync(self.jobs.pop(name).handle.close)
        job_files(self.logs, name)[1].unlink(missing_ok=True)

    def close(self) -> None:
        for name in list(self.jobs):
            self._release(name)

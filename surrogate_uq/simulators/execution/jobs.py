"""Keeping as many jobs in a queue as there are runs to make, and noticing when the queue cannot supply them.

Each job starts one Dask worker, of the same name, which then connects to the scheduler. dask-jobqueue's adaptive
scaling is not used: it hides a refused job, and waits for ever on one that died before its worker started.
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
from .job_scripts import job_files
from .queues import QUEUES
from .status import ask_queue

_MOST_FAILED_STARTS = 3  # jobs in a row that end before their worker connects; one alone may be a bad node
_IDLE_SECONDS = 60  # a job that is not needed is released after this long
_RESUBMIT_SECONDS = 60  # the wait after a refusal, as long as other jobs are at work
_LOST_SECONDS = 15  # the wait for a worker to come back after a restart
# The queue is asked about a job that has not started at intervals that double, from the first to the longest.
_FIRST_STATUS_SECONDS = 3
_LONGEST_STATUS_SECONDS = 30
_MOST_DOUBLINGS = 10
_ABSENCES_TO_END = 2  # answers in a row that the queue has no such job
_LOG_TAIL_CHARACTERS = 1500

_CORRECT_THE_SETTINGS = "Correct [cluster] and run again; 'surrogate-uq check' shows the job script."


@dataclass
class _Job:
    """What is known of one submitted job. Times are those of ``time.monotonic``."""

    handle: Any  # dask-jobqueue's job
    connected: bool = False  # its worker has reached the scheduler, at some time
    absences: int = 0  # answers in a row that the queue has no such job
    questions: int = 0  # how often the queue has been asked about it
    obstacle: str = ""  # the queue's reason, if the job can never start
    seen_at: float = field(default_factory=time.monotonic)  # when its worker was last seen, or the queue last asked
    busy_at: float = field(default_factory=time.monotonic)  # when it last had a run


class JobPool:
    """The jobs that a study has in a queue.

    Parameters
    ----------
    cluster, client
        dask-jobqueue's cluster, and a Dask client of it.
    kind : str
        A key of ``QUEUES``.
    most : int
        The most jobs at once.
    logs : Path
        The folder in which the jobs write.
    notify : function
        Tells the user why a job is waiting.
    """

    def __init__(
        self, cluster: Any, client: Any, kind: str, most: int, logs: Path, notify: Callable[[str], None]
    ) -> None:
        self.cluster = cluster
        self.client = client
        self.kind = kind
        self.most = most
        self.logs = logs
        self.notify = notify
        self.jobs: dict[str, _Job] = {}  # by name
        self._names = (f"job-{uuid.uuid4().hex[:6]}-{number}" for number in count(1))
        self._announced_reasons: set[str] = set()  # for waiting; each is announced once
        self._failed_starts = 0  # jobs in a row that ended before their worker connected
        self._failed_start_report = ""  # on the last of them
        self._refused_at = -float("inf")

    def adjust(self, runs: int) -> None:
        """Submit or release jobs for this many unfinished runs. Raise ``StudyError`` if no job can be had."""
        self._review_jobs(runs)
        all_blocked = all(job.obstacle and not job.connected for job in self.jobs.values())
        if runs and self.jobs and all_blocked:
            job = next(iter(self.jobs.values()))
            raise StudyError(
                f"job {job.handle.job_id} cannot start. The queue says: {job.obstacle}\n{_CORRECT_THE_SETTINGS}"
            )
        if self._failed_starts < _MOST_FAILED_STARTS:
            self._submit(min(runs, self.most))
        elif runs and not self.jobs:
            raise StudyError(
                f"{self._failed_starts} jobs in a row ended before their worker started. {self._failed_start_report}"
            )

    def _review_jobs(self, runs: int) -> None:
        """Bring what is known of each job up to date, and release those that have ended or are not needed."""
        workers = dict(self.cluster.scheduler_info["workers"])  # a copy, since another thread changes it
        address_of = {info["name"]: address for address, info in workers.items()}
        tasks_at = self.client.processing()
        every_run_has_a_worker = runs <= sum(1 for tasks in tasks_at.values() if tasks)
        now = time.monotonic()
        for name, job in list(self.jobs.items()):
            if name in address_of:
                if not job.connected:
                    self._failed_starts = 0
                job.connected = True
                job.seen_at = now
                if tasks_at.get(address_of[name]):
                    job.busy_at = now
                if now - job.busy_at > _IDLE_SECONDS and every_run_has_a_worker:
                    self._release(name)
            elif self._has_ended(name, job):
                if not job.connected:
                    self._failed_start_report = self._report_on(name, job)
                    self._failed_starts += 1
                self._release(name)
            elif not runs and now - job.busy_at > _IDLE_SECONDS:
                self._release(name)

    def _submit(self, wanted: int) -> None:
        """Submit jobs until there are ``wanted``. A refusal is an error only if there is no job at all."""
        while len(self.jobs) < wanted:
            if self.jobs and time.monotonic() < self._refused_at + _RESUBMIT_SECONDS:
                return
            name = next(self._names)
            scheduler = self.cluster.scheduler
            address = getattr(scheduler, "contact_address", None) or scheduler.address
            handle = self.cluster.job_cls(address, name=name, **self.cluster.new_spec["options"])
            try:
                self.cluster.sync(handle.start)
            except (RuntimeError, ValueError, OSError) as error:
                self._refused_at = time.monotonic()
                if not self.jobs:
                    raise self._refusal(error) from None
            else:
                self.jobs[name] = _Job(handle)

    def _refusal(self, error: Exception) -> StudyError:
        """Return the error for a refused job, with the queue's own words taken out of dask-jobqueue's ``error``."""
        answer = re.sub(r"(?s)^.*?stdout:|stderr:", "", str(error)).strip()
        command = QUEUES[self.kind].submit
        return StudyError(f"the queue refused the job. {command} says:\n{answer}\n{_CORRECT_THE_SETTINGS}")

    def _has_ended(self, name: str, job: _Job) -> bool:
        """Return whether a job that has no worker at present is over. The queue is asked, when that is due."""
        waited = time.monotonic() - job.seen_at
        if job_files(self.logs, name).ended.exists():
            return True
        if job.connected and waited > _LOST_SECONDS:
            return True
        interval = min(_FIRST_STATUS_SECONDS * 2**job.questions, _LONGEST_STATUS_SECONDS)
        if not job.connected and waited > interval:
            self._ask_about(job)
        return job.absences >= _ABSENCES_TO_END

    def _ask_about(self, job: _Job) -> None:
        """Ask the queue about a job that has not started, and tell the user of any new reason for waiting."""
        status = ask_queue(self.kind, job.handle.job_id, job.handle.cluster_flags)
        job.seen_at = time.monotonic()
        job.questions = min(job.questions + 1, _MOST_DOUBLINGS)
        if status.gone:
            job.absences += 1
        else:
            job.absences = 0
        if status.hopeless:
            job.obstacle = status.reason
            return
        job.obstacle = ""
        wording = re.sub(r"\d+", "", status.reason)  # the counts of busy hosts change all the time
        if status.reason and wording not in self._announced_reasons:
            self._announced_reasons.add(wording)
            self.notify(f"Job {job.handle.job_id} is waiting. The queue says: {status.reason}")

    def _report_on(self, name: str, job: _Job) -> str:
        """Return the end of the logs of a job whose worker never started, and what the user should check."""
        queue_logs = sorted(self.logs.glob(f"{job.handle.job_id}.*"))
        tails = []
        for file in [job_files(self.logs, name).log, *queue_logs]:
            if file.is_file():
                tails.append(file.read_text(errors="replace").strip()[-_LOG_TAIL_CHARACTERS:])
        text = "\n".join(tails).strip()
        ending = "is empty."
        if text:
            ending = f"ends:\n{text}"
        cure = "Check the prologue, and that the nodes see this folder and this Python; then run again."
        return f"The log of job {job.handle.job_id}, in {self.logs}, {ending}\n{cure}"

    def _release(self, name: str) -> None:
        """Cancel a job, and forget it."""
        job = self.jobs.pop(name)
        self.cluster.sync(job.handle.close)
        job_files(self.logs, name).ended.unlink(missing_ok=True)

    def close(self) -> None:
        """Cancel every job."""
        for name in list(self.jobs):
            self._release(name)

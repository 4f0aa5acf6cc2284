"""The settings of a job on SLURM, PBS, SGE, LSF or HTCondor: the study's on top of the site's, made safe.

The *site's* settings are those of Dask's ``jobqueue.yaml``. A *directive* is a line of the job script that the queue
reads, and the *prologue* is the shell lines that come before the worker starts.
"""

import inspect
import re
from dataclasses import dataclass, field
from math import ceil
from pathlib import Path
from typing import Any

from ...core.errors import InputError, require
from .job_scripts import job_class

_LOOPBACK = "127.0.0.1:0"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # Dask would set each to 1


@dataclass(frozen=True)
class Kind:
    """The names that belong to one kind of queue."""

    cluster_class: str  # in dask-jobqueue
    submit: str  # the command that submits a job
    directive: str  # what a directive starts with


QUEUES = {
    "slurm": Kind("SLURMCluster", "sbatch", "#SBATCH"),
    "pbs": Kind("PBSCluster", "qsub", "#PBS"),
    "sge": Kind("SGECluster", "qsub", "#$"),
    "lsf": Kind("LSFCluster", "bsub", "#BSUB"),
    "htcondor": Kind("HTCondorCluster", "condor_submit", ""),
}


@dataclass(frozen=True, kw_only=True)
class Queue:
    """What a study asks of each job. A job is one worker that makes one run at a time, with all its cores.

    What is None is left to the site's settings. The site's prologue and directives come before the study's.
    """

    kind: str  # a key of QUEUES
    cores: int | None = None  # threads for each rank
    ranks: int = 1  # MPI processes
    memory: str | None = None
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    prologue: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # for dask-jobqueue's cluster class

    @property
    def cluster_class(self) -> Any:
        """dask-jobqueue's cluster class for this kind of queue."""
        import dask_jobqueue

        return getattr(dask_jobqueue, QUEUES[self.kind].cluster_class)

    @property
    def encrypted(self) -> bool:
        """Whether the scheduler and its workers are to use TLS, as they do unless the settings say otherwise."""
        protocol = self._scheduler_options().get("protocol") or self.options.get("protocol") or "tls"
        security = self.options.get("security", protocol.startswith("tls"))
        return security is not False

    def _site(self, key: str) -> Any:
        """Return the site's setting for this kind of queue; None if it has none."""
        import dask
        import dask_jobqueue  # noqa: F401  (it loads the defaults)

        section = self.options.get("config_name", self.kind)
        return dask.config.get(f"jobqueue.{section}.{key}", None)

    def _joined(self, key: str, former: str) -> list[str]:
        """Return the site's list, followed by the study's. dask-jobqueue still takes each under its ``former`` key."""
        of_site = self._site(key) or self._site(former) or []
        of_study = self.options.get(key) or self.options.get(former) or []
        require(isinstance(of_study, list), f"options.{key} must be a list, in [square brackets].")
        return [*of_site, *of_study]

    def _scheduler_options(self) -> dict[str, Any]:
        """Return the site's options for Dask's scheduler, overridden by the study's."""
        of_study = self.options.get("scheduler_options", {})
        require(isinstance(of_study, dict), "options.scheduler_options must be a table, in { braces }.")
        of_site = dict(self._site("scheduler_options") or {})
        if "host" in of_study or "interface" in of_study:  # Dask takes only one of the two
            of_site.pop("host", None)
            of_site.pop("interface", None)
        return of_site | of_study

    def cluster_options(self, security: Any, logs: Path) -> dict[str, Any]:
        """Return the arguments of the cluster class, for jobs that use this ``security`` and write in ``logs``."""
        # Dask's HTTP servers cannot be turned off, so they are kept on the loopback address.
        scheduler_options = self._scheduler_options()
        if not scheduler_options.get("dashboard_address"):
            scheduler_options |= {"dashboard_address": _LOOPBACK, "dashboard": False}
        worker_arguments = self._joined("worker_extra_args", "extra")
        if not any("dashboard-address" in str(word) for word in worker_arguments):
            worker_arguments += ["--dashboard-address", _LOOPBACK, "--no-dashboard"]

        # To Dask a worker has one core, so that it takes one run at a time. The queue is asked for the real number.
        options = {"cores": 1, "processes": 1, "memory": self.memory or self._site("memory") or "4GB"}
        options |= self._named_options()
        options |= self.options
        options |= {
            "security": security,
            "scheduler_options": scheduler_options,
            "worker_extra_args": worker_arguments,
            "job_script_prologue": self._whole_prologue(),
            "job_extra_directives": self._directives(),
            "job_directives_skip": self._joined("job_directives_skip", "header_skip"),
            "job_cls": job_class(self.cluster_class.job_cls, logs, QUEUES[self.kind].directive),
            "n_workers": 0,
        }
        self._request_resources(options)
        return options

    def _whole_prologue(self) -> list[str]:
        """Return the lines that give the solver the job's cores, followed by the site's prologue and the study's."""
        cores = self.options.get("job_cpu") or self.cores or self._site("job_cpu") or 1
        variables = list(_THREAD_VARIABLES)
        if self.kind == "slurm":
            # In SLURM 22.05 and 23.02, srun does not inherit the job's --cpus-per-task.
            variables.append("SRUN_CPUS_PER_TASK")
        exports = [f"export {name}={cores}" for name in variables]
        return [*exports, *self._joined("job_script_prologue", "env_extra"), *self.prologue]

    def _named_options(self) -> dict[str, Any]:
        """Return the queue, the account and the wall time under dask-jobqueue's names. HTCondor's are directives."""
        if self.kind == "htcondor":
            return {"disk": self._site("disk") or "1GB"}  # the runs' files are on the shared file system
        account_key = "account"
        if self.kind in ("sge", "lsf"):
            account_key = "project"
        walltime = self.walltime
        if self.kind == "lsf" and walltime and walltime.count(":") == 2:  # LSF takes no seconds
            hours, minutes = divmod(ceil(_seconds(walltime) / 60), 60)
            walltime = f"{hours}:{minutes:02d}"
        named = {"queue": self.queue, account_key: self.account, "walltime": walltime}
        return {key: value for key, value in named.items() if value is not None}

    def _directives(self) -> list[str] | dict[str, Any]:
        """Return the site's extra directives and the study's: a list of lines or, for HTCondor, a table."""
        if self.kind != "htcondor":
            return self._joined("job_extra_directives", "job_extra")
        of_study = self.options.get("job_extra_directives", {})
        require(
            isinstance(of_study, dict), "for HTCondor, options.job_extra_directives must be a table, in { braces }."
        )
        require(self.queue is None, "HTCondor has no named queues. Remove queue, and give Requirements as a directive.")
        defaults: dict[str, Any] = {"should_transfer_files": "NO", "transfer_executable": False}
        if self.account:
            defaults["accounting_group"] = self.account
        if self.walltime:
            defaults["allowed_execute_duration"] = _seconds(self.walltime)
        of_site = self._site("job_extra_directives") or {}
        return defaults | of_site | of_study

    @property
    def _total_cores(self) -> int:
        return (self.cores or 1) * self.ranks

    def _request_resources(self, options: dict[str, Any]) -> None:
        """Add the request for cores and ranks to the cluster's ``options``, in the way of this kind of queue."""
        if self.kind == "slurm":
            self._request_from_slurm(options)
        elif self.kind == "pbs":
            self._request_from_pbs(options)
        elif self.kind == "sge":
            self._request_from_sge(options)
        elif self.kind == "lsf":
            self._request_from_lsf(options)
        elif self.kind == "htcondor":
            options["job_extra_directives"].setdefault("RequestCpus", self._total_cores)

    def _request_from_slurm(self, options: dict[str, Any]) -> None:
        options.setdefault("job_cpu", self.cores)
        if self.ranks > 1:
            options["job_directives_skip"].append("#SBATCH -n 1")
            options["job_extra_directives"].append(f"-n {self.ranks}")

    def _request_from_pbs(self, options: dict[str, Any]) -> None:
        from dask.utils import parse_bytes
        from dask_jobqueue.pbs import pbs_format_bytes_ceil

        study_asks = self.cores or self.memory or self.ranks > 1
        if not study_asks and self._site("resource_spec"):
            return
        spec = f"select=1:ncpus={self._total_cores}"
        if self.ranks > 1:
            spec += f":mpiprocs={self.ranks}:ompthreads={self.cores or 1}"
        spec += f":mem={pbs_format_bytes_ceil(parse_bytes(options['memory']))}"
        options.setdefault("resource_spec", spec)

    def _request_from_sge(self, options: dict[str, Any]) -> None:
        directives = options["job_extra_directives"]
        if not any(line.startswith("-S") for line in directives):  # SGE ignores the #! line, and would use csh
            directives.append("-S /bin/bash")
        if self._total_cores > 1 and not any(line.startswith("-pe") for line in directives):
            parallel_environment = "mpi" if self.ranks > 1 else "smp"
            directives.append(f"-pe {parallel_environment} {self._total_cores}")

    def _request_from_lsf(self, options: dict[str, Any]) -> None:
        if self.cores or self.ranks > 1:
            options.setdefault("ncpus", self._total_cores)
        if self.ranks > 1:  # the ranks may lie on several hosts
            options["job_directives_skip"].append("span[hosts=1]")

    def job_script(self, folder: Path = Path("RESULTS")) -> str:
        """Return the script that each job would submit. Building it checks the options, and starts nothing."""
        import dask_jobqueue

        security = self.options.get("security", True)
        require(isinstance(security, bool | dict), "options.security must be true, false or a table of certificates.")
        try:
            options = self.cluster_options(None, folder / "cluster-logs")
            _check_scheduler_options(options)
            # The cluster keeps its own arguments, and passes the rest on to each job, with two of its own.
            cluster_keys = inspect.signature(dask_jobqueue.JobQueueCluster).parameters.keys()
            withheld = cluster_keys - {"interface", "config_name"}
            job_options = {key: value for key, value in options.items() if key not in withheld}
            job = options["job_cls"]("SCHEDULER", name="JOB", **job_options)
            return job.job_script()
        except InputError:
            raise
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"dask-jobqueue refuses these settings: {error}") from None


def _check_scheduler_options(options: dict[str, Any]) -> None:
    """Refuse cluster ``options`` that give Dask's scheduler what it does not take, or give it in the wrong place."""
    from distributed import Scheduler

    known = set(inspect.signature(Scheduler).parameters)
    unknown = sorted(options["scheduler_options"].keys() - known)
    require(not unknown, f"Dask's scheduler does not take the option(s) {unknown}.")
    for key in ("host", "dashboard_address"):
        require(key not in options, f"write {key} inside options.scheduler_options.")


def _seconds(walltime: str) -> int:
    """Return the length in seconds of a wall time such as "24:00:00"."""
    clock = re.fullmatch(r"(\d+):(\d\d):(\d\d)", walltime)
    require(clock, f'write the walltime as hours, minutes and seconds, like "24:00:00"; got "{walltime}".')
    assert clock is not None
    hours, minutes, seconds = map(int, clock.groups())
    return 3600 * hours + 60 * minutes + seconds

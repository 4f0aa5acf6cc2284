"""Job scripts for SLURM, PBS, SGE, LSF and HTCondor: the study's settings on top of the site's, made safe."""

import inspect
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...core.errors import InputError, require
from ..outcome import Place

_LOOPBACK = "127.0.0.1:0"
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # Dask would set each to 1


@dataclass(frozen=True)
class Kind:
    cluster_class: str  # in dask-jobqueue
    submit: str
    directive: str  # starts a line of the job script that the queue reads


QUEUES = {
    "slurm": Kind("SLURMCluster", "sbatch", "#SBATCH"),
    "pbs": Kind("PBSCluster", "qsub", "#PBS"),
    "sge": Kind("SGECluster", "qsub", "#$"),
    "lsf": Kind("LSFCluster", "bsub", "#BSUB"),
    "htcondor": Kind("HTCondorCluster", "condor_submit", ""),
}


@dataclass(frozen=True, kw_only=True)
class Queue:
    """One job is one worker that makes one run at a time, with all the job's cores left to the solver.

    What is None is left to the site's ``jobqueue.yaml``. Its prologue and directives come before the study's.
    """

    kind: str
    cores: int | None = None
    ranks: int = 1
    memory: str | None = None
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    prologue: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # for dask-jobqueue's cluster class

    @property
    def cluster_class(self) -> Any:
        import dask_jobqueue

        return getattr(dask_jobqueue, QUEUES[self.kind].cluster_class)

    def _site(self, key: str) -> Any:
        import dask
        import dask_jobqueue  # noqa: F401  (it loads the defaults)

        return dask.config.get(f"jobqueue.{self.options.get('config_name', self.kind)}.{key}", None)

    def _joined(self, key: str, former: str) -> list[str]:
        """The site's list, then the study's. dask-jobqueue still takes each under its ``former`` name."""
        site, ours = self._site(key) or self._site(former), self.options.get(key) or self.options.get(former)
        require(isinstance(ours or [], list), f"options.{key} must be a list, in [square brackets].")
        return [*(site or []), *(ours or [])]

    @property
    def encrypted(self) -> bool:
        protocol = self._scheduler_options().get("protocol") or self.options.get("protocol") or "tls"
        return self.options.get("security", protocol.startswith("tls")) is not False

    def _scheduler_options(self) -> dict[str, Any]:
        given = self.options.get("scheduler_options", {})
        require(isinstance(given, dict), "options.scheduler_options must be a table, in { braces }.")
        site = dict(self._site("scheduler_options") or {})
        if {"host", "interface"} & given.keys():  # Dask takes only one of the two
            site = {key: value for key, value in site.items() if key not in ("host", "interface")}
        return site | given

    def cluster_options(self, security: Any, logs: Path) -> dict[str, Any]:
        """The arguments of the cluster class. HTTP cannot be turned off, so it is kept on the loopback address."""
        scheduler = self._scheduler_options()
        if not scheduler.get("dashboard_address"):
            scheduler |= {"dashboard_address": _LOOPBACK, "dashboard": False}
        worker = self._joined("worker_extra_args", "extra")
        if not any("dashboard-address" in str(word) for word in worker):
            worker += ["--dashboard-address", _LOOPBACK, "--no-dashboard"]
        cores = self.options.get("job_cpu") or self.cores or self._site("job_cpu") or 1
        # In SLURM 22.05 and 23.02, srun does not inherit the job's --cpus-per-task.
        variables = [*_THREADS, "SRUN_CPUS_PER_TASK"] if self.kind == "slurm" else _THREADS
        threads = [f"export {name}={cores}" for name in variables]
        options = {"cores": 1, "processes": 1, "memory": self.memory or self._site("memory") or "4GB"}
        options |= self._named_options() | self.options
        options |= {
            "security": security,
            "scheduler_options": scheduler,
            "worker_extra_args": worker,
            "job_script_prologue": [*threads, *self._joined("job_script_prologue", "env_extra"), *self.prologue],
            "job_extra_directives": self._directives(),
            "job_directives_skip": self._joined("job_directives_skip", "header_skip"),
            "job_cls": _job_class(self.cluster_class.job_cls, logs),
            "n_workers": 0,
        }
        self._request_resources(options)
        return options

    def _named_options(self) -> dict[str, Any]:
        """The queue, the account and the wall time, under dask-jobqueue's names. HTCondor's are directives."""
        if self.kind == "htcondor":
            return {"disk": self._site("disk") or "1GB"}  # the runs' files are on the shared file system
        named = {
            "queue": self.queue,
            "project" if self.kind in ("sge", "lsf") else "account": self.account,
            "walltime": self.walltime,
        }
        if self.kind == "lsf" and self.walltime and self.walltime.count(":") == 2:  # LSF takes no seconds
            hours, minutes = divmod(-(-_seconds(self.walltime) // 60), 60)
            named["walltime"] = f"{hours}:{minutes:02d}"
        return {key: value for key, value in named.items() if value is not None}

    def _directives(self) -> list[str] | dict[str, Any]:
        if self.kind != "htcondor":
            return self._joined("job_extra_directives", "job_extra")
        given = self.options.get("job_extra_directives", {})
        require(isinstance(given, dict), "for HTCondor, options.job_extra_directives must be a table, in { braces }.")
        require(self.queue is None, "HTCondor has no named queues. Remove queue, and give Requirements as a directive.")
        ours: dict[str, Any] = {"should_transfer_files": "NO", "transfer_executable": False}
        if self.account:
            ours["accounting_group"] = self.account
        if self.walltime:
            ours["allowed_execute_duration"] = _seconds(self.walltime)
        return ours | (self._site("job_extra_directives") or {}) | given

    def _request_resources(self, options: dict[str, Any]) -> None:
        from dask.utils import parse_bytes
        from dask_jobqueue.pbs import pbs_format_bytes_ceil

        cores, directives = self.cores or 1, options["job_extra_directives"]
        if self.kind == "slurm":
            options.setdefault("job_cpu", self.cores)
            if self.ranks > 1:
                options["job_directives_skip"].append("#SBATCH -n 1")
                directives.append(f"-n {self.ranks}")
        elif self.kind == "pbs" and (self.cores or self.memory or self.ranks > 1 or not self._site("resource_spec")):
            mpi = f":mpiprocs={self.ranks}:ompthreads={cores}" * (self.ranks > 1)
            memory = pbs_format_bytes_ceil(parse_bytes(options["memory"]))
            options.setdefault("resource_spec", f"select=1:ncpus={cores * self.ranks}{mpi}:mem={memory}")
        elif self.kind == "sge":
            if not any(line.startswith("-S") for line in directives):  # SGE ignores the #! line, and would use csh
                directives.append("-S /bin/bash")
            if cores * self.ranks > 1 and not any(line.startswith("-pe") for line in directives):
                directives.append(f"-pe {'mpi' if self.ranks > 1 else 'smp'} {cores * self.ranks}")
        elif self.kind == "lsf":
            if self.cores or self.ranks > 1:
                options.setdefault("ncpus", cores * self.ranks)
            if self.ranks > 1:  # the ranks may lie on several hosts
                options["job_directives_skip"].append("span[hosts=1]")
        elif self.kind == "htcondor":
            directives.setdefault("RequestCpus", cores * self.ranks)

    def job_script(self, folder: Path = Path("RESULTS")) -> str:
        """The script that each job would submit. Building it checks the options, and starts nothing."""
        import dask_jobqueue
        from distributed import Scheduler

        security = self.options.get("security", True)
        require(isinstance(security, bool | dict), "options.security must be true, false or a table of certificates.")
        try:
            options = self.cluster_options(None, folder / "cluster-logs")
            known = {*inspect.signature(Scheduler).parameters}
            require(
                not (odd := sorted(options["scheduler_options"].keys() - known)),
                f"Dask's scheduler does not take the option(s) {odd}.",
            )
            for key in ("host", "dashboard_address"):
                require(key not in options, f"write {key} inside options.scheduler_options.")
            own = inspect.signature(dask_jobqueue.JobQueueCluster).parameters.keys() - {"interface", "config_name"}
            settings = {key: value for key, value in options.items() if key not in own}
            return options["job_cls"]("SCHEDULER", name="JOB", **settings).job_script()
        except InputError:
            raise
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(f"dask-jobqueue refuses these settings: {error}") from None


def job_files(logs: Path, name: str) -> tuple[Path, Path]:
    """Where a job's script writes its output, and the file that it leaves when it ends."""
    return logs / f"{name}.log", logs / f"{name}.ended"


def _seconds(walltime: str) -> int:
    clock = re.fullmatch(r"(\d+):(\d\d):(\d\d)", walltime)
    require(clock, f'write the walltime as hours, minutes and seconds, like "24:00:00"; got "{walltime}".')
    assert clock is not None
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])


def _epilogue(logs: Path, ended: Path) -> str:
    """Say that the worker has ended, then wait until this machine's solvers have unlocked their receipts.

    A worker ends with its driver, and a queue kills all that is left when the script ends.
    """
    receipts = shlex.quote(str(Place(logs.parent, 0).stop.parent))
    return (
        f"echo $? >{shlex.quote(str(ended))}; for receipt in {receipts}/[0-9]*; do "
        'grep -qsxF "host `uname -n`" "$receipt" && flock -s 9 9<"$receipt"; done'
    )


def _job_class(base: Any, logs: Path) -> type:
    """dask-jobqueue's job, with its paths quoted and a script that reports its own end."""
    kind = base.config_name

    class Job(base):
        job_header: str
        cancel_command: str
        addressing: Sequence[str] = ()  # the options that name the SLURM cluster which took the job

        def __init__(self, scheduler: str, name: str, security: Any = None, **options: Any) -> None:
            import dask

            log, ended = job_files(logs, name)
            first = [f"exec >>{shlex.quote(str(log))} 2>&1", f"trap {shlex.quote(_epilogue(logs, ended))} EXIT"]
            options["job_script_prologue"] = [*first, *options["job_script_prologue"]]
            for key, path in security.get_tls_config_for_role("worker").items() if security else ():
                if key != "ciphers" and path:
                    words = ["--tls-" + key.replace("_", "-"), shlex.quote(path)]
                    options["worker_extra_args"] = [*options["worker_extra_args"], *words]
            site = dask.config.get(f"jobqueue.{options.get('config_name') or kind}")
            options.setdefault("python", site.get("python") or shlex.quote(sys.executable))
            own_logs = not (options.get("log_directory") or site.get("log-directory"))
            super().__init__(scheduler, name, **options)
            if kind == "htcondor":
                self.executable = "/bin/bash"
                if own_logs:
                    self.job_header_dict.setdefault("Log", f"{logs}/$(ClusterId).$(ProcId).log")
            elif own_logs:
                self._add_log_directives()

        def _add_log_directives(self) -> None:
            """For what the queue itself has to say."""
            for flag, ending in (("-e", "err"), ("-o", "out")):
                path = f"{logs}/"
                if kind in ("slurm", "lsf"):
                    path = f"{str(logs).replace('%', '%%') if kind == 'slurm' else logs}/%J.{ending}"
                line = f"{QUEUES[kind].directive} {flag} {shlex.quote(path)}"
                if not any(skip in line for skip in self.job_directives_skip):
                    self.job_header = f"{line}\n{self.job_header}"

        async def _submit_job(self, script: str) -> str:
            if kind == "lsf" and self.use_stdin:  # dask-jobqueue would throw away what bsub says when it refuses
                return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)
            answer = await super()._submit_job(script)
            if kind == "slurm" and (cluster := _slurm_cluster(answer, self.job_header)):
                # Without its name, the job's number would be that of some other job, on the local cluster.
                self.addressing = ("-M", cluster)
                self.cancel_command += f" {shlex.join(self.addressing)}"
            return answer

    return Job


def _slurm_cluster(answer: str, header: str) -> str | None:
    """The one that sbatch's ``answer`` names, or else that the job's ``header`` asks for."""
    found = re.search(r"(?: on cluster |^\d+;)(\S+)", answer, re.MULTILINE)
    found = found or re.search(r"^#SBATCH.*\s(?:-M\s*|--clusters?[=\s]+)([^\s]+)", header, re.MULTILINE)
    return found[1] if found else None

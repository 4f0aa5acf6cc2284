"""Job scripts for SLURM, PBS and SGE: the study's settings on top of the site's, made safe."""

import inspect
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...core.errors import InputError, require

_LOOPBACK = "127.0.0.1:0"
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # Dask would set each to 1


@dataclass(frozen=True)
class Kind:
    cluster_class: str  # in dask-jobqueue
    submit: str
    status: tuple[str, ...]  # asks after one job


QUEUES = {
    "slurm": Kind("SLURMCluster", "sbatch", ("squeue", "-h", "-j")),
    "pbs": Kind("PBSCluster", "qsub", ("qstat",)),
    "sge": Kind("SGECluster", "qsub", ("qstat", "-j")),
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
        threads = [f"export {name}={self.cores or self._site('job_cpu') or 1}" for name in _THREADS]
        options = {"cores": 1, "processes": 1, "memory": self.memory or self._site("memory") or "4GB", **self.options}
        options |= {
            "security": security,
            "scheduler_options": scheduler,
            "worker_extra_args": worker,
            "job_script_prologue": [*threads, *self._joined("job_script_prologue", "env_extra"), *self.prologue],
            "job_extra_directives": self._joined("job_extra_directives", "job_extra"),
            "job_directives_skip": self._joined("job_directives_skip", "header_skip"),
            "job_cls": _job_class(self.cluster_class.job_cls, logs),
            "n_workers": 0,
        }
        self._request_resources(options)
        return options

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
        elif self.kind == "sge" and cores * self.ranks > 1 and not any(line.startswith("-pe") for line in directives):
            directives.append(f"-pe {'mpi' if self.ranks > 1 else 'smp'} {cores * self.ranks}")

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


def _job_class(base: Any, logs: Path) -> type:
    """dask-jobqueue's job, with its paths quoted and a script that reports its own end."""

    class Job(base):
        job_header: str

        def __init__(self, scheduler: str, name: str, security: Any = None, **options: Any) -> None:
            import dask

            log, ended = (shlex.quote(str(path)) for path in job_files(logs, name))
            first = [f"exec >>{log} 2>&1", f"trap {shlex.quote(f'echo $? >{ended}')} EXIT"]
            options["job_script_prologue"] = [*first, *options["job_script_prologue"]]
            for key, path in security.get_tls_config_for_role("worker").items() if security else ():
                if key != "ciphers" and path:
                    words = ["--tls-" + key.replace("_", "-"), shlex.quote(path)]
                    options["worker_extra_args"] = [*options["worker_extra_args"], *words]
            site = dask.config.get(f"jobqueue.{options.get('config_name') or base.config_name}")
            options.setdefault("python", site.get("python") or shlex.quote(sys.executable))
            own_logs = not (options.get("log_directory") or site.get("log-directory"))
            super().__init__(scheduler, name, **options)
            if own_logs:  # for what the queue itself has to say
                folder, prefix = str(logs), {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$"}[base.config_name]
                for flag, ending in (("-e", "err"), ("-o", "out")):
                    path = f"{folder.replace('%', '%%')}/%J.{ending}" if base.config_name == "slurm" else f"{folder}/"
                    line = f"{prefix} {flag} {shlex.quote(path)}"
                    if not any(skip in line for skip in self.job_directives_skip):
                        self.job_header = f"{line}\n{self.job_header}"

    return Job

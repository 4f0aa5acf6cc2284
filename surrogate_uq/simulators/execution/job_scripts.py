"""Our additions to dask-jobqueue's job scripts: quoted paths, logs in the results folder, and a report of their end."""

import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..outcome import Place


class JobFiles(NamedTuple):
    """The files that one job's script writes."""

    log: Path  # all its output
    ended: Path  # appears when its worker has ended


def job_files(logs: Path, name: str) -> JobFiles:
    """Return the files, in the folder ``logs``, of the job with this name."""
    return JobFiles(logs / f"{name}.log", logs / f"{name}.ended")


def job_class(base: Any, logs: Path, directive: str) -> type:
    """Return a subclass of ``base``, which is dask-jobqueue's job class for one kind of queue.

    Its jobs write in the folder ``logs``. ``directive`` starts a line of the script that the queue reads.
    """
    kind = base.config_name

    class Job(base):
        job_header: str
        cancel_command: str
        cluster_flags: Sequence[str] = ()  # the options that name the SLURM cluster which took the job

        def __init__(self, scheduler: str, name: str, security: Any = None, **options: Any) -> None:
            import dask

            site = dask.config.get(f"jobqueue.{options.get('config_name') or kind}")
            options["job_script_prologue"] = [*_first_lines(logs, name), *options["job_script_prologue"]]
            if security:  # dask-jobqueue would not quote its paths
                options["worker_extra_args"] = [*options["worker_extra_args"], *_tls_arguments(security)]
            options.setdefault("python", site.get("python") or shlex.quote(sys.executable))
            super().__init__(scheduler, name, **options)

            if kind == "htcondor":
                self.executable = "/bin/bash"
            if not (options.get("log_directory") or site.get("log-directory")):
                self._direct_queue_logs()

        def _direct_queue_logs(self) -> None:
            """Send what the queue itself has to say about the job to the folder of logs."""
            if kind == "htcondor":
                self.job_header_dict.setdefault("Log", f"{logs}/$(ClusterId).$(ProcId).log")
                return
            for flag, extension in (("-e", "err"), ("-o", "out")):
                line = f"{directive} {flag} {shlex.quote(_queue_log_path(kind, logs, extension))}"
                if not any(skipped in line for skipped in self.job_directives_skip):
                    self.job_header = f"{line}\n{self.job_header}"

        async def _submit_job(self, script: str) -> str:
            """Submit the script at this path, and return the queue's answer. This overrides dask-jobqueue's method."""
            if kind == "lsf" and self.use_stdin:  # dask-jobqueue would throw away what bsub says when it refuses
                return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)
            answer = await super()._submit_job(script)
            if kind == "slurm":
                cluster = _slurm_cluster(answer, self.job_header)
                if cluster:
                    # Without its name, the job's number would be that of some other job, on the local cluster.
                    self.cluster_flags = ("-M", cluster)
                    self.cancel_command += f" {shlex.join(self.cluster_flags)}"
            return answer

    return Job


def _first_lines(logs: Path, name: str) -> list[str]:
    """Return the shell lines that send the script's output to its log, and set what it does when it exits.

    On exit it says that the worker has ended, and then waits until the solvers on its machine have unlocked their
    receipts. A worker ends with its driver, and a queue kills all that is left when the script ends.
    """
    files = job_files(logs, name)
    receipts = shlex.quote(str(Place(logs.parent, 0).receipt.parent))
    report_end = f"echo $? >{shlex.quote(str(files.ended))}"
    is_on_this_host = 'grep -qsxF "host `uname -n`" "$receipt"'
    await_lock = 'flock -s 9 9<"$receipt"'
    on_exit = f"{report_end}; for receipt in {receipts}/[0-9]*; do {is_on_this_host} && {await_lock}; done"
    return [f"exec >>{shlex.quote(str(files.log))} 2>&1", f"trap {shlex.quote(on_exit)} EXIT"]


def _tls_arguments(security: Any) -> list[str]:
    """Return the arguments that give a Dask worker its certificates, quoted for the shell."""
    arguments = []
    for key, path in security.get_tls_config_for_role("worker").items():
        if key != "ciphers" and path:
            arguments += ["--tls-" + key.replace("_", "-"), shlex.quote(path)]
    return arguments


def _queue_log_path(kind: str, logs: Path, extension: str) -> str:
    """Return where the queue is to write a log. %J is the job's number. PBS and SGE name the file themselves."""
    if kind == "slurm":
        folder = str(logs).replace("%", "%%")
        return f"{folder}/%J.{extension}"
    if kind == "lsf":
        return f"{logs}/%J.{extension}"
    return f"{logs}/"


def _slurm_cluster(answer: str, header: str) -> str | None:
    """Return the cluster that sbatch's ``answer`` names, or else that the job's ``header`` asks for, if any."""
    named = re.search(r"(?: on cluster |^\d+;)(\S+)", answer, re.MULTILINE)
    if named:
        return named[1]
    requested = re.search(r"^#SBATCH.*\s(?:-M\s*|--clusters?[=\s]+)([^\s]+)", header, re.MULTILINE)
    if requested:
        return requested[1]
    return None

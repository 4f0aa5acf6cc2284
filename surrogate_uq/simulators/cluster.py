"""Executors on Dask distributed: an existing scheduler, or jobs on a SLURM, PBS or SGE queue."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from shutil import which
from typing import Any

from ..errors import InputError, StudyError, require

# Queue -> dask-jobqueue's class, and the program that submits a job.
QUEUES = {"slurm": ("SLURMCluster", "sbatch"), "pbs": ("PBSCluster", "qsub"), "sge": ("SGECluster", "qsub")}


def require_dask(kind: str | None) -> None:
    installed = find_spec("distributed") and (kind is None or find_spec("dask_jobqueue"))
    require(installed, "clusters need Dask. Install it with: pip install 'surrogate-uq[cluster]'")


def job_options(kind: str, cores: int, memory: str, options: dict[str, Any]) -> dict[str, Any]:
    """One job is one worker that makes one run at a time, with all the job's cores left to the solver."""
    settings = {"cores": 1, "processes": 1, "memory": memory, **options}
    if kind == "slurm":
        settings.setdefault("job_cpu", cores)
    elif kind == "pbs":
        from dask.utils import parse_bytes
        from dask_jobqueue.pbs import pbs_format_bytes_ceil

        settings.setdefault("resource_spec", f"select=1:ncpus={cores}:mem={pbs_format_bytes_ceil(parse_bytes(memory))}")
    else:
        extra = list(settings.get("job_extra_directives", []))
        if cores > 1 and not any(directive.startswith("-pe") for directive in extra):
            extra.append(f"-pe smp {cores}")
        settings["job_extra_directives"] = extra
    settings["job_script_prologue"] = [f"export OMP_NUM_THREADS={cores}", *settings.get("job_script_prologue", [])]
    return settings


def job_script(kind: str, options: dict[str, Any]) -> str:
    """The script that each job would submit. Building it checks the options."""
    import dask_jobqueue

    job = getattr(dask_jobqueue, QUEUES[kind][0]).job_cls
    settings = {key: value for key, value in options.items() if key != "scheduler_options"}
    try:
        return job("SCHEDULER", name="surrogate-uq", **settings).job_script()
    except (TypeError, ValueError) as error:
        raise InputError(f"dask-jobqueue refuses these settings: {error}") from None


@contextmanager
def dask_executor(scheduler: str | None, kind: str | None, jobs: int, options: dict[str, Any]) -> Iterator[Executor]:
    import dask
    from distributed import Client

    with ExitStack() as stack:
        # Jobs end at their wall time, which must not count as the run having killed its worker.
        stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 100}))
        target: Any = scheduler
        if kind is not None:
            import dask_jobqueue

            name, submit = QUEUES[kind]
            require(
                which(submit),
                f"cluster: '{submit}' was not found. Start the study on a machine that submits {kind} jobs.",
            )
            settings = {"scheduler_options": {"dashboard_address": None}, "silence_logs": logging.ERROR, **options}
            target = stack.enter_context(getattr(dask_jobqueue, name)(**settings))
            target.adapt(minimum=0, maximum=jobs, target_duration="1s", wait_count=60)
        try:
            client = stack.enter_context(Client(target, timeout=30, set_as_default=False))
        except (OSError, ValueError) as error:
            raise StudyError(f"cannot reach the Dask scheduler {scheduler}: {error}. Is it running?") from None
        yield client.get_executor(pure=False)

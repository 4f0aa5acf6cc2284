"""Every cluster here lives on 127.0.0.1, and its queue is a pair of scripts."""

import os
import pickle
import signal
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import dask
import dask_jobqueue  # noqa: F401  (imported inside dask.config.set, it would lose its defaults at the end)
import psutil
import pytest
from distributed import Client, LocalCluster
from support import COMMAND, calls, rows, shell_study, uniforms, wait_until, write

import surrogate_uq as uq
from surrogate_uq.simulators.execution.status import ask_queue

pytestmark = pytest.mark.usefixtures("no_report")
ON_SLURM = """
[design]
runs = 4
[cluster]
type = "slurm"
jobs = 1
options.scheduler_options = { host = "127.0.0.1" }
options.worker_extra_args = ["--host", "127.0.0.1"]
"""


@contextmanager
def scheduler(count):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads", "1"]
        options = ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen([*command, *options], stderr=subprocess.DEVNULL) for _ in range(count)]
        try:
            client.wait_for_workers(count, timeout=90)
            yield f'[cluster]\nscheduler = "{cluster.scheduler_address}"\n', workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """sbatch starts the job script on this machine, and scancel kills it."""

    def install(before=""):
        start = f'cp "$1" {tmp_path}/job$$; setsid bash {tmp_path}/job$$ >/dev/null 2>&1 & echo $! > {tmp_path}/leader'
        scripts = {"sbatch": f'{before}\n{start}; echo "Submitted $!"', "scancel": 'kill -9 -"$1" 2>/dev/null; true'}
        for name, script in scripts.items():
            write(tmp_path, f"#!/bin/sh\n{script}\n", name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return install


@pytest.mark.long
def test_a_worker_killed_mid_run_loses_nothing(tmp_path):
    with scheduler(2) as (section, workers), ThreadPoolExecutor(1) as pool:
        script = f'while [ ! -e {tmp_path}/go ]; do sleep 0.05; done; echo "y = $1"'
        running = pool.submit(uq.run_study, shell_study(tmp_path, script, rest=f"[design]\nruns = 12\n{section}"))
        try:
            wait_until(lambda: len(calls(tmp_path)) == 2 or running.done())
            workers[0].kill()
        finally:
            (tmp_path / "go").touch()
        result = running.result(timeout=120)
    assert result.runs["ok"] == 12 == len(calls(tmp_path))
    assert result.outputs["y"]["propagation"].mean.estimate == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_an_error_waits_for_the_runs_under_way(tmp_path, cli):
    write(tmp_path, "1", "k.dat")
    script = f"""
        if mkdir {tmp_path}/first; then
            while [ $(wc -l < {tmp_path}/calls.log) -lt 2 ]; do sleep 0.05; done; echo 22 > {tmp_path}/k.dat
        else sleep 2; fi
        echo "y = $1"
    """
    with scheduler(2) as (section, _):
        study = shell_study(tmp_path, script, simulator='files = ["k.dat"]', rest=f"[design]\nruns = 8\n{section}")
        status, _, err = cli("run", study)
    assert status == 1 and "k.dat changed" in err and "1 run(s) under way" in err
    assert len(calls(tmp_path)) == 2 and "2 done, 0 failed, 6 pending" in cli("status", tmp_path / "results")[1]


@pytest.mark.parametrize(
    ("kind", "ranks", "directives"),
    [
        (
            "slurm",
            1,
            [
                "#SBATCH -p long",
                "#SBATCH -A blades",
                "#SBATCH --cpus-per-task=8",
                "#SBATCH --mem=16G",
                "#SBATCH -t 12:00:00",
                "#SBATCH -n 1",
            ],
        ),
        (
            "pbs",
            1,
            ["#PBS -q long", "#PBS -A blades", "#PBS -l select=1:ncpus=8:mem=16GB", "#PBS -l walltime=12:00:00"],
        ),
        ("lsf", 1, ["#BSUB -q long", '#BSUB -P "blades"', "#BSUB -n 8", "#BSUB -W 12:00", '#BSUB -R "span[hosts=1]"']),
        ("lsf", 4, ["#BSUB -n 32"]),
        ("sge", 1, ["#$ -S /bin/bash", "#$ -q long", "#$ -P blades", "#$ -pe smp 8", "#$ -l h_rt=12:00:00"]),
        ("slurm", 4, ["export SRUN_CPUS_PER_TASK=8", "#SBATCH -n 4", "#SBATCH --cpus-per-task=8"]),
        ("pbs", 4, ["#PBS -l select=1:ncpus=32:mpiprocs=4:ompthreads=8:mem=16GB"]),
        ("sge", 4, ["#$ -pe mpi 32"]),
    ],
)
def test_job_scripts(tmp_path, cli, kind, ranks, directives):
    settings = f"""cores = 8\nranks = {ranks}\nmemory = "16GiB"\nqueue = "long"\naccount = "blades"
        walltime = "12:00:00"\nprologue = ["module load ccx"]\noptions = {{ security = true }}"""
    status, out, _ = cli("check", shell_study(tmp_path, "", rest=f'[cluster]\ntype = "{kind}"\n{settings}'))
    assert status == 0 and "--nthreads 1" in out and (ranks == 1 or "#SBATCH -n 1" not in out)
    assert {*directives, "module load ccx", "export OMP_NUM_THREADS=8"} <= set(out.splitlines())


def test_the_site_s_settings_are_kept_beside_the_study_s(tmp_path, cli):
    site = {"job-script-prologue": ["module purge"], "job-extra-directives": ["--qos=site"], "memory": "8GiB"}
    settings = '[cluster]\ntype = "slurm"\nprologue = ["module load ccx"]\noptions.job_extra_directives = ["-C fast"]'
    study = shell_study(tmp_path, "", rest=settings)
    cli("check", study)
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        out = cli("check", study)[1]
    assert "module purge\nmodule load ccx" in out and "--qos=site\n#SBATCH -C fast" in out and "--mem=8G" in out


@pytest.mark.parametrize("option", ["scheduler_options = { prot = 1 }", "walltme = 1", 'host = "127.0.0.1"'])
def test_wrong_options_are_refused_before_any_job(tmp_path, cli, option):
    assert cli("check", shell_study(tmp_path, "", rest=f'[cluster]\ntype = "slurm"\noptions.{option}'))[0] == 2


@pytest.mark.long
def test_a_study_runs_on_a_queue_behind_tls_with_all_its_threads(tmp_path, queue):
    queue()
    script = f"""while [ ! -e {tmp_path}/go ]; do sleep 0.05; done
        echo "y = $OMP_NUM_THREADS$MKL_NUM_THREADS$OPENBLAS_NUM_THREADS" """
    study, out = shell_study(tmp_path, script, rest=ON_SLURM + "cores = 3"), tmp_path / "my 100% results"
    with ThreadPoolExecutor(1) as pool, dask.config.set({"jobqueue.slurm.scheduler-options": {"idle_timeout": "1h"}}):
        running = pool.submit(uq.run_study, study, out)
        try:
            wait_until(lambda: calls(tmp_path) or running.done())
            job = psutil.Process(int((tmp_path / "leader").read_text()))
            sockets = []
            for process in (psutil.Process(), *job.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):  # the solver's sleep
                    sockets += process.net_connections()
            assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
            text = next(tmp_path.glob("job[0-9]*")).read_text()
            port, stranger = int(text.partition("tls://127.0.0.1:")[2].split()[0]), ssl.create_default_context()
            stranger.check_hostname, stranger.verify_mode = False, ssl.CERT_NONE
            with pytest.raises(OSError), stranger.wrap_socket(socket.create_connection(("127.0.0.1", port), 9)) as link:
                if not link.recv(1):
                    raise ConnectionResetError
            assert {key.stat().st_mode & 0o777 for key in out.glob(".tls-*/*")} == {0o600}
        finally:
            (tmp_path / "go").touch()
        running.result(timeout=120)
    assert f"#SBATCH -o '{tmp_path}/my 100%% results/cluster-logs/%J.out'" in text and not list(out.glob(".tls-*"))
    assert [row["y"] for row in rows(out / "runs.csv")] == ["333.0"] * 4


@pytest.mark.parametrize(
    ("before", "prologue", "words"),
    [
        ("echo 'sbatch: error: invalid partition' >&2; exit 1", "", "invalid partition"),
        ("", "echo no module ccx >&2; exit 1", "no module ccx"),
    ],
)
def test_jobs_that_never_start_stop_the_study_with_their_reason(tmp_path, cli, queue, before, prologue, words):
    queue(before)
    status, _, err = cli("run", shell_study(tmp_path, "", rest=f'{ON_SLURM}prologue = ["{prologue}"]'))
    assert status == 1 and words in err and "Traceback" not in err
    assert "0 failed, 4 pending" in cli("status", tmp_path / "results")[1]


@pytest.mark.long
def test_a_run_longer_than_any_job_is_started_three_times(tmp_path, cli, queue, monkeypatch):
    queue()
    monkeypatch.setattr("surrogate_uq.simulators.execution.jobs._LOST_SECONDS", 0.5)
    wall_time = f"kill -9 -$(cat {tmp_path}/leader); kill -9 0"
    status, _, err = cli("run", shell_study(tmp_path, wall_time, rest=ON_SLURM.replace("runs = 4", "runs = 1")))
    assert status == 1 and "longer walltime" in err and len(calls(tmp_path)) == 3


def test_a_task_does_not_carry_the_deck(tmp_path):
    sizes = []

    class Weighing(ThreadPoolExecutor):
        def submit(self, *task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(*pickle.loads(pickle.dumps(task)))

    write(tmp_path, "1, 0.0, 0.0\n" * 100_000 + "y = {{ x1 }}", "deck")
    command = uq.Command(
        ["tail", "-1", "deck"], outputs={"y": {"regex": r"= (\S+)"}}, templates=["deck"], base=tmp_path
    )
    with Weighing(1) as pool:
        assert uq.Simulator(command, uniforms(1), executor=pool)([[0.25], [0.5]]).tolist() == [0.25, 0.5]
    assert max(sizes) < 5000


# Stand-ins that start a job on this machine. HTCondor's takes the program and its arguments from the description.
SUBMITTERS = {
    "lsf": {
        "bsub": 'cat > job$$; setsid bash job$$ >/dev/null 2>&1 & echo "Job <$!> is submitted to queue <normal>."',
        "bkill": 'kill -9 -"$1"; true',
    },
    "htcondor": {
        "condor_submit": f'exec {sys.executable} condor.py "$@"',
        "condor_rm": 'kill -9 -"${1%.0}"; true',
    },
}
CONDOR = """
import re, subprocess, sys
keys = dict(line.split(" = ", 1) for line in open(sys.argv[1]).read().splitlines() if " = " in line)
assert "$(" not in keys["Arguments"], "HTCondor would expand this as a macro"
assert keys["RequestCpus"] == "3" and keys["allowed_execute_duration"] == "5400"
words = re.findall(r"'((?:[^']|'')*)'|(\\S+)", keys["Arguments"][1:-1].replace('""', '"'))
words = [quoted.replace("''", "'") or bare for quoted, bare in words]
quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
job = subprocess.Popen([keys["Executable"], *words], start_new_session=True, **quiet)
print(f"1 job(s) submitted to cluster {job.pid}.")
"""


@pytest.fixture
def programs(tmp_path, monkeypatch):
    def install(scripts):
        for name, script in scripts.items():
            write(tmp_path, f"#!/bin/sh\ncd {tmp_path}\n{script}\n", name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return install


@pytest.mark.parametrize("kind", SUBMITTERS)
@pytest.mark.long
def test_a_study_runs_on_lsf_and_htcondor(tmp_path, programs, kind):
    programs(SUBMITTERS[kind])
    write(tmp_path, CONDOR, "condor.py")
    settings = ON_SLURM.replace("slurm", kind) + 'cores = 3\nwalltime = "01:30:00"'
    result = uq.run_study(shell_study(tmp_path, 'echo "y = $OMP_NUM_THREADS"', rest=settings))
    assert [row["y"] for row in rows(result.folder / "runs.csv")] == ["3.0"] * 4


@pytest.mark.parametrize(
    ("kind", "scripts", "words"),
    [
        ("slurm", {"sbatch": "echo 7", "squeue": "echo PENDING:PartitionTimeLimit"}, "PartitionTimeLimit"),
        ("pbs", {"qsub": "echo 7", "qstat": "echo '  comment = Can Never Run: too few ncpus'"}, "too few ncpus"),
        ("sge", {"qsub": "echo 7", "qstat": "echo 'error reason    1:  no such folder'"}, "no such folder"),
        ("lsf", {"bsub": "echo 'Bad resource requirement' >&2; exit 255"}, "Bad resource requirement"),
        ("htcondor", {"condor_submit": "echo submitted to cluster 7.", "condor_q": "echo 5 No access"}, "No access"),
    ],
)
def test_a_job_that_can_never_start_is_not_awaited(tmp_path, cli, programs, monkeypatch, kind, scripts, words):
    monkeypatch.setattr("surrogate_uq.simulators.execution.jobs._FIRST_STATUS_SECONDS", 0.01)
    programs(scripts | dict.fromkeys(["scancel", "qdel", "bkill", "condor_rm"], "touch cancelled"))
    status, _, err = cli("run", shell_study(tmp_path, "", rest=ON_SLURM.replace("slurm", kind)))
    assert status == 1 and words in err and (tmp_path / "cancelled").exists() == (kind != "lsf")
    assert "0 failed, 4 pending" in cli("status", tmp_path / "results")[1]


@pytest.mark.long
def test_a_job_that_waits_its_turn_is_awaited_and_the_reason_shown(tmp_path, cli, programs, monkeypatch):
    monkeypatch.setattr("surrogate_uq.simulators.execution.jobs._FIRST_STATUS_SECONDS", 0.01)
    later = "setsid sh -c 'while [ ! -e asked ]; do sleep 0.05; done; bash job' >/dev/null 2>&1"
    programs(
        {
            "sbatch": f'cp "$1" job; {later} & echo $!',
            "squeue": "echo PENDING:QOSMaxJobsPerUserLimit; touch asked",
            "scancel": 'kill -9 -"$1"; true',
        }
    )
    status, _, err = cli("run", shell_study(tmp_path, 'echo "y = $1"', rest=ON_SLURM))
    assert status == 0 and err.count("QOSMaxJobsPerUserLimit") == 1


@pytest.mark.long
def test_a_job_outlasts_a_killed_driver_until_its_solver_has_finished(tmp_path, queue):
    queue()
    script = f'while [ ! -e {tmp_path}/go ]; do sleep 0.05; done; echo "y = $1"'
    driver = subprocess.Popen([*COMMAND, "run", shell_study(tmp_path, script, rest=ON_SLURM)])
    try:
        wait_until(lambda: calls(tmp_path))
        job = psutil.Process(int((tmp_path / "leader").read_text()))
        driver.send_signal(signal.SIGKILL)
        wait_until(lambda: "flock" in [child.name() for child in job.children()])
        assert job.status() != psutil.STATUS_ZOMBIE
    finally:
        (tmp_path / "go").touch()
        driver.kill()
        driver.wait()
    assert uq.run_study(tmp_path).runs["ok"] == 4 == len(calls(tmp_path))


WRAPPED = "Job <7>, Job Name <dask-worker>, User <someone>, Project <default-project>, Sta\n" + 21 * " " + "tus <{}>, Q"


@pytest.mark.parametrize(
    ("kind", "answer", "gone", "hopeless"),
    [
        ("lsf", WRAPPED.format("EXIT"), True, False),
        ("lsf", WRAPPED.format("PSUSP"), False, True),
        ("lsf", WRAPPED.format("PEND"), False, False),
        ("slurm", "PENDING:JobHeldUser", False, True),
        ("slurm", "CLUSTER: far\nPENDING:JobHeldAdmin", False, True),
        ("slurm", "CLUSTER: far", True, False),
        ("slurm", "PENDING:PartitionNodeLimit", False, False),
        ("pbs", "    job_state = H", False, True),
        ("pbs", "    job_state = H\n    depend = afterok:6", False, False),
        ("sge", "scheduling info:   Job is in hold state", False, True),
    ],
)
def test_a_queues_answer(tmp_path, programs, kind, answer, gone, hopeless):
    path = write(tmp_path, answer + "\n", "answer.txt")
    programs(dict.fromkeys(["bjobs", "squeue", "qstat"], f"cat {path}"))
    status = ask_queue(kind, "7")
    assert (status.gone, status.hopeless) == (gone, hopeless) and (status.reason or not hopeless)


def test_a_job_on_another_slurm_cluster_is_asked_after_and_cancelled_there(tmp_path, cli, programs, monkeypatch):
    monkeypatch.setattr("surrogate_uq.simulators.execution.jobs._FIRST_STATUS_SECONDS", 0.01)
    programs(
        {
            "sbatch": "echo Submitted batch job 7 on cluster far",
            "squeue": 'case "$*" in *"-M far"*) echo PENDING:JobHeldAdmin;; *) echo RUNNING:None;; esac',
            "scancel": 'echo "$*" > cancelled',
        }
    )
    status, _, err = cli("run", shell_study(tmp_path, "", rest=ON_SLURM))
    assert status == 1 and "JobHeldAdmin" in err and (tmp_path / "cancelled").read_text().split() == ["-M", "far", "7"]

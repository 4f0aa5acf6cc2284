import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from support import calls, rows, shell_study, wait_until, write

import surrogate_uq as uq


def test_a_worker_killed_mid_run_loses_nothing(tmp_path):
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads", "1"]
        options = ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
        workers = [subprocess.Popen([*command, *options], stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=90)
            rest = f'[design]\nruns = 12\n[cluster]\nscheduler = "{cluster.scheduler_address}"\n'
            study = shell_study(
                tmp_path, f'while [ ! -e {tmp_path}/go ]; do sleep 0.05; done; echo "y = $1"', rest=rest
            )
            with ThreadPoolExecutor(1) as pool:
                running = pool.submit(uq.run_study, study)
                try:
                    wait_until(lambda: len(calls(tmp_path)) == 2 or running.done())
                    workers[0].kill()
                finally:
                    (tmp_path / "go").touch()
                result = running.result(timeout=120)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert result.runs["ok"] == 12 == len(calls(tmp_path))
    assert result.outputs["y"]["propagation"].mean.estimate == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        (
            "slurm",
            [
                "#SBATCH -p long",
                "#SBATCH -A blades",
                "#SBATCH --cpus-per-task=8",
                "#SBATCH --mem=16G",
                "#SBATCH -t 12:00:00",
            ],
        ),
        ("pbs", ["#PBS -q long", "#PBS -A blades", "#PBS -l select=1:ncpus=8:mem=16GB", "#PBS -l walltime=12:00:00"]),
        ("sge", ["#$ -q long", "#$ -P blades", "#$ -pe smp 8", "#$ -l h_rt=12:00:00"]),
    ],
)
def test_job_scripts(tmp_path, cli, kind, directives):
    settings = (
        'cores = 8\nmemory = "16GiB"\nqueue = "long"\naccount = "blades"\nwalltime = "12:00:00"\nprologue = ["module '
        'load ccx"]\n'
    )
    status, out, _ = cli("check", shell_study(tmp_path, "", rest=f'[cluster]\ntype = "{kind}"\n{settings}'))
    assert status == 0 and "--nthreads 1" in out
    assert {*directives, "module load ccx", "export OMP_NUM_THREADS=8"} <= set(out.splitlines())


def test_a_study_runs_through_a_stand_in_for_slurm(tmp_path, monkeypatch):
    """sbatch starts the job script on this machine, and scancel kills it."""
    scripts = {
        "sbatch": f'cp "$1" {tmp_path}/job$$; setsid bash {tmp_path}/job$$ >/dev/null 2>&1 & echo "Submitted $!"',
        "scancel": 'kill -9 -"$1" 2>/dev/null; true',
    }
    for name, script in scripts.items():
        write(tmp_path, f"#!/bin/sh\n{script}\n", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    rest = """
        [design]
        runs = 8
        [cluster]
        type = "slurm"
        jobs = 1
        cores = 3
        options.scheduler_options = { host = "127.0.0.1", dashboard_address = "127.0.0.1:0" }
        options.worker_extra_args = ["--host", "127.0.0.1", "--no-dashboard"]
    """
    uq.run_study(shell_study(tmp_path, 'echo "y = $OMP_NUM_THREADS"', rest=rest))
    assert [row["y"] for row in rows(tmp_path / "results/runs.csv")] == ["3.0"] * 8

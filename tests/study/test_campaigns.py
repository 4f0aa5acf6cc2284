"""No paid run is lost, repeated, or mixed with those of another simulator."""

import resource
import signal
import subprocess

import numpy as np
import psutil
import pytest
from killing import survives_kills
from support import COMMAND, QUICK, TWO_INPUTS, calls, edit, rows, shell_study, wait_until, write

import surrogate_uq as uq

pytestmark = pytest.mark.usefixtures("no_report")
ECHO = 'echo "y = $1"; echo "z = $2"'


@pytest.mark.parametrize("kind", ["command", pytest.param("python", marks=pytest.mark.long)])
def test_sigkill_at_random_moments(tmp_path, kind):
    assert len(survives_kills(tmp_path, kind, 3, np.random.default_rng(1))) >= 2


@pytest.mark.long
def test_one_worker_or_two_give_the_same_results(tmp_path):
    study = shell_study(tmp_path, ECHO, rest="[design]\nruns = 10\n[[failure]]\nabove = 1.5\nbudget = 30\n")
    for workers in (1, 2):
        uq.run_study(study, tmp_path / str(workers), workers=workers)
    for name in ("results.json", "runs.csv"):
        assert (tmp_path / "1" / name).read_text() == (tmp_path / "2" / name).read_text()


@pytest.mark.long
def test_changing_the_questions_reuses_the_runs(tmp_path):
    study = shell_study(tmp_path, ECHO, rest="[design]\nruns = 8\n[[failure]]\nabove = 1.5\nbudget = 20\n")
    first = uq.run_study(study)
    paid = calls(tmp_path)
    edit(study, '["linear"]', '["ridge"]'), edit(study, "n = 1024", "quantiles = [0.1]")
    assert (
        uq.run_study(study)["outputs"]["y"]["failures"] == first["outputs"]["y"]["failures"] and calls(tmp_path) == paid
    )
    edit(study, "runs = 8", "runs = 14")
    assert uq.run_study(study).runs["by_stage"]["design"] == 14 and len(calls(tmp_path)) == len(paid) + 6
    edit(study, "above = 1.5", "above = 1.6")
    assert uq.run_study(study).runs["ok"] == len(set(calls(tmp_path))) == len(calls(tmp_path))


def test_a_changed_solver_is_noticed_and_can_be_declared_harmless(tmp_path):
    study = shell_study(tmp_path, ECHO)
    uq.run_study(study)
    edit(tmp_path / "solver.sh", "y = $1", "y = -$1")
    changed = uq.run_study(study)
    assert (
        changed.outputs["y"]["propagation"].mean.estimate == pytest.approx(-1, abs=0.01) and len(calls(tmp_path)) == 16
    )
    assert changed.runs["ok"] == 8 and any("--harmless-change" in note for note in changed.warnings)
    edit(tmp_path / "solver.sh", "y = -$1", "y = $1")
    assert uq.run_study(study).outputs["y"]["propagation"].mean.estimate == pytest.approx(1, abs=0.01)
    edit(tmp_path / "solver.sh", 'z = $2"', 'z = $2" # a comment')
    uq.run_study(study, harmless_change=True)
    assert uq.run_study(study).outputs["y"]["propagation"].mean.estimate > 0 and len(calls(tmp_path)) == 16


@pytest.mark.parametrize(("folder", "first"), [(".", ""), ("lib", "import sys\nsys.path.insert(0, 'lib')\n")])
def test_a_changed_helper_module_is_noticed(tmp_path, folder, first):
    (tmp_path / "lib").mkdir()
    write(tmp_path, first + "from helper import K\ndef f(a, b):\n    print('noise')\n    return K * a\n", "model.py")
    study = write(tmp_path, f'{TWO_INPUTS}[simulator]\npython = "model.py:f"\n[outputs]\ny = {{}}\n{QUICK}')
    for factor in (2, 3):
        write(tmp_path / folder, f"K = {factor}", "helper.py")
        assert uq.run_study(study).outputs["y"]["propagation"].mean.estimate == pytest.approx(factor, abs=0.01)


def test_a_wrong_pattern_stops_early_and_is_corrected_from_the_folders(tmp_path, cli):
    study = shell_study(tmp_path, ECHO, outputs="y = { regex = 'w = (\\S+)' }", rest="[design]\nruns = 30\n")
    status, _, err = cli("run", study, "--workers", 2)
    assert status == 1 and "matches nothing" in err and "z = " in err and len(calls(tmp_path)) == 5
    edit(study, "y = { regex = 'w", "z = { regex = 'z = (\\S+)' }\ny = { regex = 'y")
    assert cli("run", study)[0] == 0 and len(calls(tmp_path)) == 30
    assert all((row["y"], row["z"]) == (row["a"], row["b"]) for row in rows(tmp_path / "results/runs.csv"))


def test_runs_that_all_failed_are_made_again_once_the_cause_is_mended(tmp_path, cli):
    study = shell_study(tmp_path, f"[ -e {tmp_path}/licence ] || {{ echo no licence >&2; exit 9; }}; {ECHO}")
    status, _, err = cli("run", study)
    assert status == 1 and "exit status 9" in err and "no licence" in err
    (tmp_path / "licence").touch()
    assert uq.run_study(study).runs["failed"] == 0


def test_failed_runs_are_located_kept_and_retried_on_request(tmp_path, cli):
    script = f"case $2 in 0.[789]*) [ -e {tmp_path}/mended ] || exit 1;; esac; {ECHO}"
    study = shell_study(tmp_path, script, simulator='keep = "failed"', rest="[design]\nruns = 30\n")
    for _ in range(2):
        result = uq.run_study(study)
    assert result.runs["failed"] == 9 == len(list((tmp_path / "results/runs").iterdir())) and len(calls(tmp_path)) == 30
    found = result.outputs["y"]["propagation"]
    assert any("b from 0.7" in note for note in found.warnings)
    assert any(note.code == "unknown_region" for note in found.warnings)
    assert {row["y"] for row in rows(tmp_path / "results/runs.csv") if row["status"] == "failed"} == {""}
    out = cli("status", tmp_path / "results")[1]
    assert "21 done, 9 failed, 0 pending" in out and "exit status 1" in out
    (tmp_path / "mended").touch()
    assert uq.run_study(study, retry_failed=True).runs["failed"] == 0 and len(calls(tmp_path)) == 39
    edit(study, "'y = ", "'z = ")
    with pytest.raises(uq.InputError, match="were discarded"):
        uq.run_study(study)


def test_a_python_function_that_dies_or_hangs_is_a_failed_run(tmp_path):
    source = (
        "import os, time\ndef f(a, b):\n    if b > 0.9: os._exit(7)\n    if b < 0.1: "
        "time.sleep(60)\n    return 1 / (b > 0.2) + a\n"
    )
    write(tmp_path, source, "model.py")
    uq.run_study(
        write(
            tmp_path,
            f'{TWO_INPUTS}[simulator]\npython = "model.py:f"\ntimeout = 1\n[outputs]\ny = {{}}\n[design]\nruns '
            f"= 10\n{QUICK}",
        )
    )
    reasons = sorted(row["reason"][:15] for row in rows(tmp_path / "results/runs.csv") if row["status"] == "failed")
    assert reasons == ["ZeroDivisionErr", "the Python proc", "timed out after"]


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_interruption_stops_the_solvers_and_a_second_driver_is_refused(tmp_path, cli, stop):
    study = shell_study(
        tmp_path, f"[ -e {tmp_path}/go ] || {{ sleep 100 & echo $! >> {tmp_path}/pids; wait; }}; {ECHO}"
    )
    driver = subprocess.Popen(
        [*COMMAND, "run", study, "--workers", "2"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: (tmp_path / "pids").exists() and len((tmp_path / "pids").read_text().split()) == 2)
    status, _, err = cli("run", study)
    assert status == 1 and "already running" in err and "8 pending" in cli("status", tmp_path / "results")[1]
    driver.send_signal(stop)
    assert "Traceback" not in driver.communicate(timeout=30)[1] and driver.returncode == 130
    pids = set(map(int, (tmp_path / "pids").read_text().split()))
    wait_until(
        lambda: not any(p.pid in pids and p.info["status"] != "zombie" for p in psutil.process_iter(["status"])), 10
    )
    (tmp_path / "go").touch()
    assert uq.run_study(study).runs["failed"] == 0


@pytest.mark.long
def test_a_full_disk_leaves_the_store_readable(tmp_path, cli):
    study = shell_study(tmp_path, ECHO, rest="[design]\nruns = 400\n")

    def fill_up():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (95_000, 95_000))

    uq.maximin_lhs(uq.Inputs({name: uq.laws.uniform(0, 1) for name in "ab"}), 5)  # so that the compiled code is cached
    stopped = subprocess.run([*COMMAND, "run", study], preexec_fn=fill_up, capture_output=True, text=True)
    assert stopped.returncode == 1 and "disk is full" in stopped.stderr and "Traceback" not in stopped.stderr
    assert calls(tmp_path) and cli("status", tmp_path / "results")[0] == 0
    assert uq.run_study(study).runs["ok"] == 400 == len(calls(tmp_path))


def test_check_keeps_its_trial_run_and_notes_an_ambiguous_pattern(tmp_path, cli):
    study = shell_study(tmp_path, f"echo y = 0; {ECHO}")
    status, out, err = cli("check", study)
    assert status == 0 and "at most 8 runs" in out and "Trial run" in out and "finds 2 different values" in err
    uq.run_study(study)
    assert len(calls(tmp_path)) == 8


def test_harmless_never_joins_versions_that_disagree_and_passes_over_a_broken_one(tmp_path, cli):
    study, solver = shell_study(tmp_path, ECHO), tmp_path / "solver.sh"
    uq.run_study(study)
    edit(solver, "y = $1", "y = -$1")
    uq.run_study(study)
    status, _, err = cli("run", study, "--harmless-change")
    assert status == 2 and "not harmless" in err
    edit(solver, 'z = $2"', 'z = $2"; exit 1')
    assert cli("run", study)[0] == 1
    edit(solver, "exit 1", "exit 0")
    paid = len(calls(tmp_path))
    for _ in range(2):
        assert uq.run_study(study, harmless_change=True).outputs["y"]["propagation"].mean.estimate < 0
    assert len(calls(tmp_path)) == paid


def test_an_edit_in_mid_campaign_stops_it(tmp_path, cli):
    write(tmp_path, "1", "k.dat")
    script = f'[ $(wc -l < {tmp_path}/calls.log) = 3 ] && echo 100 > {tmp_path}/k.dat; echo "y = $(cat k.dat)"'
    study = shell_study(tmp_path, script, simulator='files = ["k.dat"]')
    status, _, err = cli("run", study, "--workers", 1)
    assert status == 1 and "k.dat changed while" in err
    write(tmp_path, "1", "k.dat")
    uq.run_study(study)
    assert [row["y"] for row in rows(tmp_path / "results/runs.csv")] == ["1.0"] * 8 and len(calls(tmp_path)) == 8


def test_a_change_inside_a_package_is_noticed(tmp_path):
    (tmp_path / "kit").mkdir()
    write(tmp_path / "kit", "from .core import K", "__init__.py")
    write(tmp_path, "import kit\ndef f(a, b):\n    return kit.K * a\n", "model.py")
    study = write(tmp_path, f'{TWO_INPUTS}[simulator]\npython = "model.py:f"\n[outputs]\ny = {{}}\n{QUICK}')
    for factor in (2, 3):
        write(tmp_path / "kit", f"K = {factor}", "core.py")
        assert uq.run_study(study).outputs["y"]["propagation"].mean.estimate == pytest.approx(factor, abs=0.01)


def test_a_reader_that_failed_for_a_passing_reason_reads_again(tmp_path, cli):
    write(tmp_path, f"def y(folder):\n    return float(open('{tmp_path}/later').read())\n", "post.py")
    study = shell_study(tmp_path, ECHO, outputs='y = { python = "post.py:y" }')
    assert cli("run", study)[0] == 1
    write(tmp_path, "2", "later")
    assert uq.run_study(study).runs["ok"] == 8 == len(calls(tmp_path))


@pytest.mark.long
def test_a_second_run_gives_the_same_answers_and_its_own_table_counts_once(tmp_path):
    rest = "[[failure]]\nabove = 1.3\nbudget = 0\n[[failure]]\nabove = 1.4\nbudget = 20\n[design]\nruns = 8\n"
    study = shell_study(tmp_path, ECHO, rest=rest)
    first = uq.run_study(study)
    assert uq.run_study(study).to_dict() == first.to_dict()
    write(tmp_path, (tmp_path / "results/runs.csv").read_text(), "old.csv")
    edit(study, "runs = 8", 'runs = 8\ntable = "old.csv"')
    assert uq.run_study(study).runs == first.runs


def test_a_folder_with_the_users_own_files_is_refused(tmp_path, cli):
    write(tmp_path, "mine", "report.html")
    status, _, err = cli("run", shell_study(tmp_path, ECHO), "--out", tmp_path)
    assert status == 2 and "would overwrite report.html" in err and not calls(tmp_path)


def test_results_older_than_the_last_attempt_are_flagged(tmp_path, cli):
    study, points = shell_study(tmp_path, ECHO), write(tmp_path, "a,b\n1,0.5\n", "points.csv")
    folder = uq.run_study(study).folder
    edit(tmp_path / "solver.sh", "y = $1", "y = NaN")
    assert cli("run", study)[0] == 1
    assert "from an earlier one" in cli("predict", folder, points)[2] and "an earlier one" in cli("status", folder)[1]
    edit(tmp_path / "solver.sh", "y = NaN", "y = $1")
    assert cli("run", study)[0] == 0 and not cli("predict", folder, points)[2]


@pytest.mark.parametrize("file", ["model.py", "model.v2.py"])
def test_a_function_can_send_its_helpers_to_other_processes(tmp_path, file):
    source = """
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context
        from joblib import Parallel, delayed

        def double(x):
            return 2 * x

        def f(a, b):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                return pool.submit(double, a).result() + sum(Parallel(2)(delayed(double)(x) for x in (a, -a)))
    """
    write(tmp_path, source, file)
    text = (
        f'{TWO_INPUTS}[simulator]\npython = "{file}:f"\nworkers = 1\n[outputs]\ny = {{}}\n[design]\nruns = 2\n{QUICK}'
    )
    uq.run_study(write(tmp_path, text))
    assert [float(row["y"]) / float(row["a"]) for row in rows(tmp_path / "results/runs.csv")] == [2, 2]

"""A solver that stops working, against one that fails in a region of its inputs."""

import numpy as np
import pytest
from scipy import stats
from support import calls, holds, shell_study, uniforms

import surrogate_uq as uq

pytestmark = pytest.mark.usefixtures("no_report")
STUDY = "[design]\nruns = 16\n[[failure]]\nabove = 1.4\nbudget = 40\n"


@pytest.mark.long
@pytest.mark.parametrize(
    ("good", "workers", "refusal"),
    [(12, 2, "exit 9"), (15, 1, "exit 0"), (46, 1, "exit 9"), (53, 1, "exit 9")],
    ids=["in the design", "across stages, with status 0", "in the draws", "in the last three"],
)
def test_an_outage_stops_the_study_and_costs_no_budget(tmp_path, cli, good, workers, refusal):
    down = f"[ ! -e {tmp_path}/mended ] && [ $(wc -l < {tmp_path}/calls.log) -gt {good} ]"
    study = shell_study(tmp_path, f'if {down}; then echo no licence >&2; {refusal}; fi; echo "y = $1"', rest=STUDY)
    status, _, err = cli("run", study, "--workers", workers)
    assert status == 1 and "stopped working" in err and "no licence" in err and len(calls(tmp_path)) <= good + 16
    assert " 0 failed" in cli("status", tmp_path / "results")[1] and not (tmp_path / "results/results.json").exists()
    (tmp_path / "mended").touch()
    mended, whole = uq.run_study(study), uq.run_study(study, tmp_path / "whole")
    assert mended.to_dict() == whole.to_dict() and not mended.warnings


def test_a_region_of_failures_is_no_outage_and_costs_few_control_runs(tmp_path):
    script = 'awk "BEGIN { exit $1 > 1.3 }" && echo "y = $1"'
    result = uq.run_study(shell_study(tmp_path, script, rest=STUDY.replace("1.4", "1.25").replace("40", "80")))
    (failure,) = result.outputs["y"]["failures"]
    assert result.runs["failed"] >= 10 and holds(failure, stats.norm.sf(1.25))
    assert len(calls(tmp_path)) <= result.runs["ok"] + result.runs["failed"] + 2


def test_from_python_a_batch_that_all_fails_is_told_from_an_outage(tmp_path):
    def solver(x1):
        if x1 > 0.5 or (tmp_path / "down").exists():
            raise RuntimeError
        return x1

    simulator, points = uq.Simulator(solver, uniforms(1)), np.linspace(0.01, 0.4, 100)[:, None]
    simulator(points[:1])
    assert np.isnan(simulator(points[:8] + 0.5)).all()
    (tmp_path / "down").touch()
    with pytest.raises(uq.StudyError, match="stopped working"):
        simulator(points)
    (tmp_path / "down").unlink()
    assert simulator(points) == pytest.approx(points[:, 0])


def test_runs_that_began_before_an_outage_do_not_hide_it(tmp_path, cli):
    script = f"""
        n=$(wc -l < {tmp_path}/calls.log)
        [ $n -gt 6 ] && exit 9
        [ $n = 6 ] && sleep 1
        echo "y = $1"
    """
    assert cli("run", shell_study(tmp_path, script, rest="[design]\nruns = 40\n"), "--workers", 2)[0] == 1
    assert " 0 failed" in cli("status", tmp_path / "results")[1]


def test_a_run_that_fails_at_the_onset_is_repeated_though_a_later_one_got_its_licence_first(tmp_path, cli):
    script = f"""
        case $PWD in
            *000014) until [ -e {tmp_path}/down ]; do sleep 0.01; done; exit 9;;
            *000015) touch {tmp_path}/down; sleep 0.3;;
            *) [ -e {tmp_path}/down ] && exit 9;;
        esac
        echo "y = $1"
    """
    assert cli("run", shell_study(tmp_path, script, rest=STUDY), "--workers", 2)[0] == 1
    assert "14 done, 0 failed" in cli("status", tmp_path / "results")[1]


def test_slow_runs_that_lose_their_licence_after_all_others_ended_are_not_put_down_to_their_inputs(tmp_path, cli):
    script = f"""
        case $PWD in
            *00000[23]) until [ -e {tmp_path}/last ]; do sleep 0.01; done; sleep 0.5; exit 9;;
            *000012) touch {tmp_path}/last;;
            *) [ -e {tmp_path}/last ] && exit 9;;
        esac
        echo "y = $1"
    """
    assert cli("run", shell_study(tmp_path, script, rest="[design]\nruns = 12\n"), "--workers", 3)[0] == 1
    assert "10 done, 0 failed" in cli("status", tmp_path / "results")[1]


@pytest.mark.parametrize("good", [4, 9])
def test_an_outage_that_cuts_the_designs_curves_short_is_one_too(tmp_path, cli, good):
    script = (
        f"""end=10; [ $(wc -l < {tmp_path}/calls.log) -gt {good} ] && end=1; printf "t,v\\n0,0\\n$end,$1" > o.csv"""
    )
    outputs = 'v = { file = "o.csv", column = "v", along = "t" }'
    status, _, err = cli(
        "run", shell_study(tmp_path, script, outputs=outputs, rest="[design]\nruns = 12"), "--workers", 1
    )
    assert status == 1 and "stops early" in err and f"{good} done, 0 failed" in cli("status", tmp_path / "results")[1]


def test_an_outage_repeats_no_failure_after_which_the_solver_still_worked(tmp_path, cli):
    script = 'case $PWD in *000003|*000000|*00001?) exit 9;; esac; echo "y = $1"'
    assert cli("run", shell_study(tmp_path, script, rest=STUDY), "--workers", 1)[0] == 1
    assert "8 done, 1 failed" in cli("status", tmp_path / "results")[1]

"""What an edit of the study costs, and that no answer outlives the runs behind it."""

import re
import shutil

import numpy as np
import pytest
from scipy import stats
from support import calls, edit, holds, shell_study, warns, write

import surrogate_uq as uq
from surrogate_uq.study.opening import opened
from surrogate_uq.study.plan import load_plan

pytestmark = pytest.mark.usefixtures("no_report")
ECHO = 'echo "y = $1"; echo "z = $2"'
Y = "y = { regex = 'y = (\\S+)' }"
FAILURE = '[design]\nruns = 8\n[[failure]]\noutput = "y"\nabove = 1.4\nbudget = 30\n'


def test_edits_that_change_no_meaning_cost_no_run(tmp_path):
    study = shell_study(tmp_path, ECHO, rest=FAILURE + "[[wilks]]\nprobability = 0.8\n")
    first = uq.run_study(study)["outputs"]["y"]["failures"]
    paid, a = calls(tmp_path), 'a = { law = "normal", mean = 1, std = 0.2 }\n'
    for old, new in [
        (a, ""),
        ("[simulator]", a.replace("std", "cv") + "[simulator]"),
        ("y = (\\S+)", "^y = (\\S+)"),
        ("[outputs]", '[outputs]\nroot = { formula = "sqrt(1.5 - y)" }'),
        ("runs = 8", 'runs = 8\nmethod = "maximin"'),
        ("budget = 30", "budget = 30\nbatch = 3"),
    ]:
        edit(study, old, new)
    assert uq.run_study(study)["outputs"]["y"]["failures"] == first and calls(tmp_path) == paid


def test_sorting_the_measurements_costs_no_run_and_a_new_one_says_so(tmp_path, cli):
    study, values = shell_study(tmp_path, ECHO), np.random.default_rng(0).lognormal(0, 0.2, 25)
    edit(study, 'law = "normal", mean = 1, std = 0.2', 'data = "a.txt", law = "lognormal"')
    edit(study, "[inputs]", "data_uncertainty = false\n[inputs]")
    for sample, changed in ((values, False), (np.sort(values), False), (1.2 * values, True)):
        np.savetxt(tmp_path / "a.txt", sample, header="a")
        err = cli("run", study)[2]
        assert (len(calls(tmp_path)) > 8) == ("fills their gaps" in err) == changed and len(calls(tmp_path)) < 14


@pytest.mark.long
def test_a_failure_probability_follows_runs_that_a_corrected_pattern_mends(tmp_path):
    study = shell_study(tmp_path, ECHO, outputs=Y + "\nz = { regex = 'z = (0\\.[0-6]\\S*)' }", rest=FAILURE)
    assert uq.run_study(study).outputs["y"]["failures"][0].estimate > 0.1
    edit(study, "(0\\.[0-6]\\S*)", "(\\S+)")
    (mended,) = uq.run_study(study).outputs["y"]["failures"]
    assert holds(mended, stats.norm.sf(2)) and mended.estimate < 0.03 and not mended.n_crashed
    paid = calls(tmp_path)
    assert uq.run_study(study).outputs["y"]["failures"][0].estimate == mended.estimate and calls(tmp_path) == paid


def test_a_wrong_output_definition_never_costs_good_runs(tmp_path, cli):
    study = shell_study(tmp_path, ECHO)
    uq.run_study(study)
    edit(study, Y, Y + "\nw = { regex = 'w = (\\S+)' }")
    status, _, err = cli("run", study, "--retry-failed")
    assert status == 2 and "all 8 good runs would fail" in err and "8 done" in cli("status", tmp_path / "results")[1]
    edit(study, "regex = 'w = (\\S+)'", 'formula = "log(b - 0.3)"')
    assert uq.run_study(study, retry_failed=True).runs["failed"] == 2 and len(calls(tmp_path)) == 8


def test_a_table_of_another_version_s_runs_is_refused(tmp_path):
    study = shell_study(tmp_path, ECHO)
    shutil.copy(uq.run_study(study).folder / "runs.csv", tmp_path / "old.csv")
    edit(study, "runs = 8", 'runs = 10\ntable = "old.csv"')
    edit(tmp_path / "solver.sh", "y = $1", "y = -$1")
    with pytest.raises(uq.InputError, match="8 rows of old.csv are runs of another version"):
        uq.run_study(study)


def test_a_formula_of_the_inputs_starts_no_solver(tmp_path):
    study = shell_study(tmp_path, ECHO, outputs=Y + '\nw = { formula = "a" }', rest=FAILURE.replace('"y"', '"w"'))
    assert holds(uq.run_study(study).outputs["w"]["failures"][0], stats.norm.sf(2)) and len(calls(tmp_path)) == 8


@pytest.mark.long
def test_a_correlation_matrix_follows_the_order_of_the_inputs(tmp_path):
    laws = {name: f'inputs.{name} = {{ law = "normal", mean = 0, std = 1 }}\n' for name in "abc"}
    rest = """copula.correlation = [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]
        outputs.y.formula = "a + b"\nsurrogates.candidates = ["linear"]\nsensitivity = false
        failure = [{ above = 3, budget = 40 }]"""
    for order, variance in (("abc", 3.6), ("acb", 2)):
        result = uq.run_study(write(tmp_path, "".join(map(laws.get, order)) + rest))
        assert result.outputs["y"]["failures"][0].estimate == pytest.approx(stats.norm.sf(3 / variance**0.5), rel=0.1)


def test_a_table_whose_points_the_study_meets_again_changes_nothing_on_a_second_run(tmp_path):
    write(tmp_path, "a,b,y\n" + "".join(f"{k % 4},{k // 3},{k % 4}\n" for k in range(12)), "old.csv")
    study = shell_study(tmp_path, ECHO, rest='[design]\nruns = 14\ntable = "old.csv"\n[[wilks]]\nprobability = 0.8\n')
    edit(study, '"normal", mean = 1, std = 0.2', '"integer", low = 0, high = 3')
    edit(study, '"uniform", low = 0, high = 1', '"integer", low = 0, high = 4')
    first, paid = uq.run_study(study).to_dict(), calls(tmp_path)
    assert uq.run_study(study).to_dict() == first and calls(tmp_path) == paid


def test_each_section_on_one_event_keeps_its_own_interval(tmp_path):
    np.savetxt(tmp_path / "a.txt", stats.norm.ppf(np.linspace(0.01, 0.99, 200)), header="a")
    text = 'sensitivity = false\ninputs.a = { data = "a.txt", law = "normal" }\noutputs.y.formula = "a"\n'
    text += 'surrogates.candidates = ["linear"]\n'
    text += "".join(f'[[failure]]\nabove = 0.5\nmethod = "monte_carlo"\nbudget = {n}\n' for n in (20, 50_000))
    rough, fine = (line for line in repr(uq.run_study(write(tmp_path, text))).splitlines() if "that y is above" in line)
    widths = [np.ptp(np.float64(re.search(r"interval (\S+) to ([\d.]+)", line).groups())) for line in (rough, fine)]
    assert widths[0] > 2 * widths[1]


def test_a_folder_begun_with_rounded_measurements_as_exact_keeps_its_runs_and_is_told(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.round(np.random.default_rng(0).normal(9, 1.5, 40)), header="a")
    study = shell_study(tmp_path, ECHO)
    edit(study, 'law = "normal", mean = 1, std = 0.2', 'data = "a.txt", law = "normal", resolution = 0')
    edit(study, "[inputs]", "data_uncertainty = false\n[inputs]")
    uq.run_study(study)
    edit(study, ", resolution = 0", "")
    assert warns(uq.run_study(study), "rounding_ignored") and len(calls(tmp_path)) == 8


def test_a_run_that_was_under_way_at_a_kill_is_collected_though_nothing_asks_for_it(tmp_path, monkeypatch):
    def killed(campaign, results):
        raise SystemExit

    study = shell_study(tmp_path, 'echo "y = $1"')
    uq.run_study(study)
    with open(study, "a") as file:
        file.write("[[failure]]\nabove = 1.4\nbudget = 20")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("surrogate_uq.simulators.campaign.Campaign._commit", killed)
        patch.setattr("surrogate_uq.simulators.campaign.Campaign._room", lambda campaign: 1)
        uq.run_study(study)
    edit(study, "[[failure]]\nabove = 1.4\nbudget = 20", "")
    assert uq.run_study(study).runs["ok"] == 9 == len(calls(tmp_path))


def test_a_run_that_was_killed_is_not_made_again_once_nothing_asks_for_it(tmp_path):
    study = shell_study(tmp_path, 'echo "y = $1"')
    with opened(load_plan(study).study, None) as context:
        (run,) = context.campaign.plan(np.array([[1.0, 0.5]]), "failure")
        context.campaign.place(run).receipt.write_text("start 0\nexit 137\n")
    assert uq.run_study(study).runs["ok"] == 8 == len(calls(tmp_path))

"""Coarse runs and gradients, from a study file."""

import numpy as np
import pytest
from support import QUICK, TWO_INPUTS, calls, edit, holds, rows, shell_study, warns, write

import surrogate_uq as uq
from surrogate_uq.study.results.fidelity import FidelitySummary

MODEL = """
import math

def f(a, b, cells):
    with open("calls.log", "a") as log:
        log.write(f"{cells}\\n")
    y = math.sin(12 * b) * (1 - 4 / cells) + a + 3 / cells
    return {"y": y, "v": [y, 2 * y + a, a]}
"""
STUDY = f"""{TWO_INPUTS}cells = 1000000\n[simulator]\npython = "model.py:f"\n[outputs]\ny = {{}}\nv = {{}}\n{QUICK}
[design]\nruns = 14\n[[fidelity]]\nset = {{ cells = 10 }}\ncost = 0.05\n""".replace('"linear"', '"kriging"')


@pytest.mark.long
def test_the_budget_is_split_and_levels_are_never_mixed(tmp_path, cli):
    write(tmp_path, MODEL, "model.py")
    study = write(tmp_path, STUDY)
    assert "coarse runs if they agree" in cli("check", study)[1]
    result, mean = uq.run_study(study), 1 + (1 - np.cos(12)) / 12
    fine, coarse = (calls(tmp_path).count(cells) for cells in ("1000000", "10"))
    assert fine + 0.05 * coarse <= 14 and coarse > 40 and result.runs["ok"] == fine
    assert result.outputs["y"]["propagation"].mean.estimate == pytest.approx(mean, abs=0.003)
    assert result.outputs["v"]["propagation"].mean.estimate == pytest.approx([mean, 2 * mean + 1, 1], abs=0.02)
    assert result.outputs["y"]["fidelity"].gain > 10 and "coarse 1" in cli("status", result.folder)[1]
    assert {(row["cells"], row["level"]) for row in rows(result.folder / "runs.csv")} == {
        ("1000000", "fine"),
        ("10", "coarse 1"),
    }
    again = f'{TWO_INPUTS}[outputs]\ny = {{}}\n{QUICK}[design]\ntable = "results/runs.csv"'
    assert uq.run_study(write(tmp_path, again, "table.toml")).runs["ok"] == fine


@pytest.mark.parametrize(
    ("level", "message"), [("cost = 0.1", "say how it differs"), ("set = { a = 1 }", "unknown constant")]
)
def test_a_level_must_differ_by_a_constant_or_a_code(tmp_path, level, message):
    with pytest.raises(uq.InputError, match=message):
        uq.run_study(shell_study(tmp_path, "", rest=f"[[fidelity]]\n{level}"))


def test_derivatives_are_read_like_outputs(tmp_path):
    script = """awk -v a=$1 -v b=$2 'BEGIN { OFMT = "%.12g"; print "y =", a + sin(9 * b)
        print "db", 9 * cos(9 * b); if (b < 0.8) print "da", 1 }'"""
    output = "y = { regex = 'y = (\\S+)', gradients = { a = { regex = 'da (\\S+)' }, b = { regex = 'db (\\S+)' } } }"
    study = shell_study(tmp_path, script, outputs=output)
    study.write_text(study.read_text().replace('"linear"', '"kriging"'))
    result = uq.run_study(study)
    mean = result.outputs["y"]["propagation"].mean
    assert holds(mean, 1 + (1 - np.cos(9)) / 9) and np.ptp(mean.interval) < 0.05
    assert (
        "gradients" in result.surrogates["y"].description_
        and warns(result, "gradients_missing")
        and not result.runs["failed"]
    )


@pytest.mark.long
def test_a_calibration_uses_derivatives_and_is_not_misled_by_wrong_ones(tmp_path, no_report):
    def posterior(name, sign):
        (folder := tmp_path / name).mkdir()
        script = f"""awk -v a=$1 -v b=$2 'BEGIN {{ OFMT = "%.12g"
            print "y =", a + 0.2 * sin(5 * b); print "ya", 1; print "yb", {sign} * cos(5 * b)
            print "z =", b + 0.2 * sin(4 * a); print "za", {sign} * 0.8 * cos(4 * a); print "zb", 1 }}'"""
        slopes = "a = {{ regex = '{0}a (\\S+)' }}, b = {{ regex = '{0}b (\\S+)' }}"
        outputs = [f"{y} = {{ regex = '{y} = (\\S+)', gradients = {{ {slopes.format(y)} }} }}" for y in "yz"]
        write(folder, f"y,z\n{1.05 + 0.2 * np.sin(2)},{0.4 + 0.2 * np.sin(4.2)}", "measured.csv")
        rest = '[design]\nruns = 10\n[calibration]\ndata = "measured.csv"\nparameters = ["a", "b"]\n'
        study = shell_study(folder, script, outputs="\n".join(outputs), rest=rest + "noise = 0.001\nbudget = 0")
        return uq.run_study(study).calibration

    right, wrong = posterior("right", 1), posterior("wrong", -1)
    assert all(holds(found.parameters["a"], 1.05) and holds(found.parameters["b"], 0.4) for found in (right, wrong))
    assert right.emulator_share["a"] < 0.01 < 0.1 < wrong.emulator_share["a"]


@pytest.mark.long
def test_no_coarse_run_is_repeated_when_decks_round_or_a_law_changes(tmp_path, no_report):
    study = shell_study(tmp_path, """echo "$1 $2" | awk '{print "y =", $1 * $2}' """, rest="[design]\nruns = 12\n")
    coarse = 'command = ["sh", "-c", "echo {{ a }} {{ b }} >> ../../../coarse.log; echo y = {{ a * b + 1 }}"]'
    study.write_text(f"{study.read_text()}[[fidelity]]\n{coarse}\ncost = 0.1")
    uq.run_study(study)
    first = (tmp_path / "coarse.log").read_text().splitlines()
    assert len(set(first)) == len(first) and len(calls(tmp_path)) + 0.1 * len(first) <= 12
    edit(study, "high = 1", "high = 1.1")
    uq.run_study(study)
    assert len(first) < len((tmp_path / "coarse.log").read_text().splitlines()) < 1.4 * len(first)


@pytest.mark.long
def test_edits_that_change_no_level_buy_no_run(tmp_path, no_report):
    write(tmp_path, MODEL, "model.py")
    head = STUDY.partition("[[fidelity]]")[0].replace('"kriging"', '"linear"').replace("v = {}", "")
    first, second = (
        f"[[fidelity]]\nset = {{ cells = {cells} }}\ncost = 0.1\nruns = {n}\n" for cells, n in ((10, 9), (20, 7))
    )
    study = write(tmp_path, head + first + second)
    uq.run_study(study)
    paid = calls(tmp_path)
    write(tmp_path, head + second + first.replace("10", "10.0"))
    write(tmp_path, f"{MODEL}VERSION = 2", "model.py")
    result = uq.run_study(study, harmless_change=True)
    assert calls(tmp_path) == paid and result.runs["coarse"] == {"coarse 1": 7, "coarse 2": 9}


def test_a_coarse_table_may_lack_an_input(tmp_path, no_report):
    write(tmp_path, "b,y\n" + "".join(f"{b},{np.sin(15 * b)}\n" for b in np.linspace(0, 1, 40)), "coarse.csv")
    text = f"""sensitivity = false{TWO_INPUTS}[simulator]\npython = "fine.py:y"\n[outputs]\ny = {{}}\n[design]\nruns = 9
        [surrogates]\ncandidates = ["kriging"]\n[[fidelity]]\ntable = "coarse.csv\""""
    write(tmp_path, "import math\ndef y(a, b): return a + 2 * math.sin(15 * b)", "fine.py")
    result = uq.run_study(write(tmp_path, text))
    assert warns(result, "coarse_inputs_missing", "no column a")
    assert result.surrogates["y"].predict([[1.2, 0.3]]) == pytest.approx(1.2 + 2 * np.sin(4.5), abs=0.01)


def test_a_study_that_stops_in_its_design_still_lists_its_coarse_runs(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    level = '[[fidelity]]\ncommand = ["echo", "y = {{ a + b }}"]\ncost = 0.1\nruns = 9\n'
    study = shell_study(tmp_path, 'echo "y = $1"', rest=f"[design]\nruns = 8\n{level}")
    # The second time, it stops before the coarse runs are asked for.
    for step in ("with_design", "with_coarse_runs"):
        monkeypatch.setattr(f"surrogate_uq.study.designing.{step}", stop)
        with pytest.raises(KeyboardInterrupt):
            uq.run_study(study)
        assert [row["stage"] for row in rows(tmp_path / "results/runs.csv")].count("coarse 1") == 9


@pytest.mark.parametrize(("gain", "factor"), [(12.0, "12"), (5e4, "over 1 000")])
def test_the_gain_s_sentence_keeps_the_commas_of_a_name(gain, factor):
    summary = FidelitySummary(levels={"fine": {"runs": 9, "cost": 1.0}}, gain=gain, _pairs={})
    assert summary.sentence("u(1,2)").endswith(f"divide the squared error of u(1,2) by {factor}.")

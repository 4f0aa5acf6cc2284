"""Whole studies in which the runs tell against the surrogate's first impression."""

import numpy as np
import pandas as pd
import pytest
from support import edit, holds, rows, warns, write

import surrogate_uq as uq

pytestmark = pytest.mark.usefixtures("no_report")
STANDARD = 'a = { law = "normal", mean = 0, std = 1 }\nb = { law = "normal", mean = 0, std = 1 }'
FALLING = 'a = { law = "lognormal", mu_log = 0, sigma_log = 0.25 }\nb = { law = "normal", mean = 10, std = 1 }'


def study(folder, inputs, model, rest):
    write(folder, f"import numpy as np\n{model}\n", "m.py")
    simulator = '[simulator]\npython = "m.py:f"\nworkers = 1'
    return write(folder, f"sensitivity = false\n[inputs]\n{inputs}\n{simulator}\n{rest}")


def test_the_runs_that_meet_a_kink_are_believed(tmp_path):
    model = "f = lambda a, b: a + 0.5 * b + 4 * max(b - 1.3, 0)"
    result = uq.run_study(study(tmp_path, STANDARD, model, "[outputs]\ny = {}\n[design]\nbudget = 80"))
    found = result.outputs["y"]["propagation"]
    assert found.mean.estimate == pytest.approx(0.182, abs=0.03) and np.ptp(found.mean.interval) < 0.2
    assert found.quantiles[0.975].estimate == pytest.approx(3.84, abs=0.15)
    assert not len(result.surrogates["y"].suspect_runs_)


@pytest.mark.long
def test_the_user_settles_a_suspect(tmp_path):
    model = "f = lambda a, b: a + 0.5 * b - 20 * (abs(a) + abs(b) < 0.45)"
    path = study(
        tmp_path, STANDARD, model, '[outputs]\ny = {}\n[surrogates]\ncandidates = ["kriging"]\n[design]\nruns = 24'
    )
    result = uq.run_study(path)
    (number,) = [row["run"] for row in rows(tmp_path / "results/runs.csv") if float(row["y"]) < -10]
    assert (
        warns(result, "suspect_runs", f"run {number} ") and result.outputs["y"]["propagation"].mean.interval[0] < -0.7
    )
    edit(path, "runs = 24", f"runs = 24\nfailed = [{number}]")
    result = uq.run_study(path)
    assert np.ptp(result.outputs["y"]["propagation"].mean.interval) < 0.01 and warns(result, "marked_runs")
    edit(path, "failed", "trusted")
    result = uq.run_study(path)
    assert result.outputs["y"]["propagation"].mean.estimate < -0.3 and not warns(result, "suspect_runs")
    assert len(rows(tmp_path / "results/runs.csv")) == 24


@pytest.mark.parametrize(
    ("marks", "words"),
    [
        ("failed = [2]", 'write "row 2"'),
        ('trusted = ["row 99"]', "no run in row 99"),
        ('failed = ["row 2"]\ntrusted = ["Row 2"]', "both failed and trusted"),
        ("failed = [true]", "list run numbers"),
    ],
)
def test_a_wrong_mark_is_refused(marks, words, tmp_path):
    write(tmp_path, "a,b,y\n0,0,0\n1,0,1\n0,1,2\n1,1,3\n", "old.csv")
    with pytest.raises(uq.InputError, match=words):
        uq.run_study(
            write(tmp_path, f'[inputs]\n{STANDARD}\n[outputs]\ny = {{}}\n[design]\ntable = "old.csv"\n{marks}')
        )


@pytest.mark.long
def test_a_curve_that_never_crosses_bounds_the_answers(tmp_path):
    model = "t = np.linspace(0, 12, 8)\nf = lambda a, b: {'v': (t, b - a * t)}"
    rest = """[outputs]\nv = { along = "t" }\nhit = { curve = "v", crosses = 0 }\n[design]\nruns = 30
        [propagation]\noutput = "hit"\n[[failure]]\noutput = "hit"\nabove = 13\nbudget = 40"""
    result = uq.run_study(study(tmp_path, FALLING, model, rest))
    failure, found = result.outputs["hit"]["failures"][0], result.outputs["hit"]["propagation"]
    assert holds(failure, 0.16) and failure.interval[1] < 0.4 and not warns(failure, "crashed_runs")
    assert found.quantiles[0.975].interval == (12, np.inf) and "97.5 %: at least 12" in found.sentence()


def test_a_curve_that_starts_beyond_the_level(tmp_path):
    model = "def f(a, b):\n    t = np.linspace(0, b / a, 5)\n    return {'v': (t, b - a * t), 'w': (t, a * t - b)}"
    rest = """[outputs]\nv = { along = "t", own_end = true }\nw = { along = "t", own_end = true }
        fall = { curve = "v", falls_below = 9 }\nrise = { curve = "w", rises_above = -9 }
        either = { curve = "v", crosses = 9 }\n[surrogates]\ncandidates = ["linear"]\n[propagation]\noutput = "fall\""""
    result = uq.run_study(study(tmp_path, FALLING, model, rest))
    runs = pd.read_csv(tmp_path / "results/runs.csv")
    assert np.allclose(runs[["fall", "rise"]].T, np.maximum(runs.b - 9, 0) / runs.a) and (runs.fall == 0).any()
    assert [note.partition(":")[0] for note in result.warnings if note.code == "mixed_starts"] == ["either"]


@pytest.mark.long
def test_aimed_runs_keep_a_tail_quantile_from_the_lowest_plain_run(tmp_path):
    inputs = """a = { law = "normal", mean = 10, std = 1.5 }\nb = { law = "normal", mean = 9, std = 1.8 }
        c = { law = "normal", mean = 1, std = 0.05 }"""
    path = study(tmp_path, inputs, "f = lambda a, b, c: max(a, b) / c", "[outputs]\ny = {}\n[design]\nbudget = 60")
    assert uq.run_study(path).outputs["y"]["propagation"].quantiles[0.025].estimate == pytest.approx(7.855, abs=0.1)


@pytest.mark.long
def test_a_median_between_two_modes_does_not_use_up_the_budget(tmp_path):
    inputs = 'm = { law = "categorical", levels = ["steel", "alu"] }\nF = { law = "normal", mean = 1000, std = 100 }'
    model = "f = lambda m, F: F / (210 if m == 'steel' else 70)"
    result = uq.run_study(study(tmp_path, inputs, model, "[outputs]\ny = {}\n[design]\nbudget = 60"))
    assert result.runs["ok"] <= 30 and result.adaptive.stopped == "precise"


@pytest.mark.long
def test_a_curve_after_calibration_has_the_posteriors_own_spread(tmp_path):
    t = np.linspace(0, 4, 30)

    def ringing(rate, pace):
        return np.exp(-rate * t) * np.cos(pace * t)

    noise = np.random.default_rng(0).normal(0, 0.01, len(t))
    pd.DataFrame({"t": t, "v": ringing(0.5, 4) + noise}).to_csv(tmp_path / "measured.csv", index=False)
    inputs = 'rate = { law = "uniform", low = 0.1, high = 2 }\npace = { law = "uniform", low = 1, high = 8 }'
    model = "t = np.linspace(0, 4, 30)\nf = lambda rate, pace: {'v': (t, np.exp(-rate * t) * np.cos(pace * t))}"
    rest = '[outputs]\nv = { along = "t" }\n[calibration]\ndata = "measured.csv"\n'
    rest += 'parameters = ["rate", "pace"]\nnoise = 0.01'
    result = uq.run_study(study(tmp_path, inputs, model, rest))
    curves = np.array([ringing(*draw) for draw in result.calibration.draws])
    found = result.outputs["v"]["propagation"]
    assert np.median(found.std.estimate[1:] / curves.std(axis=0)[1:]) == pytest.approx(1, abs=0.25)
    slack = 0.1 * curves.std(axis=0)
    low, high = found.mean.interval
    assert np.mean((low - slack <= curves.mean(axis=0)) & (curves.mean(axis=0) <= high + slack)) > 0.9


def test_a_warning_that_some_outputs_share_is_said_once(tmp_path):
    outputs = 'p = { formula = "0 * a" }\nq = { formula = "0 * b" }\nr = { formula = "a" }'
    text = f'sensitivity = false\n[inputs]\n{STANDARD}\n[outputs]\n{outputs}\n[surrogates]\ncandidates = ["linear"]'
    notes = [note for note in uq.run_study(write(tmp_path, text)).warnings if note.code == "constant_output"]
    assert len(notes) == 1 and notes[0].startswith("p, q: ")

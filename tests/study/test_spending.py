"""No run is bought for nothing, and the user is told beforehand how many to expect."""

import csv
import io

import pytest
from support import TWO_INPUTS, calls, edit, rows, shell_study, warns, write

import surrogate_uq as uq
from surrogate_uq.simulators.store.database import Store

pytestmark = pytest.mark.usefixtures("no_report")
SUM = "awk -v a=$1 -v b=$2 'BEGIN { printf \"y = %.12g\\n\", a + b }'"


def test_neither_the_workers_nor_a_small_sample_buy_runs(tmp_path):
    study = shell_study(tmp_path, SUM, rest="[design]\nbudget = 60\nprecision = 0.01\n")
    edit(study, "n = 1024", "n = 32")
    one = uq.run_study(study, tmp_path / "one", workers=1)
    many = uq.run_study(study, tmp_path / "many", workers=32)
    assert one.adaptive.stopped == "precise" and one.runs["ok"] < 25 and warns(one, "few_points", "cost no run")
    assert [row["a"] for row in rows(one.folder / "runs.csv")] == [row["a"] for row in rows(many.folder / "runs.csv")]


@pytest.mark.long
def test_check_and_run_say_how_many_new_runs_to_expect(tmp_path, cli):
    study = shell_study(tmp_path, SUM, rest="[design]\nruns = 8\n[[failure]]\nabove = 2.3\nbudget = 12\n")
    assert "Expect up to 20 new runs (design 8, failure 12)" in cli("run", study)[2]
    assert "No new run is expected" in cli("check", study)[1]
    edit(study, "mean = 1,", "mean = 3,")
    before = len(calls(tmp_path))
    assert "Expect up to 20 new runs" in cli("check", study)[1]
    assert "Expect up to 19 new runs" in cli("run", study)[2]
    assert len(calls(tmp_path)) - before <= 20
    edit(study, "runs = 8", "runs = 11")
    assert "Expect up to 3 new runs (design 3)" in cli("check", study)[1]


OPTIMIZE = '[outputs]\ny = { formula = "s - a" }\n[optimize]\nminimize = "%s"\n'
CURVE = '[simulator]\nmanual = true\n[outputs]\nv = { along = "t" }\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("s = { choose = [1, 1e300], integer = true }\n" + OPTIMIZE % "s", "inputs.s: the bounds"),
        ("s = { choose = [1, 1e30], integer = true }\n" + OPTIMIZE % "s", "remove integer"),
        ("s = { choose = [-1e308, 1e308] }\n" + OPTIMIZE % "s", "inputs.s: the bounds"),
        ("s = { choose = [1, 2] }\n" + OPTIMIZE % "log(-s)", "optimize: log(-s) has no finite value"),
        (CURVE + 'y = { curve = "v", crosses = nan }', "outputs.y: crosses must be a finite"),
        (CURVE + 'y = { curve = "v", at = inf }', "outputs.y: at must be a finite"),
        (
            '[outputs]\ny = { formula = "a" }\n[calibration]\ndata = "y.csv"\nparameters = ["a"]\nnoise = "1e400%"',
            "calibration: noise is too large",
        ),
    ],
)
def test_check_refuses_numbers_that_cannot_be_computed_with(tmp_path, cli, text, words):
    write(tmp_path, "y\n1\n1.1\n", "y.csv")
    status, _, err = cli("check", write(tmp_path, TWO_INPUTS + text))
    assert status == 2 and words in err


def test_predict_keeps_the_other_columns(tmp_path, cli):
    uq.run_study(shell_study(tmp_path, SUM))
    points = write(tmp_path, "case,a,b,y\n007,1,0.5,1.4\n=A1,1.1,0.2,\n", "points.csv")
    found = list(csv.DictReader(io.StringIO(cli("predict", tmp_path / "results", points)[1])))
    assert [(row["case"], row["y_"]) for row in found] == [("007", "1.4"), ("'=A1", "")]
    assert float(found[0]["y"]) == pytest.approx(1.5)


WAVE = "awk -v a=$1 -v b=$2 'BEGIN { printf \"y = %.12g\\n\", a + sin(4 * b) }'"
ADAPTIVE = "[design]\nbudget = 24\nprecision = 0.0001\n"
LEVEL = '[[fidelity]]\ncommand = ["echo", "y = {{ a + b }}"]\ncost = 0.1\n'


@pytest.mark.long
@pytest.mark.parametrize("noted", [None, [], [7]])
def test_retrying_failed_runs_does_not_buy_an_adaptive_design_again(tmp_path, monkeypatch, noted):
    """Release 1.2.0 keyed the design by the store's note of the levels, which could be any of these with no level."""
    study = shell_study(tmp_path, WAVE, rest=ADAPTIVE)
    edit(study, '"linear"', '"kriging"')
    with Store(tmp_path / "results") as store:
        store.set_note("current levels", noted)
    with monkeypatch.context() as patch:
        patch.setattr(
            "surrogate_uq.study.adaptive._state_key",
            lambda prior, final: "adaptive " + final.key(prior.campaign.version, noted),
        )
        first = uq.run_study(study)
    paid = calls(tmp_path)
    assert first.runs["by_stage"]["adaptive"]
    for retry_failed in (True, False):
        assert uq.run_study(study, retry_failed=retry_failed).runs == first.runs and calls(tmp_path) == paid


@pytest.mark.long
def test_an_adaptive_design_stands_after_a_level_is_added_and_removed(tmp_path):
    study = shell_study(tmp_path, WAVE, rest=ADAPTIVE)
    edit(study, '"linear"', '"kriging"')
    uq.run_study(study)
    edit(study, ADAPTIVE, ADAPTIVE + LEVEL)
    uq.run_study(study)
    paid = calls(tmp_path)
    edit(study, LEVEL, "")
    uq.run_study(study)
    assert calls(tmp_path) == paid

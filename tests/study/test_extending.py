"""The examples in docs/architecture.md work once they have their one line in a registry."""

import json
import re

import pytest
from support import QUICK, ROOT, TWO_INPUTS, write

import surrogate_uq as uq
from surrogate_uq.study.simulator_kinds.registry import KINDS
from surrogate_uq.study.stages.registry import STAGES

WEIGHTS = f'{TWO_INPUTS}[simulator]\nweights = "w.json"\n[outputs]\ny = {{}}\n{QUICK}[design]\nruns = 8\n'


def example(heading, name):
    section = (ROOT / "docs/architecture.md").read_text().partition(f"## {heading}\n")[2]
    scope = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], scope)
    return scope[name]


@pytest.fixture
def weights_kind(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "weights", example("Adding a kind of simulator", "WeightsKind"))
    write(tmp_path, '{"a": 2, "b": 4}', "w.json")


def test_a_new_kind_of_simulator_is_checked_run_and_resumed(weights_kind, tmp_path, cli, no_report):
    study = write(tmp_path, WEIGHTS)
    status, out, _ = cli("check", study)
    assert status == 0 and "Trial run at" in out
    status, _, err = cli("run", study)
    assert status == 0 and "up to 7 new runs" in err
    assert uq.load_results(tmp_path / "results")["outputs"]["y"]["propagation"]["mean"]["estimate"] == pytest.approx(
        4, abs=0.01
    )
    assert "up to 2 new runs" in cli("run", write(tmp_path, WEIGHTS.replace("runs = 8", "runs = 10")))[2]
    write(tmp_path, '{"a": 2, "b": 5}', "w.json")
    assert "up to 10 new runs" in cli("run", study)[2]


def test_a_coarse_level_inherits_a_new_kind(weights_kind, tmp_path, cli, no_report):
    write(tmp_path, '{"a": 2, "b": 4, "bias": 1}', "w.json")
    text = WEIGHTS.replace("[simulator]", "bias = 0\n[simulator]") + "[[fidelity]]\nset = { bias = 1 }\ncost = 0.1\n"
    assert uq.run_study(write(tmp_path, text)).runs["coarse"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('weight = "w.json"', "simulator: unknown key 'weight'. Did you mean 'weights'?"),
        ("weights = 3", "simulator.weights: got 3; write text"),
        ('weights = "none.json"', "simulator: 'none.json' was not found"),
        ('weights = "w.json"\nmanual = true', "exactly one of command, python, manual = true and weights,"),
        ('weights = "w.json"\nfiles = ["w.json"]', "templates, files and links go with command."),
    ],
)
def test_a_new_kind_s_keys_are_checked_like_the_others(weights_kind, tmp_path, cli, keys, words):
    status, _, err = cli("check", write(tmp_path, WEIGHTS.replace('weights = "w.json"', keys)))
    assert status == 2 and words in err


def test_a_new_analysis_is_summarised_stored_and_reported(tmp_path, cli, monkeypatch):
    monkeypatch.setitem(STAGES, "largest", example("Adding an analysis", "LargestStage"))
    study = write(tmp_path, f'{TWO_INPUTS}[outputs]\ny = {{ formula = "b" }}\n{QUICK}[largest]\nn = 500\n')
    status, out, _ = cli("run", study)
    assert status == 0 and "The largest value drawn of y" in out
    assert 0.98 < json.loads((tmp_path / "results/results.json").read_text())["outputs"]["y"]["largest"]["value"] < 1
    assert "The largest value drawn of y" in (tmp_path / "results/report.html").read_text()

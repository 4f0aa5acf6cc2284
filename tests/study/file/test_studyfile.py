import json
import sys

import pytest
from support import QUICK, TWO_INPUTS, calls, shell_study, write

GOOD = f'title = "Essai à chaud"\n{TWO_INPUTS}[outputs]\ny = {{ formula = "a + b" }}\n[design]\nruns = 8\n{QUICK}'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[design]", "[desing]", "unknown section or key 'desing'. Did you mean 'design'?"),
        ("runs = 8", "run = 8", "design: unknown key 'run'. Did you mean 'runs'?"),
        ("runs = 8", 'runs = "8"', "design.runs: got '8'; write a whole number"),
        ("std = 0.2", "std = -0.2", "inputs.a: std must be positive"),
        ("std = 0.2", "std = 0,2", "decimal point"),
        ("regex =", "regexp =", "outputs.y: unknown key 'regexp'. Did you mean 'regex'?"),
        ("(\\S+)", "(\\S+", "outputs.y: the regex cannot be read"),
        ("{{ a }}", "{{ A }}", "unknown name 'A'. Did you mean 'a'?"),
        ('["sh"', '["no-such-solver"', "simulator: the program 'no-such-solver' was not found"),
        ('"solver.sh"', '"missing.sh"', "'missing.sh' was not found"),
        ("[outputs]", 'templates = ["deck.inp"]\n[outputs]', "simulator: 'deck.inp' was not found"),
        ('["linear"]', '["krigging"]', "surrogates.candidates: unknown surrogate 'krigging'. Did you mean 'kriging'?"),
        ('["linear"]', '["neural"]', "pip install 'surrogate-uq[neural]'"),
        ("runs = 8", "runs = 8\n[[failure]]\nbudget = 50", "failure: give exactly one threshold"),
        ("runs = 8", 'runs = 8\n[[failure]]\nabove = 1\noutput = "z"', "failure: unknown output 'z'"),
        ("runs = 8", 'runs = 8\n[[failure]]\nabove = 1\nmethod = "subset"\nbudget = 50', "at least 200"),
        ("runs = 8", "runs = 8\n[[wilks]]\nruns = 50", "needs 59 independent runs"),
        ("runs = 8", "runs = 8\n[copula]\ncorrelation = 1.2", "copula: a correlation must lie"),
        ("runs = 8", 'runs = 8\ntable = "old.csv"', "old.csv: no such file"),
        ("n = 1024", "quantiles = [99]", "propagation.quantiles"),
        ("n = 1024", 'on = "simulator"', "every point is a run"),
        ("y = {", 'u = { formula = "v" }\nv = { formula = "u" }\ny = {', "depend on each other"),
    ],
)
def test_bad_input_exits_2_before_any_run(tmp_path, cli, monkeypatch, old, new, words):
    monkeypatch.setitem(sys.modules, "torch", None)
    study = shell_study(tmp_path, "echo y = 1")
    assert old in study.read_text()
    study.write_text(study.read_text().replace(old, new, 1))
    status, out, err = cli("run", study)
    assert (status, out) == (2, "") and words in err and "study.toml" in err
    assert not calls(tmp_path) and not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def f(a): return a", "unexpected keyword argument 'b'"),
        ("import nothing_here", "No module named"),
        ("def g(): pass", "no attribute 'f'"),
    ],
)
def test_a_function_that_cannot_be_called_is_bad_input(tmp_path, cli, source, words):
    write(tmp_path, source, "model.py")
    status, _, err = cli("run", write(tmp_path, f'{TWO_INPUTS}[simulator]\npython = "model.py:f"\n[outputs]\ny = {{}}'))
    assert status == 2 and words in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows(tmp_path, cli, encoding):
    (tmp_path / "study.toml").write_bytes(GOOD.replace("\n", "\r\n").encode(encoding))
    status, out, _ = cli("check", tmp_path / "study.toml")
    assert status == 0 and "Essai à chaud" in out


def test_the_results_never_overwrite_the_users_table(tmp_path, cli):
    write(tmp_path, "a,b,y\n1,0,1\n2,1,3\n3,0,3\n", "runs.csv")
    status, _, err = cli(
        "run", write(tmp_path, f'{TWO_INPUTS}[outputs]\ny = {{}}\n[design]\ntable = "runs.csv"'), "--out", tmp_path
    )
    assert status == 2 and "would overwrite" in err


def test_results_are_strict_json(tmp_path, cli):
    assert cli("run", write(tmp_path, GOOD.replace("a + b", "1 + 0 * a")))[0] == 0
    results = json.loads((tmp_path / "results/results.json").read_text(), parse_constant=pytest.fail)
    assert results["outputs"]["y"]["sobol"]["first_order"]["a"] == {"estimate": None, "interval": [None, None]}

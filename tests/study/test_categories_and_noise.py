"""Categories, seeds, wild runs and changed laws, from a study file."""

import numpy as np
import pytest
from support import QUICK, calls, edit, holds, rows, shell_study, warns, write

import surrogate_uq as uq
from surrogate_uq.study.commands.check import check
from surrogate_uq.study.commands.predict import predict
from surrogate_uq.study.commands.table_fit import fit
from surrogate_uq.study.manual.telling import tell
from surrogate_uq.tables.table import PLAIN

METALS = """
[inputs]
x = { law = "uniform", low = 0, high = 1 }
metal = { law = "categorical", levels = ["mild steel", "=alu"], probabilities = [0.7, 0.3] }
"""


@pytest.mark.long
def test_a_category_reaches_the_solver_and_comes_back_as_its_label(tmp_path):
    write(tmp_path, 'if [ "$2" = "=alu" ]; then k=1; else k=0; fi; echo "$1 $k" | awk \'{print $1 + $2}\'', "solver.sh")
    study = write(
        tmp_path,
        f"""{METALS}[simulator]\ncommand = ["sh", "solver.sh", "{{{{ x }}}}", "{{{{ metal }}}}"]
        [outputs]\ny = {{ regex = '(\\S+)' }}\nz = {{ formula = 'where(metal == "=alu", y - 1, y)' }}
        {QUICK}[regression]\n[[failure]]\noutput = "y"\nabove = 1.9\nbudget = 40""",
    )
    assert "metal = " in "".join(check(study, None))
    result = uq.run_study(study)
    assert holds(result.outputs["y"]["failures"][0], 0.03)
    assert [result.outputs[name]["propagation"].mean.estimate for name in "yz"] == pytest.approx([0.8, 0.5], abs=0.01)
    assert {row["metal"] for row in rows(result.folder / "runs.csv")} == {"mild steel", "'=alu"}
    text, _ = predict(result.folder, write(tmp_path, "x,metal\n0.5,=alu\n", "new.csv"), 0.95, PLAIN)
    assert float(text.splitlines()[1].split(",")[2]) == pytest.approx(1.5, abs=1e-3)
    with pytest.raises(uq.InputError, match=r"row 2, column 'metal': unknown level 'tin'.*mild steel"):
        predict(result.folder, write(tmp_path, "x,metal\n0.5,tin\n", "new.csv"), 0.95, PLAIN)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('[outputs]\ny = { formula = "2 * metal" }', "metal is a category, not a number"),
        ("[outputs]\ny = { formula = 'metal == \"tin\"' }", "unknown level 'tin'"),
        ('[outputs]\ny = { formula = "x" }\n[taylor]', "no derivative"),
        (
            '[simulator]\ncommand = ["sh", "-c", "echo {{ metal }}"]\n[outputs]\ny = { regex = "." }',
            "a word of its own",
        ),
    ],
)
def test_a_category_is_never_taken_for_a_number_or_a_program(tmp_path, rest, message):
    with pytest.raises(uq.InputError, match=message):
        uq.run_study(write(tmp_path, METALS + rest))


def test_told_runs_carry_labels(tmp_path):
    study = write(tmp_path, f"{METALS}[simulator]\nmanual = true\n[outputs]\ny = {{}}\n{QUICK}")
    with pytest.raises(uq.WaitingForRuns):
        uq.run_study(study)
    wanted = rows(tmp_path / "results" / "wanted.csv")
    lines = [f"{float(r['x']):.4f},{r['metal']},{float(r['x']) + ('alu' in r['metal'])}" for r in wanted]
    tell(tmp_path / "results", write(tmp_path, "\n".join(["x,metal,y", *lines]), "told.csv"), PLAIN)
    assert uq.run_study(study).outputs["y"]["propagation"].mean.estimate == pytest.approx(0.8, abs=0.01)


def test_fit_takes_text_as_a_category_and_names_wild_rows(tmp_path):
    x = np.random.default_rng(0).uniform(1, 2, 24)
    lines = [f"{v},{['steel', 'alu'][k % 2]},{-9999 if k == 3 else v * (1 + k % 2)}" for k, v in enumerate(x)]
    table = write(tmp_path, "\n".join(["load,metal,stress", *lines]), "runs.csv")
    result = fit(table, ["stress"], [], ["chaos"], tmp_path / "out", PLAIN)
    assert result.surrogates["stress"].q2_ > 0.999 and warns(result, "suspect_runs", "row 5 of the table")
    text, notes = predict(result.folder, write(tmp_path, "load\n1.5", "points.csv"), 0.95, PLAIN)
    assert list(map(float, text.splitlines()[1].split(","))) == pytest.approx([1.5, 2.25, 1.5, 3, 0], abs=1e-3)
    assert "levels_averaged" in [note.code for note in notes]


def test_an_imported_function_gets_its_seed_and_differences_of_it_are_warned_of(tmp_path):
    write(tmp_path, "def solve(x, seed=None):\n    return x + seed", "solver.py")
    write(tmp_path, "from solver import solve as f", "model.py")
    text = '[inputs]\nx = { law = "uniform", low = 0, high = 1 }\n[simulator]\npython = "model.py:f"\n[outputs]\ny = {}'
    said = "".join(check(write(tmp_path, text + "\n[taylor]"), None))
    assert "seed = " in said and "will measure the noise" in said
    write(tmp_path, "from solver import solve as f\ndef f(x, inner=f):\n    return inner(x, 1)", "model.py")
    assert "seed = " not in "".join(check(write(tmp_path, text), None))


def test_a_wild_run_is_named_with_its_folder(tmp_path):
    script = """case $PWD in *7) echo "y = -9999";; *) echo "$1 $2" | awk '{print "y =", $1 + $2}';; esac"""
    result = uq.run_study(shell_study(tmp_path, script, rest="[design]\nruns = 15\n"))
    assert warns(result, "suspect_runs", "runs/000007") and "runs/000007" in (result.folder / "report.html").read_text()
    assert result.outputs["y"]["propagation"].mean.estimate == pytest.approx(1.5, abs=0.01)


def test_seeds_are_reproducible_and_repeated_points_are_replicates():
    def solver(x, seed):
        return x + np.random.default_rng(seed).normal()

    inputs, X = uq.Inputs({"x": uq.laws.uniform(0, 1)}), [[0.5], [0.5], [0.25]]
    simulator = uq.Simulator(solver, inputs)
    first = simulator(X)
    assert len(set(first)) == 3 and np.array_equal(first, uq.Simulator(solver, inputs)(X))
    assert np.array_equal(first, simulator(X)) and simulator.runs().seed.nunique() == 3
    assert uq.Simulator(lambda x, seed=7: seed, inputs)(X).tolist() == [7] * 3


@pytest.mark.parametrize(
    "simulator", ['python = "model.py:f"', 'command = ["sh", "solver.sh", "{{ x }}", "{{ seed }}"]']
)
def test_a_stochastic_study_includes_its_noise(tmp_path, simulator):
    write(tmp_path, "def f(x, seed):\n    return x + seed % 1000 / 1000", "model.py")
    write(tmp_path, """echo "$1 $2" | awk '{print $1 + $2 % 1000 / 1000}'""", "solver.sh")
    output = "{}" if "python" in simulator else "{ regex = '(\\S+)' }"
    text = (
        f'[inputs]\nx = {{ law = "uniform", low = 0, high = 1 }}\n[simulator]\n{simulator}\n[outputs]\ny = {output}\n'
    )
    result = uq.run_study(write(tmp_path, f"{text}{QUICK}[design]\nruns = 100"))
    assert result["outputs"]["y"]["surrogates"]["noise_share"] == pytest.approx(0.5, abs=0.15)
    assert holds(result.outputs["y"]["propagation"].std, np.sqrt(1 / 6)) and warns(result, "noisy_output")


@pytest.mark.long
def test_every_run_is_fitted_and_a_new_law_buys_only_its_gaps(tmp_path):
    script = """echo "$1 $2" | awk '{print "y =", $1 + $2}'"""
    failure = "[[failure]]\nabove = 2.2\nbudget = 20\n"
    study = shell_study(tmp_path, script, rest=f"[design]\nruns = 40\n{failure}")
    before = uq.run_study(study)
    assert before["outputs"]["y"]["surrogates"]["runs"] == len(calls(tmp_path)) > 40
    edit(study, failure, "")
    edit(study, "low = 0, high = 1", "low = 0, high = 1.25")
    after = uq.run_study(study)
    new = [float(line.split()[1]) for line in calls(tmp_path)[before.runs["ok"] :]]
    assert 6 <= len(new) <= 14 and sum(b > 1 for b in new) >= 5
    assert after["outputs"]["y"]["surrogates"]["runs"] == len(calls(tmp_path))

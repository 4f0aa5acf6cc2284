"""Runs made by hand, and tables of runs."""

import csv
import io

import numpy as np
import pytest
from scipy import stats
from support import QUICK, TWO_INPUTS, holds, rows, warns, write

import surrogate_uq as uq

pytestmark = pytest.mark.usefixtures("no_report")
MANUAL = (
    f'{TWO_INPUTS}[simulator]\nmanual = true\n[outputs]\ny = {{}}\nz = {{ formula = "2 * y" }}\n[design]\nruns '
    f"= 10\n{QUICK}"
)


def answer(path, wanted, numbered):
    lines = ["run;b;a;Y" if numbered else "b;a;Y"]
    for row in wanted:
        a, b = round(float(row["a"]), 4), round(float(row["b"]), 4)
        lines.append(f"{row['run'] + ';' if numbered else ''}{b};{a};{a + 0.01 * b:.7f}".replace(".", ","))
    path.write_bytes("\r\n".join(lines).encode("cp1252"))
    return path


def test_a_manual_study_goes_through_its_failure_stage(tmp_path, cli):
    study, out = (
        write(tmp_path, MANUAL + '[[failure]]\noutput = "y"\nabove = 1.605\nbudget = 50\n'),
        tmp_path / "results",
    )
    assert cli("run", study)[0] == 3
    assert (
        "4 runs taken in; 6 still wanted"
        in cli("tell", out, answer(tmp_path / "part.csv", rows(out / "wanted.csv")[:4], True))[1]
    )
    rounds = 0
    while (status := cli("run", study)[0]) == 3:
        rounds += 1
        table = answer(tmp_path / "told.csv", rows(out / "wanted.csv")[::-1], numbered=rounds % 2 == 0)
        assert "; 0 still wanted" in cli("tell", out, table)[1] and "0 runs taken in" in cli("tell", out, table)[1]
    (failure,) = uq.load_results(out)["outputs"]["y"]["failures"]
    assert status == 0 and rounds <= 6 and failure["estimate"] == pytest.approx(stats.norm.sf(3), rel=0.1)
    assert all(float(row["z"]) == 2 * float(row["y"]) for row in rows(out / "runs.csv"))


def test_tell_is_all_or_nothing_and_keeps_edits(tmp_path, cli):
    study, out = write(tmp_path, MANUAL), tmp_path / "results"
    cli("run", study)
    one, two = rows(out / "wanted.csv")[:2]
    good = f"a,b,y\n{one['a']},{one['b']},1.5\n"
    for bad, words in (
        ("1.23456,0.98765,1\n", "row 3: these inputs match no run"),
        (f"{two['a']},{two['b']},oops\n", "row 3, column 'y'"),
    ):
        status, _, err = cli("tell", out, write(tmp_path, good + bad, "t.csv"))
        assert status == 2 and words in err and "0 done" in cli("status", out)[1]
    status, _, err = cli("tell", out, write(tmp_path, "run,y\n1,1.5\n2,failed\n3,\n", "t.csv"))
    assert status == 0 and "no result yet" in err and "1 done, 1 failed, 8 pending" in cli("status", out)[1]
    assert "another result" in cli("tell", out, write(tmp_path, "run,y\n1,1.6\n", "t.csv"))[2]
    (out / "wanted.csv").write_text("half-finished work")
    assert cli("run", study)[0] == 3 and (out / "wanted-edited-1.csv").read_text() == "half-finished work"


@pytest.fixture
def table(tmp_path):
    inputs = uq.Inputs({"a": uq.laws.normal(1, 0.2), "b": uq.laws.uniform(0, 1)})
    X = uq.maximin_lhs(inputs, 25, rng=0)
    return write(
        tmp_path,
        "id,a,b,y,note\n" + "".join(f"{k},{a},{b},{a + 0.1 * b * b},ok\n" for k, (a, b) in enumerate(X)),
        "old.csv",
    )


def test_a_table_is_enough_and_a_simulator_extends_it(tmp_path, table):
    text = f'{TWO_INPUTS}[outputs]\ny = {{}}\n[design]\ntable = "old.csv"\n[[failure]]\nabove = 1.4\n'
    result = uq.run_study(write(tmp_path, text))
    (failure,) = result.outputs["y"]["failures"]
    truth = np.mean(stats.norm.sf(1.4 - 0.1 * np.linspace(0.0005, 0.9995, 1000) ** 2, 1, 0.2))
    assert result.runs["ok"] == 25 and failure.method == "surrogate" and holds(failure, truth)
    text = (
        f'{TWO_INPUTS}[outputs]\ny = {{ formula = "a + 0.1 * b^2" }}\n[design]\ntable = "old.csv"\nruns = 30\n{QUICK}'
    )
    assert uq.run_study(write(tmp_path, text)).runs["by_stage"] == {"table": 25, "design": 5}


def test_fit_then_predict(tmp_path, table, cli):
    status, out, err = cli("fit", table, "--output", "Y", "--out", tmp_path / "fit")
    assert status == 0 and "kriging" in out and "not used: id, note" in err
    status, out, err = cli("predict", tmp_path / "fit", write(tmp_path, "B;A\n0,5;1,1\n0,5;9\n", "points.csv"))
    near, far = csv.DictReader(io.StringIO(out))
    assert status == 0 and float(near["Y_low"]) - 1e-9 <= 1.125 <= float(near["Y_high"]) + 1e-9
    assert (near["extrapolated"], far["extrapolated"]) == ("0", "1") and "from row 3" in err


def test_numbers_handed_out_stay_valid_and_a_typo_can_be_replaced(tmp_path, cli):
    study, out = write(tmp_path, MANUAL), tmp_path / "results"
    cli("run", study)
    cli("tell", out, answer(tmp_path / "t.csv", rows(out / "wanted.csv"), True))
    assert cli("run", write(tmp_path, MANUAL.replace("runs = 10", "runs = 12")))[0] == 3
    late = answer(tmp_path / "late.csv", rows(out / "wanted.csv"), True)
    assert cli("run", write(tmp_path, MANUAL))[0] == 0 and "2 runs taken in" in cli("tell", out, late)[1]
    assert cli("tell", out, write(tmp_path, "run,y\n1,7\n", "t.csv"), "--replace")[0] == 0
    assert cli("run", study)[0] == 0 and rows(out / "runs.csv")[0]["z"] == "14.0"


def test_a_column_in_another_unit_is_reported(tmp_path, cli):
    write(tmp_path, "C (nF)\n" + "\n".join(map(str, range(95, 105))), "c.csv")
    text = 'inputs.C = { data = "c.csv", law = "normal", unit = "µF" }\noutputs.y.formula = "C"'
    assert "is in nF, but the study's unit is µF" in cli("check", write(tmp_path, text))[2]


def test_an_output_added_then_withdrawn_leaves_the_runs_done(tmp_path, cli):
    study, out = write(tmp_path, MANUAL), tmp_path / "results"
    cli("run", study)
    cli("tell", out, answer(tmp_path / "t.csv", rows(out / "wanted.csv"), True))
    assert cli("run", write(tmp_path, MANUAL.replace("y = {}", "y = {}\nw = {}")))[0] == 3
    assert cli("tell", out, write(tmp_path, "run,y,w\n1,,failed\n", "t.csv"))[0] == 0
    assert cli("run", write(tmp_path, MANUAL))[0] == 0 and "10 done" in cli("status", out)[1]


def test_tell_heeds_a_status_a_unit_and_an_impossible_rounding(tmp_path, cli):
    out = tmp_path / "results"
    cli("run", write(tmp_path, MANUAL.replace("y = {}", 'y = { unit = "mm" }').replace("mean = 1,", "mean = 255,")))
    assert "was asked for at" in cli("tell", out, write(tmp_path, "run,a,b,y\n1,300,0.5,1\n", "t.csv"))[2]
    err = cli("tell", out, write(tmp_path, "run,y (m),status\n1,0,FAILED\n2,1,odd\n", "t.csv"))[2]
    assert "is in m, but" in err and "status odd" in err and "1 done, 1 failed" in cli("status", out)[1]


def test_taylor_allows_for_inputs_that_were_told_rounded(tmp_path, cli):
    study, out = write(tmp_path, MANUAL + "[taylor]\n"), tmp_path / "results"
    while cli("run", study)[0] == 3:
        points = [
            (row["run"], round(float(row["a"]), 2), round(float(row["b"]), 2)) for row in rows(out / "wanted.csv")
        ]
        text = "run,a,b,y\n" + "".join(f"{run},{a},{b},{a + np.pi * b}\n" for run, a, b in points)
        assert cli("tell", out, write(tmp_path, text, "t.csv"))[0] == 0
    assert uq.load_results(out)["outputs"]["y"]["taylor"]["sensitivity"] == pytest.approx({"a": 1, "b": np.pi})


def test_a_table_s_failed_rows_idle_inputs_and_overridden_columns_are_reported(tmp_path):
    lines = "".join(f"{a},0.5,{'crashed' if a > 1.25 else a},7\n" for a in np.linspace(0.7, 1.3, 12))
    write(tmp_path, "a,b,y,z\n" + lines, "old.csv")
    text = f'{TWO_INPUTS}[outputs]\ny = {{}}\nz = {{ formula = "2 * y" }}\n[design]\ntable = "old.csv"\n{QUICK}'
    result = uq.run_study(write(tmp_path, text))
    assert result.runs["failed"] == 1 and warns(result, "column_overridden")
    assert warns(result.outputs["y"]["sobol"], "unvaried_inputs", "never vary b")

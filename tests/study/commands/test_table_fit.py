"""Tables of runs as people keep them. In each, stress = 2 load + width²."""

import numpy as np
import openpyxl
import pytest
from support import QUICK, warns, write

import surrogate_uq as uq

pytestmark = pytest.mark.usefixtures("no_report")
X = 1 + np.random.default_rng(3).random((24, 2))
RUNS = [[f"{value:.6f}" for value in (load, width, 2 * load + width**2)] for load, width in X]
LAWS = (
    '[inputs]\nload = { law = "uniform", low = 1, high = 2, unit = "kN" }\nwidth = { law = "uniform", low = 1, high '
    "= 2 }\n"
)


def text(head, runs=RUNS, separator=","):
    return head + "".join(separator.join(map(str, run)) + "\n" for run in runs)


@pytest.fixture
def fit(tmp_path, cli):
    def call(table, *options, output="stress"):
        path = write(tmp_path, table, "t.csv") if isinstance(table, str) else table
        status, _, err = cli(
            "fit", path, "--output", output, "--candidate", "chaos", "--out", tmp_path / "fit", *options
        )
        assert status == 0, err
        results = uq.load_results(tmp_path / "fit")
        assert results["outputs"][output]["surrogates"]["q2"] > 0.9999
        return results, err

    return call


@pytest.mark.parametrize("units", ["kN,mm,MPa", "[kN],(mm),[MPa]"])
def test_a_row_of_units(fit, tmp_path, units):
    results, err = fit(text(f"load,width,stress\n{units}\n"))
    assert results["inputs"] == {"load": {"unit": "kN"}, "width": {"unit": "mm"}} and not err
    assert results["outputs"]["stress"]["unit"] == "MPa" and results["runs"]["ok"] == 24
    study = write(tmp_path, f'{LAWS}[outputs]\nstress = {{ unit = "Pa" }}\n[design]\ntable = "t.csv"\n{QUICK}')
    assert warns(uq.run_study(study), "unit_differs", "is in MPa, but the study's unit is Pa")
    frame = uq.read_table(write(tmp_path, "F,E\nkN,GPa\n1,2\n", "two.csv"))
    assert frame.to_dict("list") == {"F": [1], "E": [2]} and frame.attrs["units"] == {"F": "kN", "E": "GPa"}


@pytest.mark.parametrize("counts", [range(1, 25), [*range(100, 110), *range(112, 126)], np.arange(24) * 5 % 24])
def test_a_run_counter_is_no_input_whatever_its_name(fit, counts):
    results, err = fit(text("%tirage code load width stress\n", [[k, "A", *run] for k, run in zip(counts, RUNS)], " "))
    assert list(results["inputs"]) == ["load", "width"] and "tirage" in err


def test_a_whole_input_with_repeats_is_no_counter(fit):
    results, _ = fit(text("blades,load,width,stress\n", [[k // 3, *run] for k, run in enumerate(RUNS)]))
    assert "blades" in results["inputs"]


def test_missing_outputs_are_failed_runs_and_missing_inputs_an_error(fit, tmp_path, cli):
    runs = [[*run[:2], mark] for run, mark in zip(RUNS, ["NaN", "", "#N/A"])] + RUNS[3:]
    results, err = fit(text("load,width,stress\n", runs))
    assert (results["runs"]["ok"], results["runs"]["failed"]) == (21, 3) and "row 2, 3, 4" in err
    bad = write(tmp_path, text("load,width,stress\n", [*RUNS, ["NaN", 1, 2]]), "bad.csv")
    status, _, err = cli("fit", bad, "--output", "stress", "--out", tmp_path / "fit")
    assert status == 2 and "row 26, column 'load'" in err


@pytest.mark.parametrize("separator", [",", " ", ";"])
def test_columns_named_by_position(fit, tmp_path, cli, separator):
    assert fit(text("", separator=separator), output="3")[0]["runs"]["ok"] == 24
    results, _ = fit(text("", separator=separator), "--columns", "load,width,stress")
    assert list(results["inputs"]) == ["load", "width"] and results["runs"]["ok"] == 24
    assert "--columns" in cli("fit", tmp_path / "t.csv", "--output", "stress", "--out", tmp_path / "fit")[2]
    laws = LAWS.replace('law = "uniform", low = 1, high = 2 }', 'data = "t.csv", column = 2, law = "empirical" }')
    design = '[design]\ntable = "t.csv"\ncolumns = ["load", "width", "stress"]\n'
    result = uq.run_study(write(tmp_path, f"{laws}[outputs]\nstress = {{}}\n{design}{QUICK}"))
    assert result.runs["ok"] == 24 and result["inputs"]["width"]["sample"] == pytest.approx(np.sort(X[:, 1]), abs=1e-6)


def test_a_formula_with_no_saved_value_is_named(fit, tmp_path):
    book = openpyxl.Workbook()
    for row in [["load", "width", "area", "stress"], *([float(a), float(b), "=A2*B2", float(y)] for a, b, y in RUNS)]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert "column 'area' holds formulas with no saved value" in fit(tmp_path / "t.xlsx")[1]
    with pytest.raises(uq.InputError, match="row 2, column 'area'.*save it again"):
        uq.read_table(tmp_path / "t.xlsx", ["area"])


@pytest.mark.parametrize("other", [lambda a, b: (2 * a + b**2) / 200, lambda a, b: a / b], ids=["a twin", "unrelated"])
def test_a_second_output_among_the_inputs_is_pointed_out(tmp_path, cli, other):
    table = write(
        tmp_path, text("load,width,stress,strain\n", [[*run, f"{other(*x):.6g}"] for run, x in zip(RUNS, X)]), "t.csv"
    )
    err = cli("fit", table, "--output", "stress", "--out", tmp_path / "fit")[2]
    assert err.count("Warning") == 1 and "strain follows from the other inputs" in err
    assert uq.load_results(tmp_path / "fit")["outputs"]["stress"]["surrogates"]["q2"] > 0.999


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "сила"), ("gbk", "载荷"), ("shift_jis", "荷重")])
def test_a_guessed_encoding_is_said_and_can_be_stated(fit, tmp_path, cli, encoding, name):
    (tmp_path / "t.csv").write_bytes(text(f"{name},width,stress\n").encode(encoding))
    err = cli("fit", tmp_path / "t.csv", "--output", "stress", "--candidate", "linear", "--out", tmp_path / "fit")[2]
    assert "Windows-1252" in err and "--encoding" in err
    results, err = fit(tmp_path / "t.csv", "--encoding", encoding)
    assert name in results["inputs"] and not err
    study = (
        f'title = "{name}"\ninputs.x = {{ data = "t.csv", column = "{name}", law = "kde", encoding = "{encoding}" }}\n'
    )
    study += 'outputs.y.formula = "x"'
    (tmp_path / "study.toml").write_bytes(study.encode(encoding))
    assert "Windows-1252" in cli("check", tmp_path)[2]
    (tmp_path / "study.toml").write_bytes(f'encoding = "{encoding}"\n{study}'.encode(encoding))
    status, out, err = cli("check", tmp_path)
    assert status == 0 and out.startswith(name) and "Windows" not in err

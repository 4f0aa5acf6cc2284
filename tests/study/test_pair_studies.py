"""The features of a simulator, crossed with tables and with runs made by hand."""

import numpy as np
import pandas as pd
import pytest
from features import Case, T, distribution
from support import rows, write

import surrogate_uq as uq

pytestmark = pytest.mark.usefixtures("no_report")
CASES = [
    ("noise", "curve"),
    ("category", "dependent"),
    *(
        pytest.param(features, marks=pytest.mark.long)
        for features in [("noise", "jump", "category"), ("wild", "curve", "dependent"), ("jump", "wild")]
    ),
]


def study_of(case, folder, rest):
    text = """
        sensitivity = false
        propagation.quantiles = [0.9]
        inputs.a = { law = "uniform", low = -1, high = 1 }
        inputs.b = { law = "normal", mean = 0, std = 0.5 }
    """
    text += 'inputs.c = { law = "categorical", levels = ["p", "q", "r"] }\n' * case.has("category")
    text += 'copula = { correlation = 0.6, inputs = ["a", "b"] }\n' * case.has("dependent")
    text += 'outputs.y = { along = "t" }\n' if case.has("curve") else "outputs.y = {}\n"
    return write(folder, text + rest)


def table_of(case, X, y, path):
    titles = [f"y@{t}" for t in T] if case.has("curve") else ["y"]
    pd.concat([case.inputs.to_frame(X), pd.DataFrame(y, columns=titles)], axis=1).to_csv(path, index=False)
    return path


def assert_right(case, result):
    figures = distribution(case, result.outputs["y"]["propagation"])
    assert not [figure for figure in figures if figure.miss > 1.5]
    assert max(figure.width for figure in figures[2 * case.has("wild") :]) < 0.8  # a suspect widens the moments


@pytest.mark.parametrize("features", CASES, ids="-".join)
def test_from_a_table(features, tmp_path):
    case = Case(features)
    table_of(case, *case.runs, tmp_path / "runs.csv")
    assert_right(case, uq.run_study(study_of(case, tmp_path, 'design.table = "runs.csv"')))


@pytest.mark.parametrize("features", CASES, ids="-".join)
def test_by_hand(features, tmp_path, cli):
    case, out = Case(features), tmp_path / "results"
    study, simulator = study_of(case, tmp_path, "simulator.manual = true\ndesign.runs = 40"), case.simulator(0)
    assert cli("run", study)[0] == 3
    wanted = pd.read_csv(out / "wanted.csv")
    X = case.inputs.points(wanted[case.inputs.names])
    y = simulator(X)
    y[3] = -40 if case.has("wild") else y[3]
    assert cli("tell", out, table_of(case, X, y, tmp_path / "first.csv"))[0] == 0
    if case.has("noise"):
        again = table_of(case, X, simulator(X), tmp_path / "again.csv")
        assert "--replicate" in cli("tell", out, again)[2]
        assert "40 of them as replicates" in cli("tell", out, again, "--replicate")[1]
    assert_right(case, uq.run_study(study))
    assert len(rows(out / "runs.csv")) == (80 if case.has("noise") else 40)


def test_a_curve_has_shapley_effects(tmp_path):
    case = Case(("curve", "dependent"))
    table_of(case, *case.runs, tmp_path / "runs.csv")
    study = study_of(case, tmp_path, 'design.table = "runs.csv"\nsensitivity = { method = "shapley", n = 1024 }')
    study.write_text(study.read_text().replace("sensitivity = false", ""))
    found = uq.run_study(study).outputs["y"]
    assert "sobol" not in found and np.isclose(found["shapley"].effects["a"].estimate, case.shapley(0), atol=0.02)

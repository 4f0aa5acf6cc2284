"""A constant keeps its column, reaches the simulator, and explains nothing."""

import numpy as np
import pytest
from scipy import stats
from support import QUICK, calls, edit, estimates, holds, rows, shell_study, write

import surrogate_uq as uq

INPUTS = uq.Inputs({"a": stats.norm(), "g": 9.81, "b": stats.norm()})


def weight(X):
    assert np.all(X[:, 1] == 9.81)
    return X[:, 1] * (X[:, 0] + 2 * X[:, 2])


@pytest.mark.parametrize("family", [None, uq.PolynomialChaos, uq.AutoSurrogate])
def test_every_analysis_passes_over_a_constant(family):
    X = uq.maximin_lhs(INPUTS, 20, rng=0)
    model = family(INPUTS).fit(X, weight(X)) if family else weight
    indices, effects = uq.sobol(model, INPUTS, n=4096, rng=0), uq.shapley(model, INPUTS, n=4096, rng=0).effects
    assert estimates(indices.total_order) + estimates(effects) == pytest.approx([0.2, 0, 0.8] * 2, abs=0.01)
    assert indices.first_order["g"].interval == (0, 0) and not indices.warnings
    assert uq.taylor(model, INPUTS).importance == pytest.approx({"a": 0.2, "g": 0, "b": 0.8})
    assert uq.propagate(model, INPUTS, n=4096, rng=0).std.estimate == pytest.approx(9.81 * 5**0.5, rel=0.01)
    assert list(uq.main_effects(model, INPUTS, rng=0).means) == ["b", "a"]


@pytest.mark.parametrize("method", ["defensive", "form", "two_stage"])
def test_failure_with_a_constant(method):
    found = uq.failure_probability(weight, INPUTS, above=3 * 9.81 * 5**0.5, budget=60, method=method, rng=0)
    assert found.estimate == pytest.approx(stats.norm.sf(3), rel=0.15)
    assert holds(uq.expectation(lambda X: weight(X) ** 2, INPUTS, budget=40, rng=0), 5 * 9.81**2)


def test_freezing_a_member_of_a_copula_leaves_the_others_their_dependence():
    matrix = [[1, 0.3, 0.6], [0.3, 1, 0], [0.6, 0, 1]]
    X = uq.Inputs(INPUTS.laws, uq.copulas.gaussian(pearson=matrix)).sample(5000, rng=0)
    assert np.corrcoef(X[:, 0], X[:, 2])[0, 1] == pytest.approx(0.6, abs=0.03) and set(X[:, 1]) == {9.81}


def test_freezing_an_input_of_a_study_takes_one_edit(tmp_path, cli):
    study = shell_study(
        tmp_path, 'echo "y = $1"', rest="[design]\nruns = 12\n[taylor]\n[regression]\n[[wilks]]\nprobability = 0.7\n"
    )
    edit(study, '{ law = "uniform", low = 0, high = 1 }', '{ value = 400, unit = "m" }')
    result = uq.run_study(study)
    assert (
        {call.split()[1] for call in calls(tmp_path)}
        == {"400"}
        == {row["b"] for row in rows(result.folder / "runs.csv")}
    )
    assert result["outputs"]["y"]["sobol"]["total_order"]["b"] == {"estimate": 0, "interval": [0, 0]}
    assert result["warning_codes"] == [note.code for note in result.warnings] == []
    status, out, _ = cli("predict", result.folder, write(tmp_path, "a\n1.25\n", "points.csv"))
    assert status == 0 and np.float64(out.split()[1].split(",")[:3]) == pytest.approx([1.25, 400, 1.25])
    assert (
        "every input is a constant"
        in cli("check", write(tmp_path, f'inputs.a = 1\noutputs.y.formula = "a"\n{QUICK}'))[2]
    )

"""Buying runs until the answers are known."""

import numpy as np
import pytest
from scipy import stats
from support import (
    BEAM,
    TWO_INPUTS,
    Counting,
    beam,
    calls,
    edit,
    holds,
    normals,
    rows,
    shell_study,
    uniforms,
    warns,
    write,
)

import surrogate_uq as uq


def test_an_easy_output_of_six_inputs_stops_within_35_runs():
    inputs, slopes = normals(6), np.arange(1, 7) / 10
    simulator = Counting(lambda X: np.exp(X @ slopes / 4))
    found = uq.adaptive_design(simulator, inputs, budget=300, quantiles=[0.99], workers=3, rng=0)
    law = stats.lognorm(np.linalg.norm(slopes) / 4)
    assert found.stopped == "precise" and found.n_runs == sum(simulator.batches) == len(found.X) <= 35
    assert found.propagation.quantiles[0.99].estimate == pytest.approx(law.ppf(0.99), abs=0.05 * law.std())
    assert not np.any(np.mod(simulator.batches[1:], 3)) and found.sobol.first_order["x6"].estimate > 0.35


@pytest.mark.long
def test_it_stops_at_the_budget_says_what_more_would_cost_and_goes_on():
    inputs = uniforms(2)

    def wavy(X):
        return np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1])

    options = {"precision": 0.02, "indices": False, "rng": 0}
    first = uq.adaptive_design(wavy, inputs, budget=16, **options)
    assert (first.stopped, first.n_runs) == ("budget", 16) and warns(first, "precision_not_reached", "ask for less")
    assert first.further["runs"] > 16
    second = uq.adaptive_design(wavy, inputs, budget=100, runs=first, **options)
    assert (
        second.stopped == "precise" and np.array_equal(second.X[:16], first.X) and len(second.X) == 16 + second.n_runs
    )
    assert holds(second.propagation.mean, (1 - np.cos(7)) / 7 * np.sin(5) / 5)


@pytest.mark.long
def test_a_floor_under_a_twentieth_of_the_runs_is_usually_found_before_stopping():
    inputs = uq.Inputs({"a": uq.laws.normal(1, 0.4), "b": uq.laws.normal(0, 0.45), "c": uq.laws.uniform(0, 1)})
    std = np.hypot(0.4, 0.45)
    mean = stats.norm.cdf(1 / std) + std * stats.norm.pdf(1 / std)  # with no floor it would be 1
    means = [
        uq.adaptive_design(
            lambda X: np.maximum(X[:, 0] + X[:, 1], 0), inputs, budget=60, precision=0.1, indices=False, rng=seed
        ).propagation.mean.estimate
        for seed in range(6)
    ]
    assert np.sum(np.abs(np.subtract(means, mean)) < 0.1 * (mean - 1)) >= 5


@pytest.mark.long
def test_aimed_runs_avoid_crashes():
    def fragile(X):
        return np.where(X[:, 0] > 0.75, np.nan, np.sin(5 * X[:, 0]) + np.abs(X[:, 1] - 0.4))

    found = uq.adaptive_design(fragile, uniforms(2), budget=45, precision=1e-4, indices=False, rng=0)
    assert found.aimed.sum() > 10 and np.isnan(found.y[found.aimed]).mean() < 0.25 and warns(found, "failed_runs")


@pytest.mark.long
def test_a_noisy_simulator_is_repeated_and_its_noise_is_in_the_answer():
    noise = np.random.default_rng(0)
    found = uq.adaptive_design(
        lambda X: X[:, 0] + noise.normal(0, 0.2, len(X)), normals(1), budget=40, indices=False, precision=0.01, rng=0
    )
    assert len(np.unique(found.X)) < len(found.X) and holds(found.propagation.std, np.hypot(1, 0.2))


@pytest.mark.long
def test_curves_several_outputs_and_dependent_inputs():
    t, inputs = np.linspace(0, 1, 20), normals(2, uq.copulas.gaussian(0.5))
    curve = uq.adaptive_design(lambda X: X[:, [0]] * t + X[:, [1]], inputs, budget=40, along=t, rng=0)
    assert curve.stopped == "precise" and curve.sobol is None and set(curve.shapley.effects) == {"x1", "x2"}
    assert curve.propagation.std.estimate == pytest.approx(np.sqrt(t**2 + 1 + t), rel=0.01)
    both = uq.adaptive_design(lambda X: np.column_stack([beam(X), X[:, 0]]), BEAM, budget=60, rng=0)
    assert holds(both.propagation["output 1"].mean, 12.4027) or both.propagation["output 1"].mean.estimate == (
        pytest.approx(12.4027, abs=1e-3)
    )


@pytest.mark.long
def test_a_useful_coarse_level_is_bought_and_a_useless_one_is_dropped():
    inputs, spent = uniforms(2), {}

    def fine(X):
        return np.sin(11 * X[:, 0]) * np.cos(9 * X[:, 1]) + X[:, 0]

    for name, coarse in (
        ("useful", lambda X: 0.8 * fine(X) + 0.2 * X[:, 1]),
        ("useless", lambda X: np.sin(99 * X[:, 0])),
    ):
        counted = Counting(coarse)
        found = uq.adaptive_design(
            fine, inputs, budget=26, precision=0.02, cheaper=(counted, 0.05), indices=False, rng=0
        )
        spent[name] = sum(counted.batches[1:]), found.reached
        assert len(found.X) + 0.05 * sum(counted.batches) <= 26
    assert spent["useful"][0] > 10 > spent["useless"][0] and spent["useful"][1] < spent["useless"][1] / 3


@pytest.mark.long
def test_the_least_budget_leaves_room_for_coarse_runs():
    inputs, cheaper = uq.Inputs({"a": uq.laws.uniform(0, 1)}), (lambda X: np.sin(12 * X[:, 0]), 0.02)
    found = uq.adaptive_design(lambda X: 2 * np.sin(12 * X[:, 0]) + 1, inputs, budget=8, cheaper=cheaper, rng=0)
    assert found.n_runs <= 8
    assert found.propagation.mean.estimate == pytest.approx(1 + (1 - np.cos(12)) / 6, abs=0.002)


def test_runs_that_are_all_equal_are_not_yet_an_answer():
    found = uq.adaptive_design(lambda X: 0 * X[:, 0], normals(2), budget=40, quantiles=[0.99], indices=False, rng=0)
    assert found.stopped == "budget" and found.further["runs"] >= 300


def test_it_goes_on_from_a_table(tmp_path, no_report):
    X = uq.maximin_lhs(uniforms(1), 16, rng=0)[:, 0]
    write(tmp_path, "x,y\n" + "".join(f"{x},{np.sin(99 * x * x)}\n" for x in X), "old.csv")
    text = """sensitivity = false\ninputs.x = { law = "uniform", low = 0, high = 1 }\nsurrogates.candidates = ["linear"]
        outputs.y = { formula = "sin(99 * x * x)" }\ndesign = { table = "old.csv", budget = 24 }"""
    assert uq.run_study(write(tmp_path, text)).runs["by_stage"] == {"table": 16, "design": 6, "adaptive": 2}


SOLVER = """awk -v a=$1 -v b=$2 'BEGIN { printf "y = %.12g\\n", a * sin(9 * b) }'"""


@pytest.mark.long
def test_a_study_buys_runs_and_goes_on_when_its_budget_is_raised(tmp_path, cli):
    study = shell_study(tmp_path, SOLVER, simulator="workers = 2", rest="[design]\nbudget = 16\nprecision = 0.01")
    edit(study, '["linear"]', '["kriging"]')
    edit(study, "n = 1024\n[sensitivity]\nn = 256", "quantiles = [0.9]")
    assert "at most 16 runs" in cli("check", study)[1]
    first = uq.run_study(study)
    assert first.adaptive.stopped == "budget" and len(calls(tmp_path)) == 16
    assert "After 16 runs the mean of y" in cli("status", first.folder)[1]
    assert "How the answers settled" in (first.folder / "report.html").read_text()
    edit(study, "budget = 16", "budget = 80")
    status, out, err = cli("run", study)
    found, made = uq.load_results(first.folder), calls(tmp_path)
    assert found["adaptive"]["stopped"] == "precise" and "the precision is" in err and "was asked" in out
    assert len(set(made)) == len(made) == found["adaptive"]["n_runs"] == found["runs"]["ok"] < 80
    assert found["outputs"]["y"]["propagation"]["mean"]["estimate"] == pytest.approx((1 - np.cos(9)) / 9, abs=0.007)
    assert cli("run", study)[0] == 0 and calls(tmp_path) == made and uq.load_results(first.folder) == found


@pytest.mark.long
def test_by_hand_it_asks_for_the_same_runs_as_an_unbroken_study(tmp_path, cli, no_report):
    rest = '[design]\nbudget = 21\nprecision = 0.001\n[surrogates]\ncandidates = ["kriging"]\n'
    head = f"sensitivity = false\n{TWO_INPUTS}"
    whole = uq.run_study(
        write(tmp_path, f'{head}[outputs]\ny = {{ formula = "a * sin(6 * b)" }}\n{rest}', "whole.toml")
    )
    study, out = write(tmp_path, f"{head}[simulator]\nmanual = true\n[outputs]\ny = {{}}\n{rest}"), tmp_path / "results"
    while cli("run", study)[0] == 3:
        assert cli("run", study)[0] == 3  # as after a kill
        told = (f"{r['run']},{float(r['a']) * np.sin(6 * float(r['b']))}\n" for r in rows(out / "wanted.csv"))
        assert cli("tell", out, write(tmp_path, "run,y\n" + "".join(told), "told.csv"))[0] == 0
    ours, theirs = ([(row["stage"], row["a"]) for row in rows(folder / "runs.csv")] for folder in (out, whole.folder))
    assert ours == theirs and len(ours) == 21 and "adaptive" in dict(ours)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("design = { runs = 20, budget = 30 }", "not both"),
        ("design.precision = 0.1", "needs a budget"),
        ("design = { budget = 30, precision = 5 }", "less than 1"),
        ("design.budget = 30\npropagation = false\nsensitivity = false", "neither is asked"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, text, message):
    with pytest.raises(uq.InputError, match=message):
        uq.run_study(write(tmp_path, f'{text}\n{TWO_INPUTS}[outputs]\ny = {{ formula = "a" }}'))

"""Designs against closed forms, and against brute force on CalculiX."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import ROOT, Counting, CrashingOnRepeat, holds, needs, rows, warns, write

import surrogate_uq as uq

BAR = uq.Inputs({"area": uq.choose(1, 20), "load": uq.laws.normal(7, 1)})


def area(design):
    return design["area"]


def margin(X):
    return X[:, 0] - X[:, 1]


@pytest.mark.long
def test_a_limit_state_on_which_form_is_wrong_with_an_idle_constraint_and_a_bound():
    inputs = uq.Inputs(
        {"a": uq.choose(5, 40), "b": uq.choose(0, 8)} | {f"x{k}": uq.laws.normal(0, 1) for k in range(3)}
    )
    simulator = Counting(lambda X: np.column_stack([X[:, :2].sum(axis=1) - np.sum(X[:, 2:] ** 2, axis=1), X[:, 2]]))
    best = uq.optimize(
        simulator,
        inputs,
        minimize=lambda d: d["a"] + 0.5 * d["b"],
        below=[0, -30],
        probability=[1e-5, 1e-3],
        budget=150,
        rng=0,
    )
    truth = stats.chi2.sf(sum(best.design.values()), 3)
    assert best.safe and best.binding == [True, False] and best.n_runs == sum(simulator.batches) <= 150
    assert 0.8e-5 < truth < 1e-5 and holds(best.failures[0], truth) and best.design["b"] == pytest.approx(8)
    assert best.failures[1].interval[0] == 0 < best.failures[1].interval[1] < 1e-3
    exact = stats.chi2.isf(1e-5 * best.trade_off["factor"], 3) - 4
    assert best.trade_off["objective"] == pytest.approx(exact, rel=0.04)
    curve = best.probability_curves["output 0 is below 0"]["a"]
    shown = curve["probability"] > 1e-7
    assert np.log10(curve["probability"][shown]) == pytest.approx(
        np.log10(stats.chi2.sf(curve["value"] + 8, 3))[shown], abs=0.3
    )


@pytest.mark.long
def test_integers_categories_tolerances_and_a_formula():
    inputs = uq.Inputs(
        {
            "bolts": uq.choose(2, 12, integer=True),
            "grade": uq.choose(["mild", "hard"]),
            "size": uq.choose(1, 3, cv=0.05),
            "load": uq.laws.normal(12, 1.5),
        }
    )

    def spare(X):
        return X[:, 0] * X[:, 2] * (1 + 0.8 * X[:, 1]) - X[:, 3]

    def cost(design):
        return design["bolts"] * (1 + design["size"] ** 2) * {"mild": 1, "hard": 1.5}[design["grade"]]

    def least_size(bolts):
        return optimize.brentq(
            lambda s: (1.8 * bolts * s - 12) / np.hypot(0.09 * bolts * s, 1.5) + special.ndtri(1e-3), 0.1, 30
        )

    limit = [lambda design: 6 - design["bolts"]]
    best = uq.optimize(spare, inputs, minimize=cost, below=0, probability=1e-3, subject_to=limit, budget=120, rng=0)
    assert best.safe and (best.design["bolts"], best.design["grade"]) == (6, "hard")
    assert best.design["size"] == pytest.approx(least_size(6), rel=0.01)
    assert uq.propagate(spare, best.inputs, n=4096, rng=0).mean.estimate == pytest.approx(
        10.8 * best.design["size"] - 12, rel=0.01
    )


@pytest.mark.long
def test_robust_design_minimises_an_output_s_quantile():
    inputs = uq.Inputs({"x": uq.choose(0, 3), "z": uq.laws.normal(0, 1)})

    def loss(X):
        return (X[:, 0] - 1) ** 2 + (3 - X[:, 0]) * 0.5 * X[:, 1]

    best = uq.optimize(loss, inputs, minimize=0, statistic=0.95, budget=40, rng=0)
    x = 1 + 1.645 / 4
    assert best.design["x"] == pytest.approx(x, abs=0.03)
    assert best.objective.estimate == pytest.approx((x - 1) ** 2 + (3 - x) * 1.645 / 2, rel=0.01)


@pytest.mark.long
def test_it_never_calls_a_design_safe_that_is_not_shown_so():
    options = {"minimize": area, "below": 0, "probability": 1e-3, "rng": 0}
    X = uq.maximin_lhs(BAR, 20, rng=0)
    table = uq.optimize(None, BAR, runs=(X, margin(X)), **options)
    assert table.status == "unchecked" and not table.safe and warns(table, "unchecked_probability")
    assert table.design["area"] == pytest.approx(10.09, abs=0.02)
    nearest = uq.optimize(margin, uq.Inputs(BAR.laws | {"area": uq.choose(1, 9)}), budget=50, **options)
    assert (
        nearest.status == "infeasible"
        and warns(nearest, "no_safe_design")
        and nearest.design["area"] == pytest.approx(9)
    )
    assert holds(nearest.failures[0], stats.norm.sf(2))


@pytest.mark.long
def test_noise_a_system_a_curve_and_crashes():
    noise, options = np.random.default_rng(0), {"minimize": area, "probability": 1e-2, "budget": 200, "rng": 0}
    noisy = uq.Simulator(lambda area, load, seed: area - load + np.random.default_rng(seed).normal(0, 0.5), BAR)
    for simulator in (noisy, lambda X: margin(X) + noise.normal(0, 0.5, len(X))):
        best = uq.optimize(simulator, BAR, below=0, **options)
        truth = stats.norm.sf(best.design["area"], 7, np.hypot(1, 0.5))
        assert best.safe and 1e-3 < truth < 1e-2
    both = uq.optimize(
        lambda X: np.column_stack([margin(X), X.sum(axis=1) - 14]), BAR, below=[0, 0], system="any", **options
    )
    assert both.safe and both.design["area"] == pytest.approx(7 + stats.norm.isf(5e-3), abs=0.08)
    curve = uq.optimize(lambda X: np.outer(X[:, 1] / X[:, 0], [0.2, 1, 0.5]), BAR, above=1, **options)
    fragile = uq.optimize(lambda X: np.where(X[:, 0] < 5, np.nan, margin(X)), BAR, below=0, **options)
    assert [curve.design["area"], fragile.design["area"]] == pytest.approx([9.35] * 2, abs=0.05) and fragile.safe


@pytest.mark.long
def test_a_blow_up_or_a_broken_rule_is_never_safe():
    def curves(X):
        usage = np.outer(X[:, 1] / X[:, 0], [0.2, 1, 0.5])
        return np.where(usage > 1, np.inf, usage)

    options = {"minimize": area, "probability": 1e-2, "budget": 60, "rng": 0}
    best = uq.optimize(curves, BAR, above=1, **options)
    assert not best.safe or stats.norm.sf(best.design["area"], 7) < 1e-2
    wide, rule = uq.Inputs(BAR.laws | {"area": uq.choose(1, 200)}), [lambda design: 9**4 - design["area"] ** 4]
    assert uq.optimize(margin, wide, below=0, subject_to=rule, **options).status == "infeasible"


STUDY = """
sensitivity = false
inputs.area = { choose = [1, 20] }
inputs.load = { law = "normal", mean = 7, std = 1 }
surrogates.candidates = ["linear"]
optimize = { minimize = "area", subject_to = [{ output = "y", below = 0, probability = 1e-3 }], budget = 48 }
"""


@pytest.mark.long
def test_a_study_by_hand_resumes_and_answers_at_the_chosen_design(tmp_path, cli):
    study, out = (
        write(tmp_path, STUDY + "simulator.manual = true\noutputs.y = {}\ndesign.runs = 8"),
        tmp_path / "results",
    )
    while cli("run", study)[0] == 3:
        told = (f"{row['run']},{float(row['area']) - float(row['load'])}\n" for row in rows(out / "wanted.csv"))
        assert cli("tell", out, write(tmp_path, "run,y\n" + "".join(told), "told.csv"))[0] == 0
    found = uq.load_results(out)
    chosen = found["optimum"]["design"]["area"]
    assert (
        found["optimum"]["status"] == "safe" and 10.09 < chosen < 10.2 and found["runs"]["by_stage"]["optimize"] <= 48
    )
    assert found["outputs"]["y"]["propagation"]["mean"]["estimate"] == pytest.approx(chosen - 7, abs=1e-3)
    assert "What a stricter target costs" in (out / "report.html").read_text()
    assert cli("run", study)[0] == 0 and uq.load_results(out) == found


@pytest.mark.long
def test_from_a_table_and_after_a_calibration(tmp_path):
    X = uq.maximin_lhs(BAR, 20, rng=0)
    pd.DataFrame({"area": X[:, 0], "load": X[:, 1], "y": margin(X)}).to_csv(tmp_path / "old.csv", index=False)
    table = uq.run_study(write(tmp_path, STUDY + 'outputs.y = {}\ndesign.table = "old.csv"', "table.toml"))
    assert table.optimum.status == "unchecked"
    assert table.outputs["y"]["propagation"].mean.estimate == pytest.approx(3.09, abs=0.02)
    write(tmp_path, "area,y\n10,4\n", "data.csv")
    text = 'outputs.y = { formula = "area - load" }\n'
    text += 'calibration = { data = "data.csv", parameters = ["load"], noise = 0.5 }'
    after = uq.run_study(write(tmp_path, STUDY + text + "\n[[failure]]\nbelow = 0\nbudget = 40"))
    assert after.optimum.safe and after.optimum.design["area"] == pytest.approx(6.2 + 3.09 * 0.2**0.5, abs=0.06)
    assert 5e-4 < after.outputs["y"]["failures"][0].estimate < 1e-3 and not after.warnings


@pytest.mark.long
def test_few_measurements_leave_a_design_unconfirmed(tmp_path, no_report):
    np.savetxt(tmp_path / "loads.csv", stats.norm.ppf((np.arange(30) + 0.5) / 30, 7), header="load", comments="")
    text = STUDY.replace("mean = 7, std = 1", 'data = "loads.csv"') + 'outputs.y = { formula = "area - load" }'
    best = uq.run_study(write(tmp_path, text)).optimum
    assert best.status == "unconfirmed" and 4e-3 < best.with_data_uncertainty[0] < 5e-2


@pytest.mark.long
def test_a_trial_run_is_no_part_of_the_chosen_design_and_sizes_are_choices(tmp_path, cli, no_report):
    text = STUDY.replace("[1, 20] }", "[9, 20], std = 0.01 }\ninputs.plates = { choose = [0.5, 1, 2] }")
    text = text.replace('minimize = "area"', 'minimize = "area + 20 * plates"')
    study = write(tmp_path, text + 'outputs.y = { formula = "area + plates - load" }')
    assert cli("check", study)[0] == 0
    best = uq.run_study(study).optimum
    designed = [float(row["area"]) for row in rows(tmp_path / "results/runs.csv") if row["stage"] == "design"][1:]
    assert best.design["plates"] == 0.5 and designed == pytest.approx([9.62] * 20, abs=0.1)


def test_with_no_budget_a_second_run_pays_for_nothing(tmp_path, no_report):
    X = uq.maximin_lhs(BAR, 20, rng=0)
    pd.DataFrame({"area": X[:, 0], "load": X[:, 1], "y": margin(X)}).to_csv(tmp_path / "old.csv", index=False)
    text = (
        STUDY.replace("48", "0") + 'outputs.y = { formula = "area - load" }\ndesign = { table = "old.csv", runs = 30 }'
    )
    first, second = (uq.run_study(write(tmp_path, text)) for _ in range(2))
    assert first.runs == second.runs and first.optimum.design == second.optimum.design


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("optimize =", "# ", "only for an optimisation"),
        ("[1, 20]", "[20, 1]", "must be below the upper"),
        ("1e-3", "1.5", "less than 1"),
        ('minimize = "area"', 'minimize = "aera"', "unknown output or decision"),
        ("budget = 48", "budget = 10", "at least 28"),
        ("{ choose = [1, 20] }", "5", "no input is a decision"),
    ],
)
def test_mistakes_are_refused_before_any_run(tmp_path, old, new, message):
    with pytest.raises(uq.InputError, match=message):
        uq.run_study(write(tmp_path, STUDY.replace(old, new) + 'outputs.y = { formula = "area - load" }'))
    assert not (tmp_path / "results").exists()
    with pytest.raises(uq.InputError, match="only for an optimisation"):
        uq.propagate(margin, BAR)


@pytest.mark.long
@needs("ccx")
def test_the_sized_beam_against_brute_force(tmp_path, no_report):
    """The beam is linear, so runs at a unit load and modulus for a few depths give any number of samples."""
    result = uq.run_study(ROOT / "pipelines/sized_beam", tmp_path)
    best, outputs = result.optimum, {"sag": r"^\s+21\s+\S+\s+(\S+)", "sway": r"^\s+21\s+\S+\s+\S+\s+(\S+)"}
    specs = {name: {"file": "beam.dat", "regex": pattern} for name, pattern in outputs.items()}
    command = uq.Command(["ccx", "beam"], templates=["beam.inp"], outputs=specs, base=ROOT / "pipelines/sized_beam")
    z, weights = special.roots_hermitenorm(9)
    moduli, masses = best.inputs["modulus"].at_normal(z), np.outer(weights, weights) / weights.sum() ** 2
    X = [[best.design["width"], best.design["depth"] + 0.5 * step, 1, 1, 1e5] for step in z]
    compliances = 1e5 * uq.Simulator(command, result.priors)(X)
    for column, (load, limit, target) in enumerate([("vertical", 5, 1e-4), ("sideways", 4, 1e-3)]):
        truth = np.sum(masses * best.inputs[load].sf(limit * moduli / compliances[:, [column]]))
        assert 0.75 * target < truth < target and holds(best.failures[column], truth)
    assert best.safe and best.binding == [True, True] and best.n_runs <= 150


@pytest.mark.parametrize("below", [0, [0]])
@pytest.mark.parametrize("probability", [[], (), np.empty(0), [0.1, 0.1]])
def test_probabilities_that_do_not_match_the_thresholds_are_refused(below, probability):
    with pytest.raises(uq.InputError, match="probability must be one number"):
        uq.optimize(margin, BAR, minimize=area, below=below, probability=probability)


@pytest.mark.long
def test_noise_is_found_although_the_first_repeated_run_crashes():
    for seed in range(3):
        simulator = CrashingOnRepeat(margin, 0.5, seed)
        best = uq.optimize(simulator, BAR, minimize=area, below=0, probability=1e-2, budget=200, rng=seed)
        truth = stats.norm.sf(best.design["area"], 7, np.hypot(1, 0.5))
        assert simulator.repeats == 2 and truth < 1e-2

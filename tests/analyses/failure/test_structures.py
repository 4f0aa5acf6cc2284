"""Systems, many inputs, coarse codes, and what a probability would be under other thresholds and laws."""

import numpy as np
import pytest
from scipy import stats
from support import QUICK, TWO_INPUTS, Counting, holds, normals, warns, write

import surrogate_uq as uq
from surrogate_uq.analyses.failure.limit_state.warps import Warps
from surrogate_uq.analyses.failure.problem import Problem

SF = stats.norm.sf


@pytest.mark.long
def test_any_and_all_with_each_components_share():
    def three(X):
        return np.column_stack([np.exp(X[:, 0] / 2), X[:, 1], -X[:, 2]])

    either = uq.failure_probability(
        three, normals(3), above=[np.exp(2), 3.7, None], below=[None, -4, -4], system="any", budget=70, rng=0
    )
    parts = SF([4, 3.7, 4, 4])
    assert either.estimate == pytest.approx(parts.sum(), rel=0.03) and holds(either, parts.sum())
    assert list(either.components.values()) == pytest.approx(parts / parts.sum(), abs=0.02)
    both = uq.failure_probability(three, normals(3), above=[np.e, 2.5, None], system="all", budget=70, rng=0)
    assert holds(both, SF(2) * SF(2.5)) and both.cv < 0.05 and "output 2 is above 2.5" in repr(both)
    with pytest.raises(uq.InputError, match="thresholds for 2 outputs"):
        uq.failure_probability(three, normals(3), above=[1, 2], system="any")


@pytest.mark.long
def test_a_study_learns_the_parts_of_a_maximum(tmp_path, no_report):
    write(tmp_path, "def f(a, b):\n    return {'up': 5 * a - 5, 'down': 5.5 - 5 * a}", "model.py")
    text = f"""{TWO_INPUTS}[simulator]\npython = "model.py:f"\n[outputs]\nup = {{}}\ndown = {{}}
        worst = {{ formula = "max(up, down)" }}
        {QUICK}[[failure]]\noutput = "worst"\nabove = 3.5\nbudget = 40
        [[failure]]\nany = [{{ output = "up", above = 3.5 }}, {{ output = "down", above = 3.5 }}]\nbudget = 40"""
    result = uq.run_study(write(tmp_path, text))
    for (found,) in (result["outputs"][name]["failures"] for name in ("worst", "up")):
        assert (
            found["estimate"] == pytest.approx(SF(3.5) + SF(3), rel=0.02)
            and "components" in found["resting_on_surrogate"]
        )
        assert found["components"]["down is above 3.5"] == pytest.approx(SF(3) / (SF(3.5) + SF(3)), abs=0.02)
    assert result["outputs"]["worst"]["failures"][0]["above"] == 3.5 and uq.run_study(tmp_path).runs == result.runs


@pytest.mark.long
def test_many_inputs_are_flagged_on_evidence_alone():
    def squares(X):
        return (X**2).sum(axis=1)

    enough, scant = (uq.failure_probability(squares, normals(30), above=60, budget=n, rng=0) for n in (160, 30))
    assert enough.estimate == pytest.approx(stats.chi2.sf(60, 30), rel=0.05) and not enough.warnings
    assert warns(scant, "poor_limit_state") or warns(scant, "imprecise_probability")


def test_other_thresholds_and_other_laws_come_at_no_cost():
    def exact(threshold, load=(1, 0.3), strength=(3, 0.3)):
        """Of a ratio of log-normal laws."""
        (a, u), (b, v) = ((np.log(m) - np.log1p((s / m) ** 2) / 2, np.log1p((s / m) ** 2)) for m, s in (load, strength))
        return SF((np.log(threshold) - a + b) / np.sqrt(u + v))

    inputs = uq.Inputs({"load": uq.laws.lognormal(mean=1, std=0.3), "strength": uq.laws.lognormal(mean=3, std=0.3)})
    result = uq.failure_probability(lambda X: X[:, 0] / X[:, 1], inputs, above=1, budget=70, rng=0)
    curve, truth = result.threshold_curve, exact(result.threshold_curve["threshold"])
    assert np.all((curve["low"] <= truth) & (truth <= curve["high"])) and curve["probability"] == pytest.approx(
        truth, rel=0.05
    )
    assert curve["threshold"][curve["checked"]].tolist() == [1] and np.ptp(np.log10(truth)) > 3
    for name, mean in (("load", 1), ("strength", 3)):
        for key, moved in (("mean", (mean + 1e-6, 0.3)), ("std", (mean, 0.3 + 1e-6))):
            slope = (exact(1, **{name: moved}) - exact(1)) / 1e-6
            assert holds(result.derivatives[name][key], slope)
            assert result.derivatives[name][key].estimate == pytest.approx(slope, rel=0.06)


@pytest.mark.parametrize("coarse", [lambda X: 0.8 * X[:, 0] + 0.3, lambda X: -X[:, 1]], ids=["biased", "misleading"])
@pytest.mark.long
def test_a_wrong_coarse_code_costs_no_bias(coarse):
    errors = []
    for seed in range(4):
        fine, cheap = Counting(lambda X: X[:, 0]), Counting(coarse)
        result = uq.failure_probability(fine, normals(2), above=3, budget=40, cheaper=(cheap, 0.2), rng=seed)
        assert sum(fine.batches) + 0.2 * sum(cheap.batches) <= 40 and result.coarse_runs == sum(cheap.batches) > 0
        assert holds(result, SF(3)) and result.runs_by_stage["sampling"] > 0
        errors.append(result.estimate / SF(3) - 1)
    assert abs(np.mean(errors)) < 0.01


@pytest.mark.parametrize("system", [None, "any"])
def test_the_threshold_curve_of_a_maximum_holds(system):
    held = []
    for seed in range(2):
        model, threshold = (lambda X: 3 * X, [9, 9]) if system else (lambda X: 3 * X.max(axis=1), 9)
        curve = uq.failure_probability(model, normals(2), above=threshold, system=system, budget=60, rng=seed)
        curve = curve.threshold_curve
        truth = 1 - stats.norm.cdf(curve["threshold"] / 3) ** 2
        held += list((curve["low"] <= truth) & (truth <= curve["high"]))
    assert np.mean(held) >= 0.9 and len(held) > 20


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.parametrize("warp", ["plain", "log", 1.0, 0.01])
def test_each_image_of_the_margin_is_inverted(warp, side):
    warps, y = Warps(Problem(None, normals(1), 3.0, side, 0), 0.7), np.array([0.1, 2.9, 3.5, 40])
    assert warps.output(warp, warps.apply(warp, y)[0]) == pytest.approx(y)


def test_a_missing_output_is_no_crash_when_another_decides():
    def pair(X):
        return np.column_stack([X[:, 0], np.where(X[:, 0] < -1, np.nan, X[:, 1])])

    result = uq.failure_probability(pair, normals(2), above=[2, 2], system="all", budget=50, rng=0)
    assert result.estimate == pytest.approx(SF(2) ** 2, rel=0.03) and not result.n_crashed


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "form"}, "not a system"), ({"names": ["a"]}, "one for each"), ({"names": ["a", "a"]}, "same name")],
)
def test_what_a_system_cannot_take_is_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.failure_probability(lambda X: X, normals(2), above=[3, 3], system="any", **options)


@pytest.mark.parametrize("seed", range(2))
def test_derivatives_hold_when_a_category_makes_the_margin_lumpy(seed):
    inputs = uq.Inputs({"state": uq.laws.categorical(["sound", "cracked"], [0.95, 0.05]), "x": stats.norm()})
    found = uq.failure_probability(lambda X: 10 * X[:, 0] + X[:, 1], inputs, above=8.5, budget=60, rng=seed).derivatives
    assert holds(found["x"]["mean"], density := 0.05 * stats.norm.pdf(1.5)) and holds(found["x"]["std"], -1.5 * density)
    assert np.ptp(found["x"]["mean"].interval) < 0.5 * density


def test_the_threshold_curve_stops_at_a_cap():
    result = uq.failure_probability(lambda X: np.minimum(X[:, 0], 2.6), normals(1), above=2.5, budget=50, rng=0)
    assert result.threshold_curve["threshold"].max() < 2.6 and len(result.threshold_curve["threshold"]) > 5


def test_a_surrogates_runs_do_not_answer_for_another_value_of_a_constant():
    X = uq.maximin_lhs(normals(2), 10, rng=0)
    model, frozen = uq.Linear().fit(X, X.sum(axis=1)), uq.Inputs({"x1": stats.norm(), "x2": 1.0})
    with pytest.raises(uq.InputError, match="not made at x2 = 1"):
        uq.failure_probability(model, frozen, above=2)
    assert holds(uq.failure_probability(model, frozen, above=2, method="monte_carlo", budget=10**4, rng=0), SF(1))

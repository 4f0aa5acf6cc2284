"""Listed sizes, integers and rules, against enumeration."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats
from support import holds, write

import surrogate_uq as uq

LOAD = uq.laws.normal(100, 10)
HIGH_LOAD = stats.norm.isf(1e-3, 100, 10)


def solved(decisions, capacity, cost, rules=(), seed=0, budget=80):
    """The optimum when the load must not exceed the capacity, and every design that was run."""
    inputs = uq.Inputs({**decisions, "load": LOAD})
    designs = []

    def overload(X):
        points = inputs.to_frame(X).to_dict("records")
        designs.extend(points)
        return np.array([point["load"] - capacity(point) for point in points])

    best = uq.optimize(
        overload, inputs, minimize=cost, above=0, probability=1e-3, subject_to=rules, budget=budget, rng=seed
    )
    assert best.safe and capacity(best.design) >= HIGH_LOAD
    assert all(rule(design) >= -1e-7 for rule in rules for design in [*designs, best.design])
    return best


def cheapest(options, capacity, cost, rules=()):
    """Of those with the 1 % to spare that a check needs."""
    designs = (dict(zip(options, values)) for values in product(*options.values()))
    allowed = (design for design in designs if all(rule(design) >= 0 for rule in rules))
    return min(cost(design) for design in allowed if capacity(design) >= 1.01 * HIGH_LOAD)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 5))])
def test_listed_sizes_in_any_order(seed):
    options = {"depth": [45, 20, 25, 30, 35, 40, 50], "web": [4, 6, 8, 10, 12, 16, 20]}
    problem = (
        lambda d: d["web"] * d["depth"] ** 2 / (70 + 10 * seed),
        lambda d: d["web"] * d["depth"] + 2 * d["depth"],
        [lambda d: 6 * d["web"] - d["depth"]],
    )
    best = solved({name: uq.choose(sizes) for name, sizes in options.items()}, *problem, seed=seed)
    assert best.objective.estimate <= cheapest(options, *problem)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_integers_that_no_rounding_reaches(seed):
    """A knapsack: the real optimum is all in one decision, and the integer one is a mixture."""
    strengths, prices = np.random.default_rng(seed).uniform(8, 30, (2, 4))
    prices = strengths * (0.9 + prices / 100)
    options = dict.fromkeys("abcd", range(10))
    problem = lambda d: 5 + strengths @ [d[k] for k in "abcd"], lambda d: prices @ [d[k] for k in "abcd"]
    best = solved(dict.fromkeys("abcd", uq.choose(0, 9, integer=True)), *problem, seed=seed, budget=100)
    assert best.objective.estimate <= 1.005 * cheapest(options, *problem)


@pytest.mark.long
def test_integers_that_must_add_up():
    options = dict.fromkeys("abcde", range(9))
    weights = {"a": 5, "b": 9, "c": 14, "d": 17, "e": 25}
    problem = (
        lambda d: 1 + sum(weights[k] * d[k] for k in weights),
        lambda d: sum(weights[k] ** 1.5 * d[k] for k in weights),
        [lambda d: sum(d[k] for k in weights) - 11, lambda d: 11 - sum(d[k] for k in weights)],
    )
    best = solved(dict.fromkeys("abcde", uq.choose(0, 8, integer=True)), *problem, budget=100)
    assert best.objective.estimate <= 1.005 * cheapest(options, *problem)


@pytest.mark.long
def test_a_curved_equality_with_a_label():
    def circle(d):
        return d["x"] ** 2 + d["y"] ** 2 - 25

    strength, price = {"mild": 20, "hard": 26}, {"mild": 1, "hard": 1.2}
    decisions = {"x": uq.choose(0.5, 5), "y": uq.choose(0.5, 5), "grade": uq.choose(["mild", "hard"])}
    best = solved(
        decisions,
        lambda d: strength[d["grade"]] * (d["x"] + d["y"]),
        lambda d: price[d["grade"]] * (3 * d["x"] + d["y"]),
        [circle, lambda d: -2 * circle(d)],
    )
    x = max(optimize.brentq(lambda x: 26 * (x + np.sqrt(25 - x**2)) - HIGH_LOAD, 0, 3), 0.5)
    assert best.objective.estimate == pytest.approx(1.2 * (3 * x + np.sqrt(25 - x**2)), rel=0.02)


@pytest.mark.parametrize(("statistic", "design", "value"), [("std", 2, 1), ("median", 0, 0)])
def test_other_statistics(statistic, design, value):
    inputs = uq.Inputs({"x": uq.choose(0, 3), "z": uq.laws.normal(0, 1)})

    def output(X):
        return X[:, 0] + (1 + (X[:, 0] - 2) ** 2) * X[:, 1]

    best = uq.optimize(output, inputs, minimize=0, statistic=statistic, budget=30, rng=0)
    assert best.design["x"] == pytest.approx(design, abs=0.05)
    assert best.objective.estimate == pytest.approx(value, abs=0.02) and not holds(best.objective, value + 0.5)
    with pytest.raises(uq.InputError, match='"mean", "std", "median", or the probability'):
        uq.optimize(output, inputs, minimize=0, statistic="variance")


RECIPE = """
    inputs.a = { choose = [0, 1] }
    inputs.b = { choose = [0, 1] }
    inputs.load = { law = "normal", mean = 150, std = 10 }
    outputs.margin = { formula = "100 * a + 200 * b - load" }
    sensitivity = false
    surrogates.candidates = ["linear"]
    [optimize]
    minimize = "a + 3 * b"
    budget = 50
    subject_to = [{ output = "margin", below = 0, probability = 1e-3 }, { formula = "a + b", equals = 1 }]
"""


def test_equals_in_a_study_and_rules_that_nothing_obeys(tmp_path, cli, no_report):
    best = uq.run_study(write(tmp_path, RECIPE)).optimum
    assert best.safe and best.design == pytest.approx({"a": 0.191, "b": 0.809}, abs=0.01)
    status, _, said = cli("check", write(tmp_path, RECIPE.replace("equals = 1", "equals = 3")))
    assert status and "obeys all the rules" in said
    inputs = uq.Inputs({"x": uq.choose(0, 1), "load": LOAD})
    none = uq.optimize(pytest.fail, inputs, minimize=0, subject_to=[lambda d: d["x"] - 2])
    assert none.status == "infeasible" and none.n_runs == 0 and "No design" in none.sentence()

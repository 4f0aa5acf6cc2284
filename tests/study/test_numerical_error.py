"""A numerical error is in the intervals, and not in the distribution."""

import numpy as np
import pytest
from scipy import stats
from support import holds, normals, warns, write

import surrogate_uq as uq

TALLY = """
    import numpy as np
    def tally(a, b, seed):
        error = 0.6 + 0.3 * np.tanh(a)
        return {"k": a + 0.5 * b + np.random.default_rng(seed).normal(0, error), "k_error": error}
"""
STUDY = """
    sensitivity = false
    inputs.a = { law = "normal", mean = 0, std = 1 }
    inputs.b = { law = "normal", mean = 0, std = 1 }
    simulator.python = "model.py:tally"
    outputs.k = { numerical_error = "k_error" }
    outputs.k_error = {}
    outputs.twice = { formula = "2 * k" }
    design.runs = 80
    failure = [{ output = "k", above = 3, budget = 80 }]
"""
STD = np.hypot(1, 0.5)


@pytest.mark.long
def test_a_study_leaves_it_out_of_formulas_and_failures_too(tmp_path, no_report):
    write(tmp_path, TALLY, "model.py")
    held = []
    for seed in range(3):
        outputs = uq.run_study(write(tmp_path, f"    seed = {seed}{STUDY}"), tmp_path / str(seed)).outputs
        for name, factor in (("k", 1), ("twice", 2)):
            found = outputs[name]["propagation"]
            assert np.ptp(found.std.interval) < 0.4 * factor
            assert warns(found, "numerical_error") and not warns(found, "noisy_output")
            held.append(holds(found.std, factor * STD))
        (failure,) = outputs["k"]["failures"]
        assert failure.estimate < 0.012  # with the error it is 0.017
        held.append(holds(failure, stats.norm.sf(3 / STD)))
    assert np.mean(held) > 0.85


@pytest.mark.long
def test_intervals_hold_over_many_designs():
    inputs, held = normals(2), []
    for seed in range(12):
        X = uq.maximin_lhs(inputs, 60, rng=seed)
        y = X[:, 0] + 0.5 * X[:, 1] + np.random.default_rng(seed).normal(0, 1, 60)
        found = uq.propagate(uq.AutoSurrogate(inputs).fit(X, y, noise=1), inputs, quantiles=[0.975], n=4096, rng=seed)
        held += [holds(found.mean, 0), holds(found.std, STD), holds(found.quantiles[0.975], 1.96 * STD)]
        assert np.ptp(found.std.interval) < 1
    assert np.mean(held) >= 0.88


def test_a_simulator_states_it():
    outputs = {"y": {"numerical_error": 0.1}, "cube": {"formula": "y**3"}}
    simulator = uq.Simulator(lambda x1: {"y": x1}, normals(1), output=outputs)
    assert simulator.numerical_error([[1], [2]], "cube") == pytest.approx([0.3, 1.2], rel=1e-3)


@pytest.mark.parametrize(("stated", "why"), [("-1", "standard deviation"), ('"k_eror"', "k_error"), ("nan", "got nan")])
def test_a_bad_statement_is_refused(tmp_path, cli, stated, why):
    write(tmp_path, TALLY, "model.py")
    status, _, said = cli("check", write(tmp_path, STUDY.replace('"k_error" }', stated + " }")))
    assert status == 2 and "outputs.k" in said and why in said

"""Curves that end on their own, span decades, or have several events."""

import numpy as np
import pytest
from scipy import special
from support import TWO_INPUTS, holds, rows, uniforms, warns, write

import surrogate_uq as uq

# A tank drains from a height a at a speed b, by Torricelli's law, and is empty at a time 2 √a / b.
TANKS = uq.Inputs({"a": uq.laws.uniform(1, 4), "b": uq.laws.uniform(1, 2)})
TIMES = np.linspace(0, 4, 120)


def emptied(X):
    return 2 * np.sqrt(X[:, 0]) / X[:, 1]


def heights(X, t=TIMES):
    return np.where(t <= emptied(X)[:, None], X[:, [0]] * (1 - t / emptied(X)[:, None]) ** 2, np.nan)


def on_own_steps(X):
    steps = np.linspace(0, emptied(X), 40).T
    return [(t, a * (1 - t / t[-1]) ** 2) for t, a in zip(steps, X[:, 0])]


@pytest.fixture(scope="module")
def tank():
    X = uq.maximin_lhs(TANKS, 24, rng=0)
    return uq.FieldSurrogate(uq.Kriging(), along=TIMES).fit(X, on_own_steps(X))


def test_a_predicted_curve_says_where_it_ends(tank, tmp_path):
    X = TANKS.sample(200, 1)
    uq.save(tank, tmp_path / "tank.zip")
    for model in (tank, uq.load(tmp_path / "tank.zip")):
        end, low, high = model.predict_end(X)
        assert end == pytest.approx(emptied(X), rel=0.01) and np.mean((low <= emptied(X)) & (emptied(X) <= high)) > 0.85
        predicted = model.predict(X)
        assert np.array_equal(np.isnan(predicted), end[:, None] < TIMES)
        assert np.nanmax(np.abs(predicted - heights(X))) < 0.02


def test_bands_reach_past_the_shortest_run_and_are_of_the_runs_still_going(tank):
    found, Y = uq.propagate(tank, TANKS, rng=0), heights(TANKS.sample(100_000, 1))
    going = np.isfinite(Y).mean(axis=0)
    assert found.still_going.estimate == pytest.approx(going, abs=0.01)
    many = going > 0.05
    assert TIMES[many][-1] > 3 and found.mean.estimate[many] == pytest.approx(np.nanmean(Y[:, many], axis=0), abs=0.01)
    assert np.isnan(found.mean.estimate[going < 0.005]).all() and "still going" in found.sentence()


def test_the_envelope_holds_whole_curves_and_the_pointwise_band_does_not():
    inputs, t = uniforms(3, -1, 1), np.linspace(0, 3, 60)

    def waves(X):
        return X @ np.array([np.ones_like(t), np.sin(3 * t), np.cos(5 * t)])

    X = uq.maximin_lhs(inputs, 20, rng=0)
    found = uq.propagate(uq.FieldSurrogate(uq.Linear(), along=t).fit(X, waves(X)), inputs, rng=0)
    Y = waves(inputs.sample(20_000, 1))

    def inside(low, high):
        return np.mean(np.all((low <= Y) & (high >= Y), axis=1))

    assert inside(*found.envelope.values()) == pytest.approx(0.95, abs=0.015)
    assert inside(found.quantiles[0.025].estimate, found.quantiles[0.975].estimate) < 0.85


def error(curves, inputs, t, runs):
    X, new = uq.maximin_lhs(inputs, runs, rng=0), inputs.sample(300, 1)
    field = uq.FieldSurrogate(uq.Kriging("gaussian"), along=t).fit(X, curves(X))
    return np.mean((field.predict(new) - curves(new)) ** 2) / np.mean(curves(new).var(axis=0))


@pytest.mark.long
def test_alignment_follows_a_phase_several_features_and_a_front_over_decades():
    t, decades = np.linspace(0, 1, 400), np.geomspace(1e-4, 1, 300)

    def ringing(X):
        return np.exp(-(1 + X[:, [0]]) * t) * np.sin((40 + 25 * X[:, [1]]) * t)

    def two_events(X):
        return np.exp(-(((t - 0.15 - 0.2 * X[:, [0]]) / 0.02) ** 2)) + np.exp(
            -(((t - 0.6 - 0.25 * X[:, [1]]) / 0.02) ** 2)
        )

    def front(X):
        return (1 + X[:, [1]]) * special.expit(15 * (np.log10(decades) + 1 + 2 * X[:, [0]]))

    assert error(ringing, uniforms(2), t, 20) < 3e-3
    assert error(two_events, uniforms(2), t, 20) < 3e-3
    assert error(front, uniforms(2), decades, 20) < 3e-3


TANK = """
import numpy as np

def drain(a, b):
    t = np.linspace(0, 2 * np.sqrt(a) / (1 + b), 30)
    return {"height": (t, a * (1 - t / t[-1]) ** 2)}
"""
STUDY = f"""sensitivity = false{TWO_INPUTS}
[simulator]
python = "tank.py:drain"
workers = 1
[surrogates]
candidates = ["kriging"]
[outputs]
height = {{ along = "t" }}
"""


@pytest.mark.long
def test_the_end_and_a_crossing_are_ordinary_outputs(tmp_path, cli):
    write(tmp_path, TANK, "tank.py")
    text = STUDY + 'empty = { curve = "height", reduce = "end" }\nlow = { curve = "height", crosses = 0.25 }\n'
    text += 'high = { curve = "height", crosses = 1.2 }\n[[failure]]\noutput = "empty"\nabove = 2.1\nbudget = 40'
    result = uq.run_study(write(tmp_path, text))
    a, b = result.inputs.sample(400_000, 0).T
    empty = 2 * np.sqrt(a) / (1 + b)
    assert result.runs["failed"] == 0 and warns(result, "censored_output", "high")
    assert result.outputs["empty"]["propagation"].mean.estimate == pytest.approx(empty.mean(), rel=0.003)
    assert result.outputs["low"]["propagation"].mean.estimate == pytest.approx(np.mean(empty - 1 / (1 + b)), rel=0.01)
    assert result.outputs["empty"]["failures"][0].estimate == pytest.approx(np.mean(empty > 2.1), rel=0.1)
    assert "Share of the runs still going" in (result.folder / "report.html").read_text()
    write(tmp_path, cli("predict", result.folder, write(tmp_path, "a,b\n1,0.25", "new.csv"))[1], "predicted.csv")
    assert float(rows(tmp_path / "predicted.csv")[0]["height_end"]) == pytest.approx(1.6, abs=0.01)


@pytest.mark.long
def test_a_run_that_ends_before_the_measurements_counts_against_its_parameters(tmp_path, no_report):
    write(tmp_path, TANK, "tank.py")
    t = np.linspace(0.1, 1.5, 8)
    measured = (1 - t / 1.6) ** 2 + np.random.default_rng(0).normal(0, 0.01, len(t))
    write(tmp_path, "t,height\n" + "".join(f"{x},{y}\n" for x, y in zip(t, measured)), "measured.csv")
    result = uq.run_study(
        write(tmp_path, STUDY + '[calibration]\ndata = "measured.csv"\nparameters = ["a", "b"]\nnoise = 0.01')
    )
    found = result.calibration.parameters
    assert result.runs["failed"] == 0 and holds(found["a"], 1) and holds(found["b"], 0.25)
    assert np.ptp(found["b"].interval) < 0.1


def test_curves_with_their_own_ends_cannot_have_weights():
    X = uq.maximin_lhs(TANKS, 12, rng=0)
    field = uq.FieldSurrogate(along=TIMES, weights=np.ones(len(TIMES)))
    own_steps = [(np.linspace(0, end, 9), np.linspace(1, 0, 9)) for end in emptied(X)]
    for y in (heights(X), own_steps):
        with pytest.raises(uq.InputError, match="Leave out weights"):
            field.fit(X, y)

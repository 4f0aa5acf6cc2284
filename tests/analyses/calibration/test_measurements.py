"""Noise of other forms, censored readings and specimens that differ, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from support import QUICK, TWO_INPUTS, estimates, holds, normals, uniforms, warns, write

import surrogate_uq as uq

T = np.linspace(0, 3, 60)
LINE = np.column_stack([np.ones(60), T])
MEMORY = linalg.toeplitz(0.8 ** np.arange(60))
Z = np.random.default_rng(0).standard_normal(60)
RATES = np.linspace(0.5, 2, 12)[:, None]


def decay(observed, **options):
    return uq.calibrate(
        None, uniforms(1, 0.5, 2), observed=observed, runs=(RATES, np.exp(-RATES * T)), rng=0, **options
    )


@pytest.mark.parametrize(
    "noise", [{"noise": 0.3, "correlation": 0.8}, {"covariance": 0.09 * MEMORY}], ids=["stated", "matrix"]
)
def test_a_stated_correlation_gives_the_conjugate_posterior(noise):
    observed, precision = LINE @ [0.5, -1] + 0.3 * np.linalg.cholesky(MEMORY) @ Z, np.linalg.inv(0.09 * MEMORY)
    covariance = np.linalg.inv(np.eye(2) + LINE.T @ precision @ LINE)
    found = uq.calibrate(lambda X: X @ LINE.T, normals(2), observed=observed, **noise, budget=20, rng=0)
    assert estimates(found.parameters) == pytest.approx(covariance @ LINE.T @ precision @ observed, abs=0.005)
    assert list(found.std.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.03) and not found.warnings


@pytest.mark.long
def test_a_proportional_noise_is_found_or_stated_and_a_wrong_one_is_reported():
    observed = np.exp(-1.3 * T) * (1 + 0.05 * Z)
    for found in (decay(observed, noise="5%"), inferred := decay(observed)):
        assert holds(found.parameters["x1"], 1.3) and found.std["x1"] == pytest.approx(
            0.05 / np.linalg.norm(T), rel=0.2
        )
        assert not found.warnings
    assert inferred.noise_form["the output"]["proportional"] == pytest.approx(0.05, rel=0.2)
    assert "% of the value" in inferred.sentence()
    assert warns(decay(observed, noise=0.015), "noise_contradicted", "% of the value")


@pytest.mark.long
def test_a_slip_is_named_and_left_out():
    observed = np.exp(-1.3 * T) + 0.02 * Z
    clean = decay(observed)
    observed[10] *= 10
    found = decay(observed, along=T)
    assert [one["position"] for one in found.wild] == [T[10]] and warns(found, "wild_measurements") and not clean.wild
    assert found.parameters["x1"].interval == pytest.approx(clean.parameters["x1"].interval, abs=0.01)


@pytest.mark.long
def test_intervals_hold_when_a_correlation_is_left_out():
    held, found = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        truth = rng.uniform(0.5, 2)
        result = decay(np.exp(-truth * T) + 0.03 * np.linalg.cholesky(MEMORY) @ rng.standard_normal(60))
        held.append(holds(result.parameters["x1"], truth))
        found.append(result.noise_form["the output"]["correlation"])
    assert np.mean(held) >= 0.85 and np.median(found) == pytest.approx(0.8, abs=0.07)


def test_censored_readings_match_quadrature():
    values, grid = np.exp(-1.3 * T) + 0.1 * Z, np.linspace(0.5, 2, 2001)
    means, below = np.exp(-np.outer(grid, T)), values < 0.4
    logs = np.where(below, stats.norm.logcdf(0.4, means, 0.1), stats.norm.logpdf(values, means, 0.1))
    masses = special.softmax(logs.sum(axis=1))
    found = decay(["<0.4" if low else value for value, low in zip(values, below)], noise=0.1)
    assert found.parameters["x1"].estimate == pytest.approx(masses @ grid, abs=0.003)
    assert found.std["x1"] == pytest.approx(np.sqrt(masses @ grid**2 - (masses @ grid) ** 2), rel=0.03)


SPECIMENS = stats.norm.ppf((np.arange(50) + 0.5) / 50, 0.05, 0.0145)


@pytest.mark.long
def test_a_new_specimen_is_drawn_from_their_law():
    prior, X = uq.Inputs({"k": uq.laws.uniform(0, 0.2)}), np.linspace(0, 0.2, 15)[:, None]
    options = {"observed": np.sqrt(0.1 + SPECIMENS), "runs": (X, np.sqrt(0.1 + X[:, 0])), "rng": 0}
    assert warns(uq.calibrate(None, prior, **options), "scatter_taken_for_noise")
    with pytest.raises(uq.InputError, match="cannot be told from scatter"):
        uq.calibrate(None, prior, scatter=["k"], **options)
    found = uq.calibrate(None, prior, scatter=["k"], noise=1e-3, **options)
    assert holds(found.parameters["k"], 0.05) and holds(found.scatter["k"], 0.0145) and not found.warnings
    # Student's law of a further draw from a normal sample.
    exact = stats.t.sf(0.08, 49, 0.05, SPECIMENS.std(ddof=1) * np.sqrt(1 + 1 / 50))
    assert found.inputs["k"].sf(0.08) == pytest.approx(exact, rel=0.15)
    assert np.sqrt(np.mean(found.left_out["error"] ** 2)) == pytest.approx(1, abs=0.1)


def test_an_odd_experiment_is_predicted_badly_by_the_others():
    observed = np.exp(-np.outer([1, 1, 1, 1, 1.15], T)) + 0.01 * np.random.default_rng(0).standard_normal((5, 60))
    found = decay(observed, noise=0.01)
    assert found.left_out["error"].argmax() == 4 and warns(found, "scatter_taken_for_noise")


@pytest.mark.long
def test_a_study_with_specimens_a_shared_parameter_and_limits(tmp_path):
    rng, t = np.random.default_rng(0), np.arange(5.0)
    slopes = stats.norm.ppf((np.arange(12) + 0.5) / 12, 1, 0.1)
    readings = (np.outer(slopes, t) + 0.4) * (1 + 0.01 * rng.standard_normal((12, 5)))
    lines = (f"{e},{x},{'>4.6' if y > 4.6 else y}\n" for e, own in enumerate(readings) for x, y in zip(t, own))
    write(tmp_path, "experiment,t,v\n" + "".join(lines), "data.csv")
    write(tmp_path, "def line(a, b):\n    return {'v': ([0, 4], [b, 4 * a + b])}", "model.py")
    text = f"""{TWO_INPUTS}[simulator]\npython = "model.py:line"\n[outputs]\nv = {{ along = "t" }}\n{QUICK}
        [calibration]\ndata = "data.csv"\nparameters = ["a", "b"]\nscatter = ["a"]\nnoise = "1%"\nbudget = 6"""
    result = uq.run_study(write(tmp_path, text))
    assert holds(result.calibration.scatter["a"], 0.1) and holds(result.calibration.parameters["b"], 0.4)
    assert result.outputs["v"]["propagation"].std.estimate[-1] == pytest.approx(0.44, rel=0.2)
    assert "predicted from the others" in (result.folder / "report.html").read_text()
    assert uq.run_study(tmp_path)["calibration"] == result["calibration"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "five"}, "percentage such as"),
        ({"correlation": 1}, "below 1"),
        ({"covariance": np.ones((60, 60)) - 2 * np.eye(60)}, "positive definite"),
        ({"covariance": MEMORY, "noise": 1}, "Leave those two out"),
        ({"scatter": ["x2"], "noise": 1}, "unknown parameter"),
    ],
)
def test_wrong_noises_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        decay(T, **options)


@pytest.mark.parametrize("form", [pd.Index, lambda y: pd.array(y, dtype="Float64"), tuple])
def test_readings_in_any_container(form):
    assert holds(decay(form(np.exp(-1.3 * T)), noise="0.02").parameters["x1"], 1.3)

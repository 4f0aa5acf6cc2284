"""FieldSurrogate and its analyses, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator
from support import normals, uniforms, warns

import surrogate_uq as uq

T = np.linspace(0, 1, 200)
CUBE = uniforms(3)
QUICK = uq.Kriging("matern52", transform=None, trend="constant")
pytestmark = pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")


def pulse(X):
    return (1 + X[:, [1]]) * np.exp(-(((T - 0.25 - 0.4 * X[:, [0]] ** 1.5) / (0.014 + 0.012 * X[:, [2]])) ** 2))


def ringing(X):
    return np.exp(-2 * X[:, [0]] * T) * np.cos((10 + 8 * X[:, [1]]) * T) + X[:, [2]] * T


def inside(band, truth):
    return np.mean((band.interval[0] <= truth) & (truth <= band.interval[1]))


@pytest.mark.long
def test_a_travelling_pulse_is_aligned_and_survives_saving(tmp_path):
    X, test = uq.maximin_lhs(CUBE, 60, rng=0), CUBE.sample(300, 1)
    fitted = uq.FieldSurrogate(QUICK, along=T).fit(X, pulse(X))
    uq.save(fitted, tmp_path / "field")
    field = uq.load(tmp_path / "field")
    assert np.mean((field.predict(test) - pulse(test)) ** 2) < 0.005 * pulse(test).var(axis=0).mean()
    assert np.array_equal(field.predict_interval(test), fitted.predict_interval(test)) and field.q2_ == fitted.q2_
    assert inside(uq.propagate(field, CUBE, n=2048, rng=0).mean, pulse(CUBE.sample(10**5, 2)).mean(axis=0)) > 0.8


def test_indices_along_a_curve_and_over_it_match_their_closed_form():
    t, inputs = np.linspace(0, 1, 40) ** 2, normals(3)  # uneven, so that the weights matter
    X = uq.maximin_lhs(inputs, 30, rng=0)
    field = uq.FieldSurrogate(uq.PolynomialChaos(inputs), along=t).fit(X, X[:, [0]] * t + X[:, [1]] * X[:, [2]] * t**2)
    indices, spread = uq.sobol(field, inputs, rng=0), uq.propagate(field, inputs, rng=0)
    assert indices.first_order["x1"].estimate == pytest.approx((1 / 3) / (1 / 3 + 1 / 5), abs=0.01)
    assert indices.along.total_order["x2"].estimate[1:] == pytest.approx(t[1:] ** 2 / (1 + t[1:] ** 2), abs=0.02)
    assert np.isnan(indices.along.first_order["x1"].estimate[0]) and field.n_modes_ == 2
    assert spread.std.estimate == pytest.approx(np.hypot(t, t**2), abs=0.01)
    assert np.shape(spread.to_dict()["mean"]["interval"]) == (2, 40)


@pytest.mark.long
def test_intervals_hold_when_the_fit_is_rough():
    test, held = CUBE.sample(40_000, 1), []
    truth, other = ringing(test), ringing(np.column_stack([test[::-1, 0], test[:, 1:]]))
    for seed in range(5):
        X = uq.maximin_lhs(CUBE, 20, rng=seed)
        field = uq.FieldSurrogate(QUICK, along=T).fit(X, ringing(X))
        spread, (low, high) = uq.propagate(field, CUBE, n=2048, rng=0), field.predict_interval(test[:300])
        total = uq.sobol(field, CUBE, n=1024, rng=0).along.total_order["x1"]
        with np.errstate(invalid="ignore"):
            share = np.mean((truth - other) ** 2, axis=0) / 2 / truth.var(axis=0)
        held.append([
            np.mean((low <= truth[:300]) & (truth[:300] <= high)), inside(spread.mean, truth.mean(axis=0)),
            inside(spread.std, truth.std(axis=0)), inside(spread.quantiles[0.975], np.quantile(truth, 0.975, axis=0)),
            inside(total, share),
        ])  # fmt: skip
    assert np.all(np.mean(held, axis=0) > 0.88)


def test_failure_is_a_crossing_anywhere():
    def arch(X):
        return (X[:, [0]] + X[:, [1]]) * np.sin(np.pi * np.linspace(0, 1, 21))

    inputs, exact = normals(2), stats.norm.sf(4 / np.sqrt(2))
    assert uq.failure_probability(arch, inputs, above=4, budget=60, rng=0).estimate == pytest.approx(exact, rel=0.05)
    X = 1.5 * uq.maximin_lhs(inputs, 40, rng=0)
    result = uq.failure_probability(uq.FieldSurrogate(uq.Linear()).fit(X, arch(X)), inputs, above=4, rng=0)
    assert result.interval[0] < exact < result.interval[1] and warns(result, "unchecked_probability")


def test_a_wild_curve_is_left_out():
    X = uq.maximin_lhs(CUBE, 40, rng=0)
    Y = X[:, [0]] * T + X[:, [1]] ** 2 + X[:, [2]] * T**2
    Y[7] = -9999
    field = uq.FieldSurrogate(QUICK).fit(X, Y)
    assert field.suspect_runs_.tolist() == [7] and field.q2_ > 0.999


@pytest.mark.long
def test_it_is_a_scikit_learn_regressor():
    assert check_estimator(uq.FieldSurrogate(uq.Linear("ridge")), on_skip=None)
